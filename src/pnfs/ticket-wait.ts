/**
 * Holds one file's unsaved writes while their writer has no Kerberos ticket, so that the wait costs other users nothing.
 *
 * A later write to the same bytes is held too, whoever made it. All others pass. Held writes move out of the memory that
 * all writers share.
 */
import type { IoRight } from '../nfs4/io-right.js';
import { KerberosError } from '../rpc/gss/errors.js';
import { Condition, type Deferred, deferred, type Semaphore, sleep, within } from '../support/async.js';
import type { UnsafeWrite } from './unsafe-write.js';

/** A KDC that takes longer to answer counts as a ticket that is missing. */
const SLOW_MS = 1000;

/** Until this much of the memory for held writes is in use, a file takes more of them. */
const TAKES_MORE_UNTIL = 1 / 4;

export interface TicketWaitOwner {
  /** Undefined unless the writer must first get a ticket. */
  admit(right: IoRight): Promise<unknown> | undefined;
  /** Gives the pause before the next look for a ticket, or undefined to give up. */
  pauseAfter(write: UnsafeWrite, error: unknown): number | undefined;
  overlapping(write: UnsafeWrite): UnsafeWrite[];
  onBegun(): void;
  onGivenUp(writes: UnsafeWrite[], error: unknown): void;
  /** The writes are no longer held. Those that still must be will come back through `holdIfBlocked`. */
  onEnded(writes: UnsafeWrite[]): void;
}

export class TicketWait {
  /** The users whose tickets are being looked for. */
  readonly #uids = new Set<number>();
  readonly #held = new Set<UnsafeWrite>();
  readonly #setAside = new Set<UnsafeWrite>();
  /** Their writer's ticket has just been found. To look again, if each look is slow, would have no end. */
  readonly #vouchedFor = new WeakSet<UnsafeWrite>();
  readonly #ended = new Condition();
  readonly #onlookers = new Set<Deferred<void>>();

  /** What does not fit in `aside` stays in `shared`. */
  constructor(
    private readonly shared: Semaphore,
    private readonly aside: Semaphore,
    private readonly owner: TicketWaitOwner,
  ) {}

  get isOn(): boolean {
    return this.#uids.size > 0;
  }

  /** One user's wait has ended. Another's may go on. */
  ended(): Promise<void> {
    return this.#ended.wait();
  }

  /** Waits for `work`, unless or until a wait for a ticket is on. */
  async unlessOn(work: () => Promise<void>): Promise<void> {
    if (this.isOn) return;
    const begun = deferred();
    this.#onlookers.add(begun);
    await Promise.race([work(), begun.promise]);
    this.#onlookers.delete(begun);
  }

  /** Undefined if the write can be sent at once. Otherwise it soon resolves, or fails with a KerberosError. */
  admit(write: UnsafeWrite): Promise<unknown> | undefined {
    const look = this.#vouchedFor.delete(write) ? undefined : this.owner.admit(write.right);
    return look && within(SLOW_MS, look, () => new KerberosError('silentKdc', 'no KDC has answered yet'));
  }

  holds(write: UnsafeWrite): boolean {
    return this.#held.has(write);
  }

  /**
   * Whether a new write, which lies over `earlier`, must wait to be accepted. That is the last resort: the kernel keeps
   * every other change away from a file for as long as a write(2) to it lasts.
   */
  hasNoRoomFor(right: IoRight, earlier: readonly UnsafeWrite[]): boolean {
    return this.aside.used >= TAKES_MORE_UNTIL * this.aside.capacity && this.#blocks(right, earlier);
  }

  /** For a write whose turn has come. Gives whether it is now held. */
  holdIfBlocked(write: UnsafeWrite): boolean {
    if (!this.isOn) return false;
    const earlier = this.owner.overlapping(write).filter(({ serial }) => serial < write.serial);
    if (!this.#blocks(write.right, earlier)) return false;
    this.#hold(write);
    return true;
  }

  /** For a write that has failed for want of a ticket. */
  begin(write: UnsafeWrite, error: KerberosError): void {
    this.#hold(write);
    const { uid } = write.right.credential;
    if (this.#uids.has(uid)) return;
    this.#uids.add(uid);
    for (const begun of this.#onlookers) begun.resolve();
    this.owner.onBegun();
    void this.#seeThrough(write, error);
  }

  /** Frees the memory of a write that is safe or has been dropped. */
  release(write: UnsafeWrite): void {
    this.#held.delete(write);
    (this.#setAside.delete(write) ? this.aside : this.shared).release(write.weight);
  }

  #blocks({ credential }: IoRight, earlier: readonly UnsafeWrite[]): boolean {
    return this.#uids.has(credential.uid) || earlier.some((write) => this.#held.has(write));
  }

  #hold(write: UnsafeWrite): void {
    this.#held.add(write);
    if (this.#setAside.has(write) || !this.aside.tryAcquire(write.weight)) return;
    this.#setAside.add(write);
    this.shared.release(write.weight);
  }

  async #seeThrough(write: UnsafeWrite, firstError: KerberosError): Promise<void> {
    const { uid } = write.right.credential;
    try {
      await this.#findTicket(write, firstError);
      this.#vouchedFor.add(write);
    } catch (error) {
      const own = [...this.#held].filter(({ right }) => right.credential.uid === uid);
      this.owner.onGivenUp(own, error);
    }
    this.#uids.delete(uid);
    const writes = [...this.#held];
    this.#held.clear();
    this.owner.onEnded(writes);
    this.#ended.notify();
  }

  async #findTicket(write: UnsafeWrite, firstError: KerberosError): Promise<void> {
    for (let error: unknown = firstError; ; ) {
      const pauseMs = this.owner.pauseAfter(write, error);
      if (pauseMs === undefined) throw error;
      await sleep(pauseMs);
      try {
        return void (await this.owner.admit(write.right));
      } catch (failure) {
        error = failure;
      }
    }
  }
}
