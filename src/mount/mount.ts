/** One mount, from start to stop. It installs no signal handler, and only `leave` and `suspend` end the process. */

import { closeSync, readFileSync } from 'node:fs';
import { CallMonitor, type Tracer } from '../fuse/call-monitor.js';
import { type FrontEnd, type FuseMount, type FuseOptions, isDescriptorPath } from '../fuse/front-end.js';
import { mountAt, readMountTable } from '../fuse/mount-table.js';
import { inheritedDescriptor, openFuseDevice } from '../fuse/mounting.js';
import type { Ledger } from '../handover/ledger.js';
import { deferred, endsWithin, ignore } from '../support/async.js';
import { UserError } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import { type OpenExport, openExport, storageFor } from './export.js';
import { type FileLayout, type MountStatus, statusOf } from './inspection.js';
import type { LogDestination } from './log.js';
import { checkFilesOutside, clearMountPoint, finishForcedUnmount, resolveMountPoint } from './mount-point.js';
import { Namespace } from './namespace.js';
import type { MountOptions } from './options/settings.js';
import { layoutBeyondReferrals, withReferrals } from './referral-status.js';
import { type RetryHooks, retrying } from './retry.js';
import type { Source } from './source.js';
import { missingDevices } from './storage.js';
import { type Inherited, keepExport, settledOf } from './succession.js';
import { type Suspension, suspend } from './suspension.js';

/** Whatever is not done by then, the successor does. */
const LEAVING_MS = 1000;

/**
 * How long a successor holds all requests back for its servers, after which each waits for its own. It grows with the
 * deaths that a request is blamed for: the journal can try suspects one at a time only once their server is there.
 */
const PROMPT_MS = 1000;

export interface MountRequest {
  readonly source: Source;
  /** A directory, or /dev/fd/N. */
  readonly mountPoint: string;
  readonly options: MountOptions;
}

/** `signal` gives up the start. It does not stop a mount that has started. */
export interface MountHooks extends RetryHooks {
  readonly log: Logger;
  /** What the person who mounts should be told. It is logged as well. */
  onNotice?(text: string): void;
  /** With it, the mount records all that a successor needs. */
  readonly ledger?: Ledger | undefined;
  /** For a successor, if this process did not choose it by the options. */
  readonly logDestination?: LogDestination;
  /** For a successor: the server's side is taken up, and requests are about to be served. */
  onTakenUp?(): void;
  /** For a successor: the mount has ended before its server answered, and needs no other. */
  onGivenUp?(): void;
}

export interface Mount {
  /** The file system's `major:minor` in the mount table. Before Linux 6.16, unknown for /dev/fd/N. */
  readonly device: string | undefined;
  /** With a ledger: the descriptors of /dev/fuse and of the state. Whoever holds them can start a successor. */
  readonly descriptors: readonly number[] | undefined;
  /** Why a successor could not take the mount up now, if it could not. */
  whyNotHandOver(): string | undefined;
  /** Opens the export once more, as a successor must: with the secrets, tickets and server as they are now. */
  rehearse(): Promise<void>;
  /**
   * Leaves new requests to a successor, gives the rest a moment to end, and kills this process. The mount stays. If it
   * begins to end meanwhile, no successor would save its files, so this process goes on to do that.
   */
  leave(): Promise<void>;
  /** Like `leave`, but it takes up to `stoptimeo` to save every write first. See suspension.ts. */
  suspend(confirm: Suspension['confirm'], exit: Suspension['exit']): Promise<void>;
  /** The kernel sends no more requests. Files may still be on their way to the server. */
  readonly detached: Promise<void>;
  /** All is over, by `stop` or by an unmount. Gives the paths of the files that could not be saved. Never rejects. */
  readonly ended: Promise<readonly string[]>;
  /** Unmounts even if busy, and saves what it can within `stoptimeo`. Gives `ended`. */
  stop(): Promise<readonly string[]>;
  /** Makes every write safe, for at most `limitMs` or else `stoptimeo`. Gives the paths of the files that are not. */
  saveAll(limitMs?: number): Promise<readonly string[]>;
  status(): MountStatus;
  /** Gives the function that ends the trace. */
  trace(tracer: Tracer): () => void;
  /** `path` is relative to the root of the mount. */
  layoutOf(path: Buffer): Promise<FileLayout>;
}

