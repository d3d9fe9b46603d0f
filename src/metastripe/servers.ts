/** The metadata servers that layouts and hints name: the draft's L-MDSes. */
import type { CallOptions, Nfs4Client } from '../nfs4/client.js';
import { Nfs4Error } from '../nfs4/errors.js';
import { connectPeer } from '../nfs4/peer.js';
import { op } from '../nfs4/wire/compound.js';
import { DeviceNotification } from '../nfs4/wire/layout-operations.js';
import type { Request } from '../nfs4/wire/operation.js';
import { type Endpoint, endpointOf, formatEndpoint } from '../rpc/address.js';
import { dialToPeer } from '../rpc/dial.js';
import { backoffMs, ignore, sleep } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import { KiB } from '../support/range.js';
import * as xdr from '../xdr/index.js';
import type { Context } from './context.js';
import { deviceAddress, PrivateUse } from './wire.js';

const MAX_SERVERS = 256;
const MAX_DEVICES = 4096;
const ADDRESS_BYTES = 64 * KiB;
const FAILURE_STANDS_MS = 5000;
const PROBE_MS = { first: 200, longest: 10_000 };

export interface ServerStatus {
  readonly address: string;
  readonly connected: boolean;
  readonly leaseRemainingSeconds: number;
  /** Compounds that it has answered. */
  readonly requests: number;
  /** How often it has stopped answering. */
  readonly outages: number;
}

/** One server, with a client id, a session and a lease of its own (section 6.4). */
export class MetadataServer {
  readonly name: string;
  #client: Nfs4Client | undefined;
  #connected: Promise<void> | undefined;
  #outage: Promise<void> | undefined;
  #requests = 0;
  #outages = 0;
  readonly #closing = new AbortController();

  constructor(
    private readonly context: Context,
    private readonly endpoints: readonly Endpoint[],
  ) {
    this.name = formatEndpoint(endpoints[0] as Endpoint);
  }

  /** It is the server that was mounted. Known once `reach` has ended. */
  get isFirst(): boolean {
    return this.#client === this.context.mds;
  }

  get leaseMs(): number {
    return (this.#client ?? this.context.mds).lease.durationMs;
  }

  /** Gives whether it can be used. Only the first caller ever waits for a dead server. */
  async reach(): Promise<boolean> {
    this.#connected ??= this.#connect().catch((error: unknown) => this.noteSilence(error));
    await this.#connected;
    return this.#outage === undefined;
  }

  /** Waits out neither a restart nor DELAY, since the first server can stand in. */
  async call(requests: readonly Request[], options: CallOptions): Promise<unknown[]> {
    if (this.#client === undefined) throw new Nfs4Error('BADSESSION');
    const own = { ...options, patienceMs: this.context.ioTimeoutMs, noDelay: true, sameEpoch: true };
    const results = await this.#client.call(requests, own).catch((error: unknown) => {
      if (error instanceof Nfs4Error) this.#requests++;
      throw error;
    });
    this.#requests++;
    return results;
  }

