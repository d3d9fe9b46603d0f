/**
 * The changes that were given up on, and that the server may yet carry out.
 *
 * A timeout ends nothing: the request may sit in a queue, and land after a newer one. It is harmless only once its
 * slot has moved on, or its session is gone (RFC 5661, sections 2.10.6.2 and 18.37.3). Ordinary calls wait for that.
 * Each straggler has taken a slot, which bounds their number.
 */
import { Condition } from '../support/async.js';

export class Stragglers {
  #count = 0;
  readonly #ended = new Condition();

  get areNone(): boolean {
    return this.#count === 0;
  }

  /** `harmless` must never reject. */
  add(harmless: Promise<void>): void {
    this.#count++;
    void harmless.then(() => {
      this.#count--;
      this.wake();
    });
  }

  /** Resolves when one has ended, or when ending them takes a new session. */
  changed(): Promise<void> {
    return this.#ended.wait();
  }

  wake(): void {
    this.#ended.notify();
  }
}
