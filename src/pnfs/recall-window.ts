/**
 * The time during which a layout can be trusted because its recall could have been heard.
 *
 * A server whose recall gets no answer may give the blocks to another file, and fence nobody. A recall that we have not
 * heard was sent after `heardUpTo`, so the layout stands until the server's patience has run from then. The window is
 * half of that, and the other half is left for I/O that is on its way.
 */
import type { Nfs4Client } from '../nfs4/client.js';
import { ignore, sleep } from '../support/async.js';
import { now } from '../support/clock.js';

/** However long the lease is. Other servers' patience need not grow with it. */
const LONGEST_MS = 5000;

/** While I/O goes on, a SEQUENCE is sent once this share of the window has passed. */
const RENEWAL_SHARE = 1 / 3;
/** An I/O starts only with this share left, so that it gets through the queues before the window closes. */
const HEADROOM_SHARE = 1 / 5;

/** Linux's server waits a tenth of a lease, in whole seconds, and at least one. */
export function recallWindowMs(leaseMs: number): number {
  const patienceMs = 1000 * Math.max(1, Math.floor(leaseMs / 10_000));
  return Math.min(patienceMs / 2, LONGEST_MS);
}

export class RecallWindow {
  #users = 0;
  #isRenewing = false;
  #renewalSentAt = -Infinity;

  constructor(private readonly mds: Pick<Nfs4Client, 'heardUpTo' | 'lease' | 'renew'>) {}

  /** On the clock of `now`. */
  get closesAt(): number {
    return this.mds.heardUpTo + this.#lengthMs;
  }

  get hasHeadroom(): boolean {
    return this.closesAt - now() > HEADROOM_SHARE * this.#lengthMs;
  }

  /** From here until `leave`, the window is renewed ahead of time. An idle mount sends nothing for it. */
  enter(): void {
    this.#users++;
    if (!this.#isRenewing) void this.#renewWhileUsed();
  }

  leave(): void {
    this.#users--;
  }

  get #lengthMs(): number {
    return recallWindowMs(this.mds.lease.durationMs);
  }

  async #renewWhileUsed(): Promise<void> {
    this.#isRenewing = true;
    while (this.#users > 0) {
      const untilDue = Math.max(this.mds.heardUpTo, this.#renewalSentAt) + RENEWAL_SHARE * this.#lengthMs - now();
      if (untilDue > 0) await sleep(untilDue, undefined, { ref: false });
      else {
        this.#renewalSentAt = now();
        await this.mds.renew().catch(ignore);
      }
    }
    this.#isRenewing = false;
  }
}
