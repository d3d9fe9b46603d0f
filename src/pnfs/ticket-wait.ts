/**
 * Holds one file's unsaved writes while their writer has no Kerberos ticket, so that the wait costs other users nothing.
 *
 * The writes move out of the memory that all writers share, and the file takes no more until one has been sent.
 */
import { Condition, type Semaphore, sleep } from '../support/async.js';
import type { UnsafeWrite } from './unsafe-write.js';

const SLOW_MS = 1000;

export class TicketWait {
  readonly #setAside = new Set<UnsafeWrite>();
  readonly #ended = new Condition();
  readonly #onlookers = new Set<() => void>();
  #pause: Promise<void> | undefined;
  #isOn = false;

  /** What does not fit in `aside` stays in `shared`. */
  constructor(
    private readonly shared: Semaphore,
    private readonly aside: Semaphore,
  ) {}

  get isOn(): boolean {
    return this.#isOn;
  }

  ended(): Promise<void> {
    return this.#ended.wait();
  }

  /** Waits for `work`, or until a wait for a ticket begins. */
  unlessBegun(work: Promise<void>): Promise<void> {
    return new Promise((resolve) => {
      this.#onlookers.add(resolve);
      void work.then(() => this.#onlookers.delete(resolve) && resolve());
    });
  }

  /** While a ticket is looked for. A KDC that is slow to answer counts as a ticket that is missing. */
  async during(look: Promise<unknown>, writes: Iterable<UnsafeWrite>): Promise<void> {
    const timer = setTimeout(() => this.#begin(writes), SLOW_MS);
    await look.finally(() => clearTimeout(timer));
  }

  /** After a look has failed. All of the file's writes wake together, and so share the next. */
  pause(writes: Iterable<UnsafeWrite>, ms: number): Promise<void> {
    this.#begin(writes);
    this.#pause ??= sleep(ms).then(() => {
      this.#pause = undefined;
    });
    return this.#pause;
  }

  end(): void {
    if (!this.#isOn) return;
    this.#isOn = false;
    this.#ended.notify();
  }

  /** Frees the memory of a write that is safe or has been dropped. */
  release(write: UnsafeWrite): void {
    (this.#setAside.delete(write) ? this.aside : this.shared).release(write.weight);
  }

  #begin(writes: Iterable<UnsafeWrite>): void {
    this.#isOn = true;
    for (const write of writes) {
      if (this.#setAside.has(write) || !this.aside.tryAcquire(write.weight)) continue;
      this.#setAside.add(write);
      this.shared.release(write.weight);
    }
    for (const resume of this.#onlookers) resume();
    this.#onlookers.clear();
  }
}
