/** Makes the connections that RPC runs on: from a reserved port, and under TLS, if the mount asks for those. */

import { randomInt } from 'node:crypto';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { connect, isIP, type OnReadOpts, type Socket } from 'node:net';
import { discardOnClose } from '../handover/sockets.js';
import { within } from '../support/async.js';
import { messageOf, systemCodeOf } from '../support/errors.js';
import { type Endpoint, formatEndpoint } from './address.js';
import { RpcError } from './errors.js';
import type { Peer, TlsClient } from './tls/client.js';
import { TlsError } from './tls/errors.js';
import { type Program, probe } from './tls/probe.js';

export interface DialOptions {
  /** Use a source port below 1024, which many servers demand. Without the privilege, an ordinary port is used. */
  readonly reservedPort: boolean;
  /** For each of the host's addresses. */
  readonly timeoutMs: number;
  /** Which addresses of a host name to use. Both if left out. */
  readonly family?: 4 | 6;
  readonly tls?: TlsClient;
  /** What the connection is for, where that is not the mount's own version of NFS. The probe for TLS names it. */
  readonly program?: Program;
  /** What the socket has not delivered when it closes, as when the process is killed, must not arrive later. */
  readonly discardsOnClose?: boolean;
}

/** How to dial a server that the mounted one has named. Always start from this, so that TLS is never left behind. */
export const dialToPeer = (
  { reservedPort, tls }: DialOptions,
  peer: Exclude<Peer, 'mounted'>,
  timeoutMs: number,
): DialOptions => ({ reservedPort, timeoutMs, tls: tls?.towards(peer) });

/** The range that Linux's client uses. */
const RESERVED_PORTS = { first: 665, count: 1024 - 665 };

const KEEPALIVE_MS = 30_000;

/**
 * Connects to the first of the host's addresses that answers. With `options.tls`, Node cannot honour `onread`: the socket
 * emits `data` instead, once it is resumed.
 */
export async function dial(endpoint: Endpoint, options: DialOptions, onread?: OnReadOpts): Promise<Socket> {
  let failure: unknown;
  try {
    for (const host of await addressesOf(endpoint.address ?? endpoint.host, options)) {
      try {
        const socket = await dialAddress({ host, port: endpoint.port }, options, options.tls ? undefined : onread);
        return await secure(socket, endpoint, options);
      } catch (error) {
        // A bad certificate at one address says more than silence at the next.
        if (!(failure instanceof TlsError)) failure = error;
      }
    }
  } catch (error) {
    failure = error;
  }
  const why = systemCodeOf(failure) ?? messageOf(failure);
  throw new RpcError('unreachable', `cannot reach ${formatEndpoint(endpoint)}: ${why}`, { cause: failure });
}

/** For telling a user what a server wants. Never rejects. */
export async function serverOffersTls(endpoint: Endpoint, options: DialOptions, program: Program): Promise<boolean> {
  let socket: Socket | undefined;
  try {
    socket = await dial(endpoint, { ...options, tls: undefined });
    return await within(options.timeoutMs, probe(socket, program), timedOut);
  } catch {
    return false;
  } finally {
    socket?.destroy();
  }
}

async function secure(socket: Socket, endpoint: Endpoint, { tls, program, timeoutMs }: DialOptions): Promise<Socket> {
  if (tls === undefined) return socket;
  try {
    return await within(timeoutMs, tls.secure(socket, endpoint, program), timedOut);
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

const timedOut = (): Error => Object.assign(new Error('timed out'), { code: 'ETIMEDOUT' });

async function addressesOf(host: string, { family, timeoutMs }: DialOptions): Promise<string[]> {
  if (isIP(host) !== 0) return [host];
  const found = await within(timeoutMs, lookup(host, { all: true, family }), timedOut);
  return found.map(({ address }) => address);
}

async function dialAddress(endpoint: Endpoint, options: DialOptions, onread?: OnReadOpts): Promise<Socket> {
  const from = async (localPort?: number): Promise<Socket> => {
    const socket = connect({ ...endpoint, localPort, onread, noDelay: true });
    try {
      await within(options.timeoutMs, once(socket, 'connect'), timedOut);
      if (options.discardsOnClose) discardOnClose(socket);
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