  /** It is left alone until it has answered a probe. */
  noteSilence(error: unknown): void {
    if (this.#outage !== undefined || this.#closing.signal.aborted) return;
    this.#outages++;
    this.context.log.warn({ server: this.name, reason: messageOf(error) }, 'a metadata server does not answer');
    this.#outage = this.#probe().then(() => {
      this.#outage = undefined;
    });
  }

  /** Resolves when it answers again, in a new session. */
  async recovered(): Promise<void> {
    await this.#outage;
  }

  status(): ServerStatus {
    return {
      address: this.name,
      connected: this.#outage === undefined && this.#client?.isConnected === true,
      leaseRemainingSeconds: Math.round((this.#client?.lease.remainingMs ?? 0) / 1000),
      requests: this.#requests,
      outages: this.#outages,
    };
  }

  async close(): Promise<void> {
    this.#closing.abort();
    if (this.#outage !== undefined) this.#client?.abort();
    else await this.#leave();
  }

  async #probe(): Promise<void> {
    const { signal } = this.#closing;
    for (let attempt = 0; !signal.aborted; attempt++) {
      try {
        await sleep(backoffMs(attempt, PROBE_MS.first, PROBE_MS.longest), undefined, { signal, ref: false });
        await this.#client?.call([], { patienceMs: this.context.ioTimeoutMs });
        // No request of a session is carried out once it has been destroyed (RFC 5661, section 18.37.3).
        await this.#leave();
        return await this.#connect();
      } catch (error) {
        this.context.log.debug({ server: this.name, reason: messageOf(error) }, 'a probe failed');
      }
    }
  }

  async #leave(): Promise<void> {
    if (this.isFirst) return;
    const client = this.#client;
    this.#client = undefined;
    await client?.close();
  }

  async #connect(): Promise<void> {
    const { mds } = this.context;
    this.#client = this.endpoints.some((path) => formatEndpoint(path) === mds.name) ? mds : await this.#register();
    if (this.#closing.signal.aborted) await this.#leave();
  }

  /** The same owner as at the first server is what lets the two share our state (section 6.3). */
  #register(): Promise<Nfs4Client> {
    const { mds, ioTimeoutMs } = this.context;
    const { endpoints } = this;
    const limits = { timeoutMs: ioTimeoutMs, patienceMs: ioTimeoutMs, maxAttempts: endpoints.length + 1 };
    const minorVersions = [mds.registration.minorVersion];
    const dial = dialToPeer(mds.options.dial, 'named', mds.options.dial.timeoutMs);
    return connectPeer(mds, {
      ...mds.options,
      ...limits,
      endpoints,
      dial,
      security: mds.flavors.forPeers,
      minorVersions,
      connections: 1,
    });
  }
}

/** Turns device ids into servers. Devices with the same addresses share one. */
export class Servers {
  readonly #serverByDevice = new Map<string, Promise<MetadataServer | undefined>>();
  readonly #serverByAddresses = new Map<string, MetadataServer>();

  constructor(private readonly context: Context) {
    const forgetDevices = (): void => this.#serverByDevice.clear();
    context.mds.onCallback('notifyDevices', forgetDevices);
    context.mds.on('stateLost', forgetDevices).on('devicesChanged', forgetDevices);
  }

  /** Undefined if the device has no address that can be used. */
  of(deviceId: Buffer): Promise<MetadataServer | undefined> {
    const key = deviceId.toString('hex');
    let server = this.#serverByDevice.get(key);
    if (server === undefined) {
      if (this.#serverByDevice.size >= MAX_DEVICES) this.#serverByDevice.clear();
      server = this.#resolve(deviceId).catch((error: unknown) => {
        this.context.log.warn({ device: key, reason: messageOf(error) }, 'a metadata server cannot be found');
        setTimeout(() => this.#serverByDevice.delete(key), FAILURE_STANDS_MS).unref();
        return undefined;
      });
      this.#serverByDevice.set(key, server);
    }
    return server;
  }

  status(): ServerStatus[] {
    const others = [...this.#serverByAddresses.values()].filter(({ isFirst }) => !isFirst);
    return others.map((server) => server.status()).sort((a, b) => a.address.localeCompare(b.address));
  }

  async close(): Promise<void> {
    await Promise.all([...this.#serverByAddresses.values()].map((server) => server.close().catch(ignore)));
  }

  async #resolve(deviceId: Buffer): Promise<MetadataServer> {
    const type = PrivateUse.layoutType;
    const notifications = [DeviceNotification.change, DeviceNotification.delete];
    const request = op.getDeviceInfo({ deviceId, type, maxBytes: ADDRESS_BYTES, notifications });
    const [{ address }] = await this.context.mds.call([request]);
    if (address.type !== type) throw new Error('its address is of another layout type');
    const endpoints = endpointsIn(address.body);
    const key = endpoints.map(formatEndpoint).join();
    const known = this.#serverByAddresses.get(key);
    if (known !== undefined) return known;
    if (this.#serverByAddresses.size >= MAX_SERVERS) throw new Error(`there are more than ${MAX_SERVERS} of them`);
    const server = new MetadataServer(this.context, endpoints);
    this.#serverByAddresses.set(key, server);
    return server;
  }
}

export function endpointsIn(address: Buffer): Endpoint[] {
  const endpoints = xdr
    .decode(deviceAddress, address)
    .flatMap((paths) => paths.flatMap((path) => endpointOf(path) ?? []));
  if (endpoints.length === 0) throw new xdr.XdrError('it has no TCP address');
  return endpoints;
}
