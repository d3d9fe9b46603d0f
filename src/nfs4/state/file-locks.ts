/**
 * Settles who gets a lock on one file: among this client's owners here, and among clients at the server.
 *
 * flock and OFD locks end with the last close of their descriptor. But close(2) waits only for a request that cannot
 * tell the last close from that of a duplicate, and returns before the one that can. Unlocking early would take the
 * lock from whoever still holds a duplicate. So it is the next taker who allows for the unlock that may be on its way.
 */
import { backoffMs, ignore, Mutex } from '../../support/async.js';
import { now } from '../../support/clock.js';
import { ErrnoError } from '../../support/errors.js';
import { type Range, WHOLE_FILE } from '../../support/range.js';
import type { StateContext } from './context.js';
import type { Hold } from './hold.js';
import { type Conflict, type Locker, LockOwner } from './lock-owner.js';
import type { RangeLock } from './lock-ranges.js';

/** A server need not call back when a lock comes free, so a waiter asks again (RFC 5661, section 9.6). */
const FIRST_POLL_MS = 10;
const LONGEST_POLL_MS = 1000;

/** How long after a close its unlock is allowed to take, and how often a taker looks meanwhile. */
const UNLOCK_LAG = { longestMs: 150, firstPollMs: 1, longestPollMs: 50 };

/** The locks that this client holds on one file. */
export class FileLocks {
  readonly #ownersByName = new Map<string, LockOwner>();
  /** An owner's locks change one request at a time, so that our record is in the server's order. */
  readonly #mutex = new Mutex();
  readonly #waiters = new Set<() => void>();
  #wakeUps = 0;

  constructor(private readonly context: StateContext) {}

  get owners(): LockOwner[] {
    return [...this.#ownersByName.values()];
  }

  ownerNamed(name: string): LockOwner | undefined {
    return this.#ownersByName.get(name);
  }

  test(locker: Locker, wanted: RangeLock): Promise<RangeLock | undefined> {
    return this.#pastClosedFiles(async () => {
      const conflict = this.#conflictHere(locker, wanted);
      if (conflict !== undefined || locker.scope !== 'server') return conflict;
      return (this.#ownersByName.get(locker.name) ?? new LockOwner(locker)).test(wanted);
    });
  }

