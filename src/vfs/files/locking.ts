/** fcntl(2) and flock(2) locks, with the caches brought in line around them (RFC 5661, section 10.3.2). */
import type { Locker, LockOwner } from '../../nfs4/state/lock-owner.js';
import type { RangeLock } from '../../nfs4/state/lock-ranges.js';
import { ignore } from '../../support/async.js';
import { ErrnoError } from '../../support/errors.js';
import { type Range, WHOLE_FILE } from '../../support/range.js';
import type { Caller, Lock, LockRequest } from '../file-system.js';
import type { Server } from '../server/server.js';
import type { Descriptor } from './descriptor.js';

/** The owners that are known to be processes. The kernel does not say whether a lock is a process's or an OFD lock. */
const processOwners = new Set<bigint>();
const MAX_PROCESS_OWNERS = 4096;

/** The file's `mark` from when each owner came to hold a write lock. */
const marksByOwner = new WeakMap<LockOwner, number>();

const holdsWriteLock = (owner: LockOwner | undefined): owner is LockOwner =>
  owner?.ranges.locks.some((lock) => lock.type === 'write') === true;

/**
 * Saves what the next holder of these owners' locks must see. That is all that was written under a write lock, by any user:
 * the holder may have had a child write for it.
 */
export function flushForOwners({ file, hold }: Descriptor, owners: Iterable<LockOwner | undefined>): Promise<void> {
  const marks = [...owners].filter(holdsWriteLock).map((owner) => marksByOwner.get(owner) ?? 0);
  const earliest = marks.reduce((a, b) => Math.min(a, b), Infinity);
  return file.flushFor(hold, earliest);
}

function noteProcess(owner: bigint): void {
  if (processOwners.size === MAX_PROCESS_OWNERS) processOwners.clear();
  processOwners.add(owner);
}

/** Learns from the caller's system call, where that can be seen, whose fcntl lock it asks for. */
function noteOwner(descriptor: Descriptor, { flock, owner, caller }: LockRequest): void {
  if (flock || processOwners.has(owner) || descriptor.ofdOwner === owner) return;
  // An owner keeps the name under which it holds locks.
  if (descriptor.locks.ownerNamed(posixName(owner))?.users.has(descriptor.hold)) return;
  const purpose = caller?.purpose;
  if (purpose === 'processLock') noteProcess(owner);
  if (purpose === 'descriptionLock') descriptor.noteOfdOwner(owner);
}

const posixName = (owner: bigint): string => `posix ${owner.toString(16)}`;

/**
 * The kernel names a description by its address, and gives that to the next one before we hear of the last close.
 * Under one name, the release of the old description would end the new one's lock.
 */
function lockerOf({ options }: Server, { hold, serial, ofdOwner }: Descriptor, owner: bigint, flock: boolean): Locker {
  const kind = flock ? 'flock' : 'posix';
  const isLocal = options.localLocks === 'all' || options.localLocks === kind;
  const localScope = flock ? 'localFlock' : 'localPosix';
  const isDescription = flock || owner === ofdOwner;
  const name = isDescription ? `${kind} descriptor ${serial}` : posixName(owner);
  const mayBeDescription = isDescription || !processOwners.has(owner);
  return { hold, name, scope: isLocal ? localScope : 'server', mayBeDescription };
}

function rangeOf({ flock, start, end }: LockRequest): Range {
  if (flock) return WHOLE_FILE;
  if (!(start < end)) throw new ErrnoError('EINVAL');
  return { start, end };
}

export async function testLock(
  server: Server,
  descriptor: Descriptor,
  request: LockRequest,
): Promise<Lock | undefined> {
  const { type, pid, owner, flock } = request;
  if (type === 'unlock') throw new ErrnoError('EINVAL');
  noteOwner(descriptor, request);
  const locker = lockerOf(server, descriptor, owner, flock);
  return descriptor.locks.test(locker, { type, pid, ...rangeOf(request) });
}

