import { DirectIoError, type DriverContext } from '../../pnfs/driver.js';
import { type Endpoint, endpointOf, formatEndpoint, type NetAddress } from '../../rpc/address.js';
import { dialToPeer } from '../../rpc/dial.js';
import { DataServer } from './data-server.js';
import { Nfs3Transport } from './nfs3-transport.js';
import { Nfs4Transport } from './nfs4-transport.js';
import type { Transport } from './transport.js';

/** NFSv3, or NFSv4 in the first of these minor versions that the server has. */
export type Protocol =
  { readonly major: 3 } | { readonly major: 4; readonly minors: readonly number[]; readonly isLoose?: boolean };

const MAX_SERVERS = 1024;
const MAX_PATHS = 8;

/** A server that no device names is kept this long, with its session and with what is known of its health. */
const LINGER_MS = 60_000;

interface Entry {
  readonly server: DataServer;
  users: number;
  expiry?: NodeJS.Timeout;
}

export interface DataServerHold {
  readonly server: DataServer;
  release(): void;
}

/** The addresses of a multipath list that this client can dial: those on TCP. */
export function usablePaths(addresses: readonly NetAddress[]): Endpoint[] {
  const paths = addresses.flatMap((address) => endpointOf(address) ?? []);
  return [...new Map(paths.map((path) => [formatEndpoint(path), path])).values()].slice(0, MAX_PATHS);
}

/** One connection or session a data server, however many devices, files and writers name it. */
export class DataServerPool {
  readonly #entriesByAddress = new Map<string, Entry>();

  constructor(private readonly context: DriverContext) {}

  /** Connects to nothing yet. `paths` must not be empty. */
  hold(paths: readonly Endpoint[], protocol: Protocol): DataServerHold {
    const key = `${JSON.stringify(protocol)} ${paths.map(formatEndpoint).sort().join(' ')}`;
    const entry = this.#entriesByAddress.get(key) ?? this.#add(key, paths, protocol);
    entry.users++;
    clearTimeout(entry.expiry);
    const release = (): void => {
      if (--entry.users === 0) this.#linger(key, entry);
    };
    return { server: entry.server, release };
  }

  async close(): Promise<void> {
    await Promise.all([...this.#entriesByAddress.keys()].map((key) => this.#remove(key)));
  }

  #add(key: string, paths: readonly Endpoint[], protocol: Protocol): Entry {
    if (this.#entriesByAddress.size >= MAX_SERVERS) {
      throw new DirectIoError('failed', `the layouts name more than ${MAX_SERVERS} data servers`);
    }
    const entry = { server: new DataServer(paths, this.#transportTo(paths, protocol), this.context), users: 0 };
    this.#entriesByAddress.set(key, entry);
    return entry;
  }

  /** A silent server stays: it may hold requests that only its recovery can end. */
  #linger(key: string, entry: Entry): void {
    const expire = (): void => (entry.server.isAnswering ? void this.#remove(key) : this.#linger(key, entry));
    entry.expiry = setTimeout(expire, LINGER_MS).unref();
  }

  async #remove(key: string): Promise<void> {
    const entry = this.#entriesByAddress.get(key);
    this.#entriesByAddress.delete(key);
    clearTimeout(entry?.expiry);
    await entry?.server.close();
  }

  #transportTo(endpoints: readonly Endpoint[], protocol: Protocol): Transport {
    const { mds, log, ioTimeoutMs } = this.context;
    // Each address gets a share of the time, so that a dead one leaves some for the rest.
    const dial = dialToPeer(mds.options.dial, 'dataServer', ioTimeoutMs / endpoints.length);
    if (protocol.major === 3) return new Nfs3Transport(endpoints, dial);
    const times = { timeoutMs: ioTimeoutMs / Math.min(endpoints.length, 2), patienceMs: ioTimeoutMs };
    return new Nfs4Transport(mds, { endpoints, minorVersions: protocol.minors, dial, log, ...times }, protocol.isLoose);
  }
}
