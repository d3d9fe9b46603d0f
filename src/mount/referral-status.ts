/** What a mount says of the servers that referrals have led it to. */
import { type DeviceTotals, noBytes } from '../pnfs/statistics.js';
import { formatEndpoint } from '../rpc/address.js';
import { type FileLayout, layoutOf, layoutTypeName, type MountStatus } from './inspection.js';
import type { JoinedServer, Namespace } from './namespace.js';
import { barredLayouts, protectionOf } from './protection.js';

export interface ReferredServer extends Pick<MountStatus, 'protection' | 'layouts' | 'bytes'> {
  readonly address: string;
  readonly connected: boolean;
  readonly unsavedBytes: number;
}

export interface ReferralStatus {
  readonly servers: readonly ReferredServer[];
  /** Why referrals could not be followed when last tried, by their paths in the mount. */
  readonly failures: Readonly<Record<string, string>>;
}

/** Adds up the numbers of two trees. Of anything else, the first tree's value stays. */
function sum<T>(first: T, second: unknown): T {
  if (typeof first === 'number' && typeof second === 'number') return (first + second) as T;
  if (first === undefined) return second as T;
  if (typeof first !== 'object' || typeof second !== 'object') return first;
  const added = Object.entries(second ?? {}).map(([key, value]) => [key, sum(Object(first)[key], value)]);
  return { ...first, ...Object.fromEntries(added) };
}

function describe({ opened, heir, place, layoutTypes }: JoinedServer, mounted: MountStatus): ReferredServer {
  // The options hold for every server, and TLS is among them.
  const protection = opened
    ? protectionOf(opened.client)
    : { transport: mounted.protection.transport, flavor: heir?.server.flavors[1] ?? 'sys' };
  const offered = [...layoutTypes].map(layoutTypeName);
  const barred = barredLayouts(offered, protection, place.options);
  return {
    address: opened?.client.name ?? formatEndpoint(place.endpoint),
    connected: opened?.client.isConnected ?? false,
    protection,
    layouts: { offered, allowed: place.options.layouts, held: opened?.pnfs.layoutsHeld ?? 0, barred },
    bytes: opened?.pnfs.statistics.snapshot().bytes ?? { read: noBytes(), written: noBytes() },
    unsavedBytes: opened?.pnfs.unsafeBytes ?? heir?.unsafeBytes ?? 0,
  };
}

function including(status: MountStatus, { opened, heir }: JoinedServer): MountStatus {
  if (opened === undefined) return sum(status, { memory: { unsavedBytes: heir?.unsafeBytes } });
  const { client, pnfs, fileSystem } = opened;
  const { bytes, fallbacks, recalls, devices } = pnfs.statistics.snapshot();
  const layouts = { held: pnfs.layoutsHeld };
  const memory = { unsavedBytes: pnfs.unsafeBytes };
  const devicesByName = new Map<string, DeviceTotals>(status.devices.map((device) => [device.name, device]));
  for (const device of devices) {
    const name = device.name === 'mds' ? `mds ${client.name}` : device.name;
    devicesByName.set(name, sum(devicesByName.get(name), { ...device, name }) as DeviceTotals);
  }
  return {
    ...sum(status, { bytes, fallbacks, recalls, layouts, memory, state: fileSystem.counts() }),
    devices: [...devicesByName.values()],
  };
}

/** Makes the mounted server's counters those of the whole mount: whoever watches `unsavedBytes` must see all of them. */
export function withReferrals(status: MountStatus, { referred, failures }: Namespace): MountStatus {
  if (referred.length === 0 && Object.keys(failures).length === 0) return status;
  const servers = referred.map((server) => describe(server, status));
  return { ...referred.reduce(including, status), referrals: { servers, failures } };
}

/** `path` is from the root of the mount. */
export function layoutBeyondReferrals(namespace: Namespace, path: Buffer): Promise<FileLayout> {
  const { credential } = namespace.mounted.client.options.identity;
  return namespace.withPath(credential, path, (opened, node) => layoutOf(opened, Buffer.alloc(0), node));
}