export async function setLock(
  server: Server,
  descriptor: Descriptor,
  request: LockRequest,
  wait: AbortSignal | undefined,
): Promise<void> {
  const { type, pid, owner, flock } = request;
  noteOwner(descriptor, request);
  const locker = lockerOf(server, descriptor, owner, flock);
  if (endsWriteLock(descriptor, locker, request)) await descriptor.file.collectMappedWrites();
  if (type === 'unlock') return unlock(descriptor, locker, rangeOf(request));

  const { locks } = descriptor;
  const wanted: RangeLock = { type, pid, ...rangeOf(request) };
  // A write lock may be about to become a read lock, and let others in.
  if (locker.scope === 'server') await flushForOwners(descriptor, [locks.ownerNamed(locker.name)]);
  // flock(2) gives up a shared lock before it waits for an exclusive one, or two who both did would wait for ever.
  if (flock && type === 'write' && locks.ownerNamed(locker.name)?.ranges.locks[0]?.type === 'read')
    await locks.unlock(locker.name, WHOLE_FILE);
  // The server may have granted it to an earlier daemon. A signal must then not end the wait before it has been asked for.
  const mayBeOurs = wait !== undefined && request.caller?.attempt?.isRepeat === true;
  const heldWriteLock = holdsWriteLock(locks.ownerNamed(locker.name));
  if (!mayBeOurs || !(await locks.lockIfFree(locker, wanted))) await locks.lock(locker, wanted, wait);
  const holder = locks.ownerNamed(locker.name);
  if (holder !== undefined && !heldWriteLock) marksByOwner.set(holder, descriptor.file.io.mark);
  if (locker.scope === 'server') await revalidate(server, descriptor);
}

/** An fcntl lock is its process's, so its loss also stops that process's I/O through the file's other descriptors. */
export function requireLocksOf(caller: Caller | undefined, { locks }: Descriptor): void {
  for (const { isLost, name, ranges } of locks.owners) {
    if (isLost && name.startsWith('posix') && ranges.locks[0]?.pid === caller?.processId)
      throw new ErrnoError('EIO', 'the server has lost a lock of this process');
  }
}

/** At each close(2), as POSIX demands. */
export async function unlockAll(server: Server, descriptor: Descriptor, owner: bigint): Promise<void> {
  const { hold, locks } = descriptor;
  noteProcess(owner);
  await unlock(descriptor, lockerOf(server, descriptor, owner, false), WHOLE_FILE);
  locks.noteClose(hold);
}

async function unlock(descriptor: Descriptor, { name, scope }: Locker, range: Range): Promise<void> {
  const { file, locks } = descriptor;
  if (locks.ownerNamed(name) === undefined) return;
  if (scope === 'server') await flushForOwners(descriptor, [locks.ownerNamed(name)]);
  await locks.unlock(name, range);
  if (scope === 'server' && !locks.ownerNamed(name)?.ranges.locks.length) file.io.giveWay();
}

/** Resolves once the holder will see what the lock's earlier holders wrote. */
async function revalidate(server: Server, descriptor: Descriptor): Promise<void> {
  const { inode } = descriptor.file;
  const { isDelegated } = inode;
  if (!isDelegated) {
    inode.expire();
    // The lock is held whatever happens here. If this fails, the I/O that follows asks again.
    await server.revalidate(descriptor.file, descriptor.hold.credential).catch(ignore);
  }
  // After a failed write, the pages hold bytes that the server never got.
  await inode.kernel.admitLockHolder(descriptor, isDelegated && descriptor.file.io.lastFailure === undefined);
}

/** Whether others may be let in where the owner could write. At a close, the kernel has sent its mapped pages unasked. */
function endsWriteLock({ locks }: Descriptor, { name, scope }: Locker, { type }: LockRequest): boolean {
  return scope === 'server' && type !== 'write' && holdsWriteLock(locks.ownerNamed(name));
}