  /** Fails with EAGAIN if the lock is taken and there is no `wait`, and with EINTR once `wait` aborts. */
  async lock(locker: Locker, wanted: RangeLock, wait?: AbortSignal): Promise<void> {
    const ask = (): Promise<Conflict | undefined> =>
      this.#mutex.run(() => this.#try(locker, wanted, wait !== undefined));
    if (wait === undefined) {
      if ((await this.#pastClosedFiles(ask)) !== undefined) throw new ErrnoError('EAGAIN', 'the lock is taken');
      return;
    }
    for (let attempt = 0; !wait.aborted; attempt++) {
      const wakeUps = this.#wakeUps;
      if ((await ask()) === undefined) return;
      if (wakeUps === this.#wakeUps && !wait.aborted)
        await this.#pause(backoffMs(attempt, FIRST_POLL_MS, LONGEST_POLL_MS), wait);
    }
    throw new ErrnoError('EINTR');
  }

  /** Asks once. */
  async lockIfFree(locker: Locker, wanted: RangeLock): Promise<boolean> {
    return (await this.#mutex.run(() => this.#try(locker, wanted, true))) === undefined;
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

  /** close(2) of a descriptor, which may have duplicates, is about to return. */
  noteClose(hold: Hold): void {
    for (const owner of this.#ownersThrough(hold))
      if (owner.mayBeDescription) owner.closedAt = Math.max(owner.closedAt, now());
  }

  /** `releaseAll` follows, once what was written under the locks is safe. */
  noteLastClose(hold: Hold): void {
    for (const owner of this.#ownersThrough(hold)) owner.closedAt = Infinity;
  }

  /** Drops every lock that was taken through `hold`. What the server is not told of now goes with the CLOSE. */
  releaseAll(hold: Hold): Promise<void> {
    return this.#mutex.run(async () => {
      for (const owner of this.#ownersThrough(hold)) {
        await owner.unlock(WHOLE_FILE).catch(ignore);
        this.#remove(owner);
        this.wake();
      }
    });
  }

  /** `owner` has locks through `hold`. */
  join(owner: LockOwner, hold: Hold): void {
    this.#ownersByName.set(owner.name, owner);
    owner.users.add(hold);
    hold.lockOwners.add(owner);
  }

  /** Before a write delegation goes back: tells the server of the locks that were granted here. Never rejects. */
  async publish(): Promise<void> {
    if (this.owners.some(({ isDelegated }) => isDelegated))
      await this.#mutex.run(() => Promise.all(this.owners.map((owner) => owner.publish())));
  }

  /** Lets the waiters try again now. */
  wake(): void {
    this.#wakeUps++;
    for (const wake of [...this.#waiters]) wake();
  }

  /** Locks that rested on an earlier client id or on a delegation that has gone, and were not reclaimed, are lost. */
  dropUnreclaimed(): void {
    if (this.context.isReclaiming) return;
    for (const owner of this.#ownersByName.values()) if (owner.isUnfounded) owner.lose();
  }

  /** Repeats `attempt` while what stands in its way may belong to a closed file. Gives the lock that stays. */
  async #pastClosedFiles(attempt: () => Promise<Conflict | undefined>): Promise<RangeLock | undefined> {
    let deadline = Infinity;
    for (let round = 0; ; round++) {
      const sentAt = now();
      const conflict = await attempt();
      if (conflict === undefined || conflict.isClosed === 'no') return conflict?.lock;
      if (conflict.isClosed === 'maybe' && sentAt >= deadline) return conflict.lock;
      deadline = Math.min(deadline, now() + UNLOCK_LAG.longestMs);
      await this.#pause(backoffMs(round, UNLOCK_LAG.firstPollMs, UNLOCK_LAG.longestPollMs));
    }
  }

  async #try(locker: Locker, wanted: RangeLock, willWait: boolean): Promise<Conflict | undefined> {
    const { hold, name } = locker;
    if (!hold.isGranted) throw new ErrnoError('EBADF', 'the file has been closed');
    const here = this.#conflictHere(locker, wanted);
    if (here !== undefined) return here;
    const owner = this.#ownersByName.get(name) ?? new LockOwner(locker);
    this.#ownersByName.set(name, owner);
    try {
      const conflict = await owner.lock(wanted, willWait);
      if (conflict !== undefined) return conflict;
    } finally {
      if (owner.ranges.locks.length === 0) this.#remove(owner);
    }
    this.join(owner, hold);
    owner.keep();
    // A write lock may have become a read lock.
    if (wanted.type === 'read') this.wake();
    return undefined;
  }

  #conflictHere({ name, scope }: Locker, wanted: RangeLock): Conflict | undefined {
    // The name of a closed description may be given to a new one, which must not join locks that are about to end.
    if (this.#ownersByName.get(name)?.closedAt === Infinity) return { lock: wanted, isClosed: 'yes' };
    for (const owner of this.#ownersByName.values()) {
      const isRival = owner.name !== name && owner.scope === scope && !owner.isLost;
      const lock = isRival ? owner.ranges.conflictWith(wanted) : undefined;
      if (lock === undefined) continue;
      if (owner.closedAt === Infinity) return { lock, isClosed: 'yes' };
      return { lock, isClosed: now() - owner.closedAt < UNLOCK_LAG.longestMs ? 'maybe' : 'no' };
    }
    return undefined;
  }

  #ownersThrough(hold: Hold): LockOwner[] {
    return hold.lockOwners.size === 0 ? [] : this.owners.filter((owner) => hold.lockOwners.has(owner));
  }

  #remove(owner: LockOwner): void {
    this.#ownersByName.delete(owner.name);
    owner.dispose();
  }

  #pause(ms: number, signal?: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        signal?.removeEventListener('abort', wake);
        this.#waiters.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, ms);
      signal?.addEventListener('abort', wake);
      this.#waiters.add(wake);
    });
  }
}
