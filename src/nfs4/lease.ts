/** Keeps count of the lease, and renews it when no other request has. */
import { ignore } from '../support/async.js';
import { now } from '../support/clock.js';

/** For a server that will not say. To renew too often costs little, and too seldom costs the locks. */
const DEFAULT_SECONDS = 10;

/** Whatever the server says, timers are set within these bounds. */
const SHORTEST_SECONDS = 1;
const LONGEST_SECONDS = 3600;

/** Keeps a lease alive, and knows when it is not (RFC 5661, section 8.3). */
export class Lease {
  #durationMs = DEFAULT_SECONDS * 1000;
  #renewedAt = now();
  #timer: NodeJS.Timeout | undefined;
  #isRenewing = false;
  #isWantedAgain = false;
  #isStopped = false;

  constructor(private readonly renew: () => Promise<unknown>) {}

  get durationMs(): number {
    return this.#durationMs;
  }

  get remainingMs(): number {
    return Math.max(0, this.#renewedAt + this.#durationMs - now());
  }

  /** Also after a restart, which may have changed the length. It stays as it was if none is given. */
  start(seconds: number = this.#durationMs / 1000): void {
    this.#durationMs = Math.min(Math.max(seconds, SHORTEST_SECONDS), LONGEST_SECONDS) * 1000;
    this.#schedule();
  }

  /** The lease counts from when the request left: the server may have seen it at any time since. */
  renewedBy(requestSentAt: number): void {
    this.#renewedAt = Math.max(this.#renewedAt, requestSentAt);
  }

  /** Renews now, as a way to learn what the server thinks of our state. */
  probe(): void {
    if (this.#timer === undefined || this.#isStopped) return;
    this.#isWantedAgain = this.#isRenewing;
    if (this.#isRenewing) return;
    this.#isRenewing = true;
    void this.renew()
      .catch(ignore)
      .then(() => {
        this.#isRenewing = false;
        this.#schedule();
      });
  }

  stop(): void {
    this.#isStopped = true;
    clearTimeout(this.#timer);
  }

  /** Any request renews, so a busy mount sends no renewals at all. */
  #schedule(): void {
    clearTimeout(this.#timer);
    if (this.#isStopped) return;
    const interval = this.#durationMs / 3;
    const untilDue = (): number => this.#renewedAt + interval - now();
    const check = (): void => (this.#isWantedAgain || untilDue() <= 0 ? this.probe() : this.#schedule());
    const retryMs = Math.min(interval, 1000);
    this.#timer = setTimeout(check, this.#isWantedAgain ? retryMs / 4 : Math.max(untilDue(), retryMs)).unref();
  }
}
