import { backoffMs, ignore, Mutex } from '../../support/async.js';
import { ErrnoError } from '../../support/errors.js';
import { type Range, WHOLE_FILE } from '../../support/range.js';
import type { FileState } from './file-state.js';
import type { Hold } from './hold.js';
import { LockOwner, type LockScope } from './lock-owner.js';
import type { RangeLock } from './lock-ranges.js';

export interface Locker {
  /** The descriptor through which the request came. */
  readonly hold: Hold;
  readonly name: string;
  readonly scope: LockScope;
}

/** A server need not call back when a lock comes free, so a waiter asks again (RFC 5661, section 9.6). */
const FIRST_POLL_MS = 10;
const LONGEST_POLL_MS = 1000;

/** The locks that this client holds on one file. */
export class FileLocks {
  readonly #ownersByName = new Map<string, LockOwner>();
  /** An owner's locks change one request at a time, so that our record is in the server's order. */
  readonly #mutex = new Mutex();
  readonly #waiters = new Set<() => void>();
  #wakeUps = 0;

  constructor(private readonly file: FileState) {}

  get owners(): LockOwner[] {
    return [...this.#ownersByName.values()];
  }

  ownerNamed(name: string): LockOwner | undefined {
    return this.#ownersByName.get(name);
  }

  async test(locker: Locker, wanted: RangeLock): Promise<RangeLock | undefined> {
    const conflict = this.#conflictHere(locker, wanted);
    if (conflict !== undefined || locker.scope !== 'server') return conflict;
    return new LockOwner(locker.name, locker.scope, locker.hold).test(wanted);
  }

  /** Fails with EAGAIN if the lock is taken and there is no `wait`, and with EINTR once `wait` aborts. */
  async lock(locker: Locker, wanted: RangeLock, wait?: AbortSignal): Promise<void> {
    for (let attempt = 0; !wait?.aborted; attempt++) {
      const wakeUps = this.#wakeUps;
      if (await this.#mutex.run(() => this.#try(locker, wanted, wait !== undefined))) return;
      if (wait === undefined) throw new ErrnoError('EAGAIN', 'the lock is taken');
      if (wakeUps === this.#wakeUps && !wait.aborted)
        await this.#pause(backoffMs(attempt, FIRST_POLL_MS, LONGEST_POLL_MS), wait);
    }
    throw new ErrnoError('EINTR');
  }

  unlock(name: string, range: Range): Promise<void> {
    return this.#mutex.run(async () => {
      const owner = this.#ownersByName.get(name);
      if (owner === undefined) return;
      await owner.unlock(range);
      if (owner.ranges.locks.length === 0) this.#remove(owner);
      this.wake();
    });
  }

  /** Drops every lock that was taken through `hold`. What the server is not told of now goes with the CLOSE. */
  releaseAll(hold: Hold): Promise<void> {
    return this.#mutex.run(async () => {
      for (const owner of [...hold.lockOwners]) {
        await owner.unlock(WHOLE_FILE).catch(ignore);
        this.#remove(owner);
        this.wake();
      }
    });
  }

  /** Lets the waiters try again now. */
  wake(): void {
    this.#wakeUps++;
    for (const wake of [...this.#waiters]) wake();
  }

  /** Locks that the server granted to an earlier client id, and that were not reclaimed, are lost. */
  dropUnreclaimed(): void {
    if (this.file.context.isReclaiming) return;
    for (const owner of this.#ownersByName.values()) if (owner.isOnServer && owner.stateid === undefined) owner.lose();
  }

  async #try(locker: Locker, wanted: RangeLock, willWait: boolean): Promise<boolean> {
    const { hold, name, scope } = locker;
    if (!hold.isGranted) throw new ErrnoError('EBADF', 'the file has been closed');
    if (this.#conflictHere(locker, wanted) !== undefined) return false;
    const owner = this.#ownersByName.get(name) ?? new LockOwner(name, scope, hold);
    this.#ownersByName.set(name, owner);
    try {
      if (!(await owner.lock(wanted, willWait))) return false;
    } finally {
      if (owner.ranges.locks.length === 0) this.#remove(owner);
    }
    owner.users.add(hold);
    hold.lockOwners.add(owner);
    // A write lock may have become a read lock.
    if (wanted.type === 'read') this.wake();
    return true;
  }

  #conflictHere({ name, scope }: Locker, wanted: RangeLock): RangeLock | undefined {
    for (const owner of this.#ownersByName.values()) {
      const isRival = owner.name !== name && owner.scope === scope && !owner.isLost;
      const conflict = isRival ? owner.ranges.conflictWith(wanted) : undefined;
      if (conflict !== undefined) return conflict;
    }
    return undefined;
  }

  #remove(owner: LockOwner): void {
    this.#ownersByName.delete(owner.name);
    owner.dispose();
  }

  #pause(ms: number, signal: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        signal.removeEventListener('abort', wake);
        this.#waiters.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, ms);
      signal.addEventListener('abort', wake);
      this.#waiters.add(wake);
    });
  }
}
