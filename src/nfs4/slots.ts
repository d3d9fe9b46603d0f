import { Condition } from '../support/async.js';

export interface Slot {
  readonly id: number;
  /** Of the request that is in it, or of the next one. */
  sequenceId: number;
  isBusy: boolean;
  /** Its last request was given up, so the server may or may not have counted `sequenceId`. */
  isInDoubt: boolean;
}

/** A session's slots (RFC 5661, section 2.10.6.1). Callers queue in order, urgent ones first. */
export class SlotTable {
  readonly #slots: Slot[];
  readonly #urgent: ((slot: Slot | undefined) => void)[] = [];
  readonly #ordinary: ((slot: Slot | undefined) => void)[] = [];
  readonly #released = new Condition();
  #usable: number;
  #busy = 0;
  #isClosed = false;

  constructor(count: number) {
    this.#slots = Array.from({ length: count }, (_, id) => ({ id, sequenceId: 1, isBusy: false, isInDoubt: false }));
    this.#usable = count;
  }

  get usable(): number {
    return this.#usable;
  }

  get highestBusy(): number {
    return this.#slots.findLastIndex((slot) => slot.isBusy);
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

  /** Follows the server's wish for fewer slots, or for more again. */
  limitTo(highestSlot: number): void {
    this.#usable = Math.min(highestSlot + 1, this.#slots.length);
  }

  /** The server has dropped the slots above this one: if they come back, they start afresh. */
  forgetAbove(highestSlot: number): void {
    for (let id = highestSlot + 1; id < this.#slots.length; id++) {
      const slot = this.#slots[id];
      if (slot?.isBusy === false) Object.assign(slot, { sequenceId: 1, isInDoubt: false });
    }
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

  #admit(): void {
    // The server may hold every ordinary request until a layout or delegation comes back, so one slot is kept for that.
    this.#admitFrom(this.#urgent, this.#usable);
    this.#admitFrom(this.#ordinary, Math.max(1, this.#usable - 1));
  }

  #admitFrom(queue: ((slot: Slot | undefined) => void)[], limit: number): void {
    if (this.#isClosed) for (const refuse of queue.splice(0)) refuse(undefined);
    while (queue.length > 0 && this.#busy < limit) {
      const slot = this.#slots.find(({ isBusy }) => !isBusy) as Slot;
      slot.isBusy = true;
      this.#busy++;
      queue.shift()?.(slot);
    }
  }
}