/** Resolves once the mount answers. Fails with a UserError or the signal's reason, and then leaves nothing behind. */
export async function startMount(asked: MountRequest, hooks: MountHooks): Promise<Mount> {
  const { log } = hooks;
  const isDescriptor = isDescriptorPath(asked.mountPoint);
  // What is wrong with this host is told at once, and not after minutes of waiting for a server.
  if (isDescriptor) inheritedDescriptor(asked.mountPoint);
  else closeSync(openFuseDevice());
  const options = isDescriptor ? descriptorOptions(asked) : asked.options;
  const { frontEnd, limits } = await loadFrontEnd(options);

  for (const notice of missingDevices(options)) {
    log.warn(notice);
    hooks.onNotice?.(notice);
  }

  const onWaiting: RetryHooks['onWaiting'] = (reason) => {
    log.warn({ reason: reason.message }, 'waiting to mount');
    hooks.onWaiting?.(reason);
  };
  const { request, opened } = await retrying(options, { ...hooks, onWaiting }, async () => {
    const request = { source: asked.source, options, mountPoint: resolveMountPoint(asked.mountPoint) };
    checkFilesOutside(request.mountPoint, options);
    await clearMountPoint(request.mountPoint, request.source, log);
    return {
      request,
      opened: await unlessAborted(openExport(request.source, options, log, hooks.ledger), hooks.signal),
    };
  });
  try {
    const { ledger } = hooks;
    keepExport(opened);
    const monitor = new CallMonitor();
    const namespace = Namespace.of(opened, log);
    const fuse = await frontEnd(namespace.fileSystem, { ...fuseOptionsOf(request), ledger, monitor, log });
    if (limits !== undefined) hooks.onNotice?.(limits);
    const device = deviceOf(request.mountPoint);
    if (fuse.connection !== undefined)
      ledger?.mount.add(
        JSON.stringify(settledOf(request, opened, device, fuse.connection.kernelMinorVersion, hooks.logDestination)),
      );
    return running(request, namespace, fuse, monitor, log, device);
  } catch (error) {
    await opened.close();
    throw error;
  }
}

/**
 * Takes up the mount of a daemon that has died. It waits for the mounted server for as long as that takes, and answers
 * the kernel meanwhile. Once the mount is to end, the server is waited for no longer than at any other stop.
 */
export async function resumeMount(inherited: Inherited, hooks: MountHooks): Promise<Mount> {
  const { log, signal } = hooks;
  const { request, place, ledger, fuseFd: fd, device, kernelMinorVersion } = inherited;
  const [{ frontEnd }, { Bequest }] = await Promise.all([loadFrontEnd(request.options), import('./bequest.js')]);
  const bequest = new Bequest(inherited, log);
  const { leftovers, unsafeBytes } = bequest;
  const shared = bequest.sharing(await storageFor(place.options, log, ledger));
  const namespace = Namespace.inherit(bequest, shared, log, hooks.onTakenUp ?? ignore);
  await namespace.mostlyTakenUp(PROMPT_MS * leftovers.reduce((most, { row }) => Math.max(most, 1 + row.mark), 1));
  const monitor = new CallMonitor();
  const connection = { fd, device, kernelMinorVersion, leftovers };
  const fuse = await frontEnd(namespace.fileSystem, {
    ...fuseOptionsOf(request),
    ledger,
    inherited: connection,
    monitor,
    log,
  });
  let hasEnded = false;
  const ending = new Promise<void>((resolve) => {
    void fuse.ended.then(() => {
      hasEnded = true;
      resolve();
    });
    if (signal?.aborted) resolve();
    signal?.addEventListener('abort', () => resolve());
  });
  const takenUp = namespace.takenUp();
  await Promise.race([takenUp, ending]);
  if (!(await endsWithin(request.options.stopTimeoutMs, takenUp))) await giveUp(namespace, fuse, hooks);
  log.info({ requests: leftovers.length, unsafeBytes }, 'took the mount up');
  // The descriptor is closed by then, and must not be passed on.
  return running(request, namespace, hasEnded ? { ...fuse, connection: undefined } : fuse, monitor, log, device);
}

async function giveUp(namespace: Namespace, fuse: FuseMount, hooks: MountHooks): Promise<never> {
  await fuse.unmount();
  hooks.onGivenUp?.();
  const unsaved = await namespace.close(0);
  throw new UserError(
    'the mount has ended before its server answered a new daemon.',
    unsaved.length > 0
      ? `Write the files that were open again once the server is back: ${unsaved.join(', ')}`
      : 'No written data was waiting.',
  );
}

