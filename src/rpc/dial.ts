import { randomInt } from 'node:crypto';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { connect, isIP, type OnReadOpts, type Socket } from 'node:net';
import { within } from '../support/async.js';
import { messageOf, systemCodeOf } from '../support/errors.js';
import { type Endpoint, formatEndpoint } from './address.js';
import { RpcError } from './errors.js';

export interface DialOptions {
  /** Use a source port below 1024, which many servers demand. Without the privilege, an ordinary port is used. */
  readonly reservedPort: boolean;
  /** For each of the host's addresses. */
  readonly timeoutMs: number;
  /** Which addresses of a host name to use. Both if left out. */
  readonly family?: 4 | 6;
}

/** The range that Linux's client uses. */
const RESERVED_PORTS = { first: 665, count: 1024 - 665 };

const KEEPALIVE_MS = 30_000;

/** Connects to the first of the host's addresses that answers. */
export async function dial(endpoint: Endpoint, options: DialOptions, onread: OnReadOpts): Promise<Socket> {
  let failure: unknown;
  try {
    for (const host of await addressesOf(endpoint.host, options)) {
      try {
        return await dialAddress({ host, port: endpoint.port }, options, onread);
      } catch (error) {
        failure = error;
      }
    }
  } catch (error) {
    failure = error;
  }
  const why = systemCodeOf(failure) ?? messageOf(failure);
  throw new RpcError('unreachable', `cannot reach ${formatEndpoint(endpoint)}: ${why}`, { cause: failure });
}

const timedOut = (): Error => Object.assign(new Error('timed out'), { code: 'ETIMEDOUT' });

async function addressesOf(host: string, { family, timeoutMs }: DialOptions): Promise<string[]> {
  if (isIP(host) !== 0) return [host];
  const found = await within(timeoutMs, lookup(host, { all: true, family }), timedOut);
  return found.map(({ address }) => address);
}

async function dialAddress(endpoint: Endpoint, options: DialOptions, onread: OnReadOpts): Promise<Socket> {
  const from = async (localPort?: number): Promise<Socket> => {
    const socket = connect({ ...endpoint, localPort, onread, noDelay: true });
    try {
      await within(options.timeoutMs, once(socket, 'connect'), timedOut);
      return socket.setKeepAlive(true, KEEPALIVE_MS);
    } catch (error) {
      socket.destroy();
      throw error;
    }
  };
  if (!options.reservedPort) return from();

  const start = randomInt(RESERVED_PORTS.count);
  for (let tried = 0; tried < RESERVED_PORTS.count; tried++) {
    try {
      return await from(RESERVED_PORTS.first + ((start + tried) % RESERVED_PORTS.count));
    } catch (error) {
      const code = systemCodeOf(error);
      if (code === 'EACCES') break;
      if (code !== 'EADDRINUSE' && code !== 'EADDRNOTAVAIL') throw error;
    }
  }
  return from();
}
