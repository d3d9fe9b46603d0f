/** Everything that a mount has for one server, below FUSE. */
import type { Ledger } from '../handover/ledger.js';
import type { Metastripe } from '../metastripe/metastripe.js';
import { type ClientOptions, Nfs4Client } from '../nfs4/client.js';
import { timedOut } from '../nfs4/link.js';
import { newIdentity } from '../nfs4/registration.js';
import { Pnfs } from '../pnfs/pnfs.js';
import { type Endpoint, formatEndpoint } from '../rpc/address.js';
import type { DialOptions } from '../rpc/dial.js';
import { ignore, within } from '../support/async.js';
import { late } from '../support/late.js';
import type { Logger } from '../support/log.js';
import { NfsFileSystem } from '../vfs/nfs-file-system.js';
import type { FileSystemOptions } from '../vfs/options.js';
import { Referral } from '../vfs/server/referral.js';
import { driverSources } from './drivers.js';
import { explain } from './explain.js';
import type { Heir } from './heir.js';
import { Negotiation } from './kerberos.js';
import type { MountOptions } from './options/settings.js';
import { protectionOf } from './protection.js';
import { openFollowing, type Place } from './relocation.js';
import type { Source } from './source.js';
import { readStorageSettings, Storage } from './storage.js';
import { explainTls, loadTls } from './tls.js';

const loadMetastripe = late('metastripe', () => import('../metastripe/metastripe.js'));

const NFS_PORT = 2049;

/** For each step of one try at mounting. `timeo` can shorten it, but a person should not wait a minute for a "no". */
const MOUNT_STEP_MS = 10_000;

/** For returning layouts and logging out of targets, once the data is dealt with. */
const RELEASE_MS = 3000;

/** What the servers of one mount have in common. */
export interface Shared {
  readonly storage: Storage;
  readonly volumeCounter: { count: number };
  /** On a mount that can outlive its daemon: the tables of this server. */
  readonly ledger?: Ledger | undefined;
}

export interface OpenExport {
  /** Where it is, after any referral. */
  readonly place: Place;
  readonly shared: Shared;
  readonly client: Nfs4Client;
  readonly pnfs: Pnfs;
  readonly fileSystem: NfsFileSystem;
  readonly storage: Storage;
  /** Only with `-o metastripe`. */
  readonly metastripe: Metastripe | undefined;
  /** Saves what it can within `limitMs` or else `stoptimeo`, and says goodbye. Gives the unsaved files. Never rejects. */
  close(limitMs?: number): Promise<string[]>;
}

export const endpointFor = (source: Source, options: MountOptions): Endpoint => ({
  host: options.address ?? source.host,
  port: options.port ?? source.port ?? NFS_PORT,
});

/** Tries once. Fails with a UserError, and then holds nothing. */
export async function openExport(
  source: Source,
  options: MountOptions,
  log: Logger,
  ledger?: Ledger,
): Promise<OpenExport> {
  const storage = await storageFor(options, log, ledger);
  const asked = { source, options, endpoint: endpointFor(source, options) };
  return openFollowing(asked, (...place) =>
    openLocation(...place, log, { storage, ledger, volumeCounter: { count: 0 } }),
  );
}

/** Opens the export that a dead daemon had open. It waits for the server for as long as that takes. */
export function reopenExport(heir: Heir, log: Logger, shared: Shared): Promise<OpenExport> {
  const { place, ledger } = heir.server;
  return openLocation(place.source, place.options, log, { ...shared, ledger }, heir);
}

export const storageFor = async (options: MountOptions, log: Logger, ledger: Ledger | undefined): Promise<Storage> =>
  new Storage(await readStorageSettings(options), { ioTimeoutMs: options.ioTimeoutMs, log, ledger });

