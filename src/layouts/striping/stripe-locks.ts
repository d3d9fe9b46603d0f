import { Mutex } from '../../support/async.js';

/** Serialises the work on each stripe of one file. Only a stripe that is in use has an entry. */
export class StripeLocks {
  readonly #lockByStart = new Map<number, Mutex>();

  async run<T>(stripeStart: number, work: () => Promise<T>): Promise<T> {
    const lock = this.#lockByStart.get(stripeStart) ?? new Mutex();
    this.#lockByStart.set(stripeStart, lock);
    try {
      return await lock.run(work);
    } finally {
      if (lock.used === 0 && this.#lockByStart.get(stripeStart) === lock) this.#lockByStart.delete(stripeStart);
    }
  }
}
