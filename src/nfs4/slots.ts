/**
 * A session's slots (RFC 5661, section 2.10.6.1). Callers queue in order, urgent ones first. The table shrinks and
 * grows as the server's replies say.
 */
import { Condition } from '../support/async.js';

export const MAX_SLOTS = 64;

export interface Slot {
  readonly id: number;
  /** Of the request that is in it, or of the next one. */
  sequenceId: number;
  isBusy: boolean;
  /** How many requests have left with this `sequenceId` and got no answer. The server may yet run one. */
  unanswered: number;
}

const newSlot = (id: number): Slot => ({ id, sequenceId: 1, isBusy: false, unanswered: 0 });

export class SlotTable {
  readonly #slots: Slot[];
  readonly #urgent: ((slot: Slot | undefined) => void)[] = [];
  readonly #ordinary: ((slot: Slot | undefined) => void)[] = [];
  readonly #released = new Condition();
  #usable: number;
  readonly #granted: number;
  #mayGrow = true;
  #growths = 0;
  #busy = 0;
  #isClosed = false;

  constructor(count: number) {
    this.#slots = Array.from({ length: count }, (_, id) => newSlot(id));
    this.#usable = this.#granted = count;
  }

  /** How often `usable` has grown. */
  get growths(): number {
    return this.#growths;
  }

  get usable(): number {
    return this.#usable;
  }

  get highestBusy(): number {
    let id = -1;
    for (let seen = 0; seen < this.#busy && id < this.#slots.length - 1; ) if (this.#slots[++id]?.isBusy) seen++;
    return id;
  }

  /** Gives one only if nobody has to wait. */
  tryAcquire(isUrgent: boolean): Slot | undefined {
    const limit = this.#limitFor(isUrgent);
    const isFree = !this.#isClosed && this.#urgent.length + this.#ordinary.length === 0 && this.#busy < limit;
    return isFree ? this.#take(limit) : undefined;
  }

  /** Gives undefined once the table is closed. */
  acquire(isUrgent: boolean): Promise<Slot | undefined> {
    return new Promise((resolve) => {
      (isUrgent ? this.#urgent : this.#ordinary).push(resolve);
      this.#admit();
    });
  }

  release(slot: Slot): void {
    slot.isBusy = false;
    this.#busy--;
    this.#admit();
    this.#released.notify();
  }

  /** Follows the server's wish for fewer slots, or for more. */
  limitTo(highestSlot: number): void {
    const usable = Math.min(highestSlot + 1, this.#mayGrow ? MAX_SLOTS : this.#granted);
    while (this.#slots.length < usable) this.#slots.push(newSlot(this.#slots.length));
    if (usable > this.#usable) this.#growths++;
    this.#usable = usable;
  }

  /** Takes in a reply. The server has dropped the slots above `highestSlot`: if they come back, they start afresh. */
  follow(highestSlot: number, targetHighestSlot: number): void {
    for (let id = highestSlot + 1; id < this.#slots.length; id++) {
      const slot = this.#slots[id];
      if (slot?.isBusy === false) slot.sequenceId = 1;
    }
    this.limitTo(Math.min(highestSlot, targetHighestSlot));
  }

  /** The server does not have this slot. If only its replies had promised it, they are not believed again. */
  lose(slot: Slot): void {
    Object.assign(slot, { sequenceId: 1, unanswered: 0 });
    this.#mayGrow &&= slot.id < this.#granted;
    this.limitTo(Math.min(slot.id, this.#usable) - 1);
  }

  isAwaiting(id: number, sequenceId: number): boolean {
    const slot = this.#slots[id];
    return slot?.isBusy === true && slot.sequenceId === sequenceId;
  }

  /** Turns away those who wait, and resolves when the requests under way have ended. */
  async close(): Promise<void> {
    this.#isClosed = true;
    this.#admit();
    while (this.#busy > 0) await this.#released.wait();
  }

  /** The server may hold every ordinary request until a layout or delegation comes back, so one slot is kept for that. */
  #limitFor(isUrgent: boolean): number {
    return isUrgent ? this.#usable : Math.max(1, this.#usable - 1);
  }

  #admit(): void {
    this.#admitFrom(this.#urgent, this.#limitFor(true));
    this.#admitFrom(this.#ordinary, this.#limitFor(false));
  }

  #admitFrom(queue: ((slot: Slot | undefined) => void)[], limit: number): void {
    if (this.#isClosed) for (const refuse of queue.splice(0)) refuse(undefined);
    while (queue.length > 0 && this.#busy < limit) queue.shift()?.(this.#take(limit));
  }

  #take(limit: number): Slot {
    // Linux's server, since 6.14, gives more slots only to a client that uses its highest. So the last call to fit does.
    const highest = this.#busy === limit - 1 ? this.#slots[this.#usable - 1] : undefined;
    const slot = highest?.isBusy === false ? highest : (this.#slots.find(({ isBusy }) => !isBusy) as Slot);
    slot.isBusy = true;
    this.#busy++;
    return slot;
  }
}
