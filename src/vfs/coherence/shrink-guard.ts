/**
 * Holds invalidations back while the kernel fetches the size of a file that another client has shortened.
 *
 * Only a reply can lower the kernel's size, and an invalidation makes it ignore the replies that are on their way. So
 * whoever has just opened or locked the file is a guest, and nothing is invalidated while there are guests. A guest
 * leaves with its next request other than GETATTR, which shows that the kernel is done with the answer to that. Once a
 * guest has asked and left, the kernel has the size and the guard stands down.
 *
 * An empty answer to a READ past the end is held back too: the kernel takes that READ's offset for the size, and then
 * ignores the replies on their way just the same.
 */
import { Condition } from '../../support/async.js';

/** A descriptor. */
export interface Guest {
  /** Calls back once, at the next request through the descriptor that is not a GETATTR. */
  onNextRequest(callback: () => void): void;
}

/** A guest may make no further request for as long as it likes, and must not hold others up. */
const LONGEST_STAY_MS = 500;

export class ShrinkGuard {
  #isArmed = false;
  /** Whether each has asked for the size since the file last shrank. */
  readonly #hasAskedByGuest = new Map<Guest, boolean>();
  readonly #left = new Condition();

  get isArmed(): boolean {
    return this.#isArmed;
  }

  get hasGuests(): boolean {
    return this.#hasAskedByGuest.size > 0;
  }

  arm(): void {
    this.#isArmed = true;
    for (const guest of this.#hasAskedByGuest.keys()) this.#hasAskedByGuest.set(guest, false);
  }

  admit(guest: Guest): void {
    if (!this.#isArmed || this.#hasAskedByGuest.has(guest)) return;
    this.#hasAskedByGuest.set(guest, false);
    let hasLeft = false;
    const leave = (): void => {
      if (hasLeft) return;
      hasLeft = true;
      clearTimeout(timer);
      if (this.#hasAskedByGuest.get(guest)) this.#isArmed = false;
      this.#hasAskedByGuest.delete(guest);
      this.#left.notify();
    };
    const timer = setTimeout(leave, LONGEST_STAY_MS);
    guest.onNextRequest(leave);
  }

  /** fstat(2) and lookups name no descriptor, and count for every guest. */
  noteAsked(asker: Guest | undefined): void {
    for (const guest of this.#hasAskedByGuest.keys())
      if (asker === undefined || asker === guest) this.#hasAskedByGuest.set(guest, true);
  }

  /** Resolves when the next guest leaves. */
  departure(): Promise<void> {
    return this.#left.wait();
  }
}