function fuseOptionsOf({ source, mountPoint, options }: MountRequest): Omit<FuseOptions, 'log'> {
  const { flags, allowOther, kernelChecksModes, extraGroup } = options;
  return { mountPoint, source: source.text, flags, allowOther, kernelChecksModes, extraGroup };
}

/** Whoever mounted a descriptor may have let every user in. Only the mount table shows that the kernel checks them. */
function descriptorOptions({ mountPoint, options }: MountRequest): MountOptions {
  const device = deviceOf(mountPoint);
  const entry = readMountTable().find((mount) => mount.device === device);
  return {
    ...options,
    allowOther: true,
    kernelChecksModes: entry?.superOptions.includes('default_permissions') === true,
  };
}

async function loadFrontEnd({ frontEnd }: MountOptions): Promise<{ frontEnd: FrontEnd; limits?: string }> {
  if (frontEnd === 'dev-fuse') return { frontEnd: (await import('../fuse/device/mount.js')).mountFuse };
  const { mountFuseNative, FUSE_NATIVE_LIMITS } = await import('../fuse/fuse-native/mount.js');
  // Now, because under `bg` the package may be gone by the time that the server answers.
  (await import('../fuse/fuse-native/library.js')).loadLibrary();
  return { frontEnd: mountFuseNative, limits: FUSE_NATIVE_LIMITS };
}

async function unlessAborted(opening: Promise<OpenExport>, signal: AbortSignal | undefined): Promise<OpenExport> {
  const aborted = deferred<never>();
  const abort = (): void => {
    aborted.reject(signal?.reason);
    opening.then((opened) => opened.close(), ignore);
  };
  if (signal?.aborted) abort();
  signal?.addEventListener('abort', abort);
  return Promise.race([aborted.promise, opening]).finally(() => signal?.removeEventListener('abort', abort));
}

function running(
  request: MountRequest,
  namespace: Namespace,
  fuse: FuseMount,
  monitor: CallMonitor,
  log: Logger,
  device: string | undefined,
): Mount {
  const startedAt = new Date();
  const stopRequested = deferred();
  const { ledger } = namespace.mounted.shared;
  let isEnding = false;
  const detached = Promise.race([fuse.ended, stopRequested.promise]).then(async () => {
    isEnding = true;
    const wasUnmounted = fuse.wasUnmounted?.();
    await fuse.unmount();
    if (wasUnmounted) await finishForcedUnmount(request.mountPoint, device, log);
  });
  const ended = detached.then(() => namespace.close());
  return {
    device,
    descriptors: ledger && fuse.connection && [fuse.connection.fd, ledger.arena.fd],
    whyNotHandOver: () => (isEnding ? 'it is being unmounted' : undefined),
    rehearse: async () => {
      const { source, options } = namespace.mounted.place;
      await (await openExport(source, options, log)).close();
    },
    leave: async () => {
      const settled = namespace.saveAll(LEAVING_MS).then(() => (isEnding ? undefined : fuse.connection?.pause()));
      await endsWithin(LEAVING_MS, settled).catch(ignore);
      if (isEnding) return;
      // An exit would wait for threads, which may be waiting for a request that has been left to the successor.
      process.kill(process.pid, 'SIGKILL');
    },
    suspend: async (confirm, exit) => {
      if (fuse.connection === undefined) return;
      await suspend({
        connection: fuse.connection,
        limitMs: request.options.stopTimeoutMs,
        saveAll: (limitMs) => namespace.saveAll(limitMs, 'acceptedWrites'),
        confirm: async () => !isEnding && (await confirm()) && !isEnding,
        exit,
      });
    },
    detached,
    ended,
    stop: () => {
      stopRequested.resolve();
      return ended;
    },
    status: () => withReferrals(statusOf(request, namespace.mounted, startedAt, monitor), namespace),
    trace: (tracer) => monitor.trace(tracer),
    saveAll: (limitMs = request.options.stopTimeoutMs) => namespace.saveAll(limitMs),
    layoutOf: (path) => layoutBeyondReferrals(namespace, path),
  };
}

function deviceOf(mountPoint: string): string | undefined {
  if (!isDescriptorPath(mountPoint)) return mountAt(mountPoint)?.device;
  const facts = readFileSync(mountPoint.replace('/dev/fd', '/proc/self/fdinfo'), 'utf8');
  const minor = /^fuse_connection:\s*(\d+)/m.exec(facts)?.[1];
  return minor && `0:${minor}`;
}
