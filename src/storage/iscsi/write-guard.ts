/**
 * Keeps the writes of one connection from reaching the target after their permits have run out.
 *
 * A write that has passed its gate can still wait: in this process if it is stopped, in libuv, or in the kernel while the
 * path is silent. Only a reset takes it back from all three, so the connection is reset when an unanswered write's time is up.
 */
import { deadlineHelper } from '../../native/deadline.js';
import type { Permit } from '../../support/permit.js';

/** How often the deadline is moved to where the permits now put it. */
const REVIEW_MS = 50;

export class WriteGuard {
  readonly #permitByWrite = new Map<object, Permit>();
  readonly #helper = deadlineHelper();
  /** The helper's timer, which also holds when this process is stopped just before it sends. */
  #deadline: object | undefined;
  #reviewer: NodeJS.Timeout | undefined;
  #hasExpired = false;

  constructor(
    private readonly socketFd: () => number,
    private readonly reset: () => void,
  ) {}

  /** Call it before any of the write is sent. Throws if the system has no timer to spare. */
  watch(write: object, permit: Permit): void {
    this.#deadline ??= this.#helper?.socketDeadlineOpen(this.socketFd());
    this.#permitByWrite.set(write, permit);
    this.#reviewer ??= setInterval(() => this.#review(), REVIEW_MS).unref();
    this.#review();
  }

  release(write: object): void {
    if (this.#permitByWrite.delete(write) && this.#permitByWrite.size === 0) this.#setDeadline(0);
  }

  /** Gives whether it was this guard that ended the connection. */
  close(): boolean {
    clearInterval(this.#reviewer);
    this.#permitByWrite.clear();
    if (this.#deadline !== undefined && this.#helper?.socketDeadlineClose(this.#deadline)) this.#hasExpired = true;
    this.#deadline = undefined;
    return this.#hasExpired;
  }

  #review(): void {
    if (this.#permitByWrite.size === 0) {
      clearInterval(this.#reviewer);
      this.#reviewer = undefined;
      return;
    }
    // The clock is read first, so that a stop between the two can only bring the deadline forward.
    const clock = this.#helper?.diskClock() ?? 0;
    let remainingMs = Infinity;
    for (const permit of new Set(this.#permitByWrite.values()))
      remainingMs = Math.min(remainingMs, permit.remainingMs());
    if (remainingMs > 0) this.#setDeadline(clock + Math.floor(remainingMs));
    else {
      this.#hasExpired = true;
      this.reset();
    }
  }

  #setDeadline(at: number): void {
    if (this.#deadline !== undefined) this.#helper?.socketDeadlineSet(this.#deadline, at);
  }
}
