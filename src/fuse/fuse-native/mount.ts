/** The second front end: libfuse 2 through fuse-native, which comes prebuilt and so serves hosts with no compiler. */
import { closeSync, existsSync, readdirSync, readlinkSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { constants } from 'node:os';
import { promisify } from 'node:util';
import { deferred } from '../../support/async.js';
import { messageOf, UserError } from '../../support/errors.js';
import type { Logger } from '../../support/log.js';
import type { Caller } from '../../vfs/file-system.js';
import type { CallMonitor } from '../call-monitor.js';
import { errnoOf, type FrontEnd, type FuseOptions, isDescriptorPath } from '../front-end.js';
import { optionString } from '../fusermount.js';
import { checkMountPoint, OwnMount, openFuseDevice } from '../mounting.js';
import { keepAliveDuring, startWithoutChildSignal } from './child-signal.js';
import { type Callback, type Callbacks, createSession } from './library.js';
import { createOperations, type Operation } from './operations.js';

export const FUSE_NATIVE_LIMITS =
  'with frontend=fuse-native, locks stay local: other clients do not see them. ' +
  'Also: only this user is served; names must be UTF-8; times are kept in milliseconds from 1970, and set only in pairs; ' +
  'there is no fallocate, hole seeking or server-side copy; and no signal ends a wait for the server.';

/** The kernel cannot be told to drop anything, so it keeps no names or attributes. The file system has its own caches. */
const LIBFUSE_OPTIONS = 'attr_timeout=0,entry_timeout=0,big_writes,atomic_o_trunc,use_ino';

/** The binding cuts longer strings short. */
const LONGEST_STRING = 1000;

const END_CHECK_MS = 200;

/** The calls that libfuse's threads are waiting on. */
class Calls {
  readonly #waiting = new Set<Callback>();
  #refusing = false;

  constructor(
    private readonly log: Logger,
    private readonly monitor: CallMonitor | undefined,
  ) {}

  callbacksFor(operations: Record<string, Operation>): Callbacks {
    const entries = Object.entries(operations).map(([name, operation]) => [
      name,
      (...args: unknown[]) => this.#serve(name, args.pop() as Callback, args[0], () => operation(...(args as never[]))),
    ]);
    return Object.fromEntries(entries);
  }

  refuseAll(): void {
    this.#refusing = true;
    for (const callback of this.#waiting) callback(-constants.errno.ENOTCONN);
    this.#waiting.clear();
  }

  async #serve(name: string, callback: Callback, path: unknown, start: () => ReturnType<Operation>): Promise<void> {
    this.#waiting.add(callback);
    if (this.#refusing) return this.refuseAll();
    const startedAt = performance.now();
    const answer = await start().catch((error: unknown) => [-errnoOf(error, name, this.log)] as const);
    const [result, ...values] = answer ?? [0];
    const facts = this.monitor?.isTraced ? { path: String(path) } : undefined;
    this.monitor?.record(name, startedAt, Math.max(0, -result), facts);
    if (this.#waiting.delete(callback)) callback(result, ...values);
  }
}

async function libfuseOptions(options: FuseOptions): Promise<string> {
  const { mountPoint, allowOther } = options;
  const refusal = (cause: string): UserError =>
    new UserError(`frontend=fuse-native ${cause}.`, 'Use the default front end, which needs the native helper.');
  if (allowOther) throw refusal('cannot tell users apart, so it refuses allow_other');
  if (isDescriptorPath(mountPoint)) throw refusal('cannot serve a descriptor that someone else has mounted');
  await checkMountPoint(mountPoint);
  closeSync(openFuseDevice());
  // Only when needed, because some versions of fusermount3 refuse this option.
  const nonempty = (await readdir(mountPoint).catch(() => [])).length > 0 ? ',nonempty' : '';
  const text = `${optionString(options)},${LIBFUSE_OPTIONS}${nonempty}`;
  if ([text, mountPoint].some((string) => Buffer.byteLength(string) > LONGEST_STRING)) {
    throw refusal('cannot take so long a source or mount point');
  }
  return text;
}

function isFuseDescriptor(fd: string): boolean {
  try {
    return readlinkSync(`/proc/self/fd/${fd}`) === '/dev/fuse';
  } catch {
    return false;
  }
}

const fuseDescriptors = (): string[] => readdirSync('/proc/self/fd').filter(isFuseDescriptor);

/**
 * fuse-native does not say when the mount has gone. libfuse then closes its descriptor, but only once every call has
 * been answered, so the end of the kernel's record of the mount counts too.
 */
function endTest(descriptors: readonly string[], { sysfsPath }: OwnMount): () => boolean {
  const record = sysfsPath !== undefined && existsSync(sysfsPath) ? sysfsPath : undefined;
  return () => !descriptors.every(isFuseDescriptor) || (record !== undefined && !existsSync(record));
}

const mountingUser = (): Caller => ({
  uid: process.geteuid?.() ?? 0,
  gid: process.getegid?.() ?? 0,
  groups: process.getgroups?.() ?? [],
});

export const mountFuseNative: FrontEnd = async (fileSystem, options) => {
  const { mountPoint, log } = options;
  const calls = new Calls(log, options.monitor);
  const callbacks = calls.callbacksFor(createOperations(fileSystem, mountingUser()));
  const session = createSession(mountPoint, callbacks, await libfuseOptions(options));
  const earlier = fuseDescriptors();
  await startWithoutChildSignal(promisify(session.mount.bind(session))).catch((error: unknown) => {
    throw new UserError(
      `libfuse could not mount on ${mountPoint} (${messageOf(error)}).`,
      'Use a directory of your own that is not yet a mount point. An ordinary user needs fusermount (package fuse3).',
    );
  });
  log.warn(FUSE_NATIVE_LIMITS);

  const mount = new OwnMount(options);
  const hasEnded = endTest(
    fuseDescriptors().filter((fd) => !earlier.includes(fd)),
    mount,
  );
  const ended = deferred();
  async function stop(): Promise<void> {
    clearInterval(endCheck);
    if (!hasEnded()) await keepAliveDuring(mountPoint, () => mount.detach());
    calls.refuseAll();
    session.unmount(ended.resolve);
  }
  let stopped: Promise<void> | undefined;
  const unmount = (): Promise<void> => (stopped ??= stop());
  const endCheck = setInterval(() => hasEnded() && unmount(), END_CHECK_MS);
  await mount.raiseReadAhead();
  return { ended: ended.promise, unmount };
};