/** Like `openExport`, but fails with a Referral instead of following it. */
export async function openLocation(
  source: Source,
  options: MountOptions,
  log: Logger,
  shared: Shared,
  heir?: Heir,
): Promise<OpenExport> {
  const { ioTimeoutMs, smallFileBytes, readSize: rsize, writeSize: wsize } = options;
  const { storage, volumeCounter } = shared;
  const endpoint = endpointFor(source, options);
  const attempt = { source, options, server: formatEndpoint(endpoint) };
  const stepMs = stepMsOf(options);
  const dial = { ...dialOptions(options), tls: await loadTls(source, options, log) };
  const negotiation = new Negotiation(source, options);
  const Striping = options.metastripe ? (await loadMetastripe()).Metastripe : undefined;

  async function openOn(client: Nfs4Client): Promise<OpenExport> {
    const drivers = driverSources(options, storage, () => protectionOf(client));
    const whyNoLayouts = heir?.whyNoLayouts;
    const pnfs = new Pnfs({ mds: client, log, drivers, rsize, wsize, smallFileBytes, ioTimeoutMs, whyNoLayouts });
    const metastripe =
      Striping && new Striping({ mds: client, log, ioTimeoutMs, directoryStripes: options.directoryStripes });
    const lateChanges = heir?.lateChanges;
    if (lateChanges !== undefined) metastripe?.outlast(lateChanges);
    const fileSystemParts = {
      client,
      pnfs,
      log,
      options: { ...fileSystemOptions(options), volumeCounter },
      router: metastripe,
    };
    const opening =
      heir?.openFileSystem(fileSystemParts) ?? NfsFileSystem.open(fileSystemParts, source.path, source.confinedNames);
    const parts = {
      place: { source, options, endpoint },
      shared,
      client,
      pnfs,
      storage,
      metastripe,
      fileSystem: await within(heir ? Infinity : stepMs, opening, () => timedOut(client.name)),
    };
    client.flavors.settle();
    storage.addUser();
    return { ...parts, close: (ms = options.stopTimeoutMs) => close(parts, ms).finally(() => negotiation.close()) };
  }

  const freshSettings = (): ClientOptions => ({
    ...clientOptions(endpoint, dial, options, log),
    ledger: shared.ledger,
  });
  if (heir !== undefined) return openOn(await heir.connect(freshSettings(), negotiation, storage));

  for (;;) {
    let client: Nfs4Client | undefined;
    try {
      const settings = freshSettings();
      const security = await negotiation.prepare(settings.identity.credential);
      client = await Nfs4Client.connect({ ...settings, security }, stepMs);
      return await openOn(client);
    } catch (error) {
      const localPort = await client?.localPort();
      await client?.close();
      if (negotiation.hasNext(error, client?.flavors.offered)) continue;
      negotiation.close();
      if (error instanceof Referral) throw error;
      const cause = negotiation.causeOf(error);
      throw (
        negotiation.explain(cause) ??
        (await explainTls(cause, attempt, endpoint, dial)) ??
        explain(cause, { ...attempt, localPort })
      );
    }
  }
}

async function close(parts: Omit<OpenExport, 'close'>, ms: number): Promise<string[]> {
  const { client, pnfs, fileSystem, storage, metastripe } = parts;
  const unsaved = await fileSystem.shutdown(ms);
  // With the server gone nothing can be returned, but disks and data servers can still be let go of.
  if (!client.isConnected) client.abort();
  const released = Promise.all([pnfs.close().finally(() => storage.close()), metastripe?.close()]);
  await within(RELEASE_MS, released, () => timedOut(client.name)).catch(ignore);
  // A dead daemon's layouts count too, while a disk may still carry out its write.
  await client.close({ disown: pnfs.layoutsHeld === 0 && !parts.shared.ledger?.aftermath.isAwaitingTargets });
  return unsaved;
}

const patienceOf = ({ timeoutMs, retransmissions }: MountOptions): number => timeoutMs * (retransmissions + 1);

/** How long a call may go unanswered. */
export const callMsOf = (options: MountOptions): number => (options.soft ? patienceOf(options) : Infinity);

export const stepMsOf = (options: MountOptions): number => Math.min(MOUNT_STEP_MS, patienceOf(options));

const dialOptions = ({ reservedPort, family, timeoutMs }: MountOptions): DialOptions => ({
  reservedPort,
  family,
  timeoutMs: Math.min(MOUNT_STEP_MS / 2, timeoutMs),
});

function clientOptions(endpoint: Endpoint, dial: DialOptions, options: MountOptions, log: Logger): ClientOptions {
  const { connections, timeoutMs, minorVersions } = options;
  return {
    endpoints: [endpoint],
    dial,
    connections,
    timeoutMs,
    patienceMs: callMsOf(options),
    identity: newIdentity(),
    role: 'mds',
    minorVersions,
    log,
  };
}

export function fileSystemOptions(options: MountOptions): FileSystemOptions {
  const { flags, cacheAttributes, readSize, writeSize, closeToOpen, lookupCache, localLocks, allowOther } = options;
  const cacheTime = (minMs: number, maxMs: number): { minMs: number; maxMs: number } =>
    cacheAttributes ? { minMs: Math.min(minMs, maxMs), maxMs } : { minMs: 0, maxMs: 0 };
  return {
    readOnly: flags.includes('ro'),
    readSize,
    writeSize,
    fileCacheTime: cacheTime(options.fileCacheMinMs, options.fileCacheMaxMs),
    directoryCacheTime: cacheTime(options.directoryCacheMinMs, options.directoryCacheMaxMs),
    closeToOpen,
    lookupCache,
    syncWrites: flags.includes('sync') || !cacheAttributes,
    localLocks,
    allowOther,
    kernelChecksModes: options.kernelChecksModes,
    domain: options.domain,
  };
}
