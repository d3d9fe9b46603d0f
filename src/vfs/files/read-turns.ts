/**
 * Bounds the memory of large reads that were not made ahead. The kernel sends up to 64 at once, and most would only hold a
 * slab while they queue for a server.
 *
 * A read for a silent server, or of a user who waits for a ticket, must not hold up the others. So the bound gives way
 * when no read ends, and one that takes long ceases to count.
 */

/** Without an end in this time, all who wait go ahead. */
const PERIOD_MS = 200;
const PERIODS_THAT_COUNT = 10;

interface Turn {
  periods: number;
}

export class ReadTurns {
  readonly #counted = new Set<Turn>();
  readonly #waiting: ((end: () => void) => void)[] = [];
  #hasOneEnded = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly capacity: number) {}

  /** Gives the function that ends the turn. */
  take(): Promise<() => void> {
    return new Promise((start) => {
      this.#waiting.push(start);
      this.#admit();
    });
  }

  /** The same, if a turn is free. Then nobody waits. */
  tryTake(): (() => void) | undefined {
    return this.#counted.size < this.capacity ? this.#begin() : undefined;
  }

  #begin(): () => void {
    const turn = { periods: 0 };
    this.#counted.add(turn);
    return () => {
      this.#hasOneEnded = true;
      this.#counted.delete(turn);
      this.#admit();
    };
  }

  #admit(): void {
    for (const start of this.#waiting.splice(0, this.capacity - this.#counted.size)) start(this.#begin());
    if (this.#waiting.length > 0) this.#timer ??= setTimeout(() => this.#review(), PERIOD_MS);
  }

  #review(): void {
    const isStuck = !this.#hasOneEnded;
    this.#timer = undefined;
    this.#hasOneEnded = false;
    for (const turn of this.#counted) if (isStuck || ++turn.periods >= PERIODS_THAT_COUNT) this.#counted.delete(turn);
    if (isStuck) for (const start of this.#waiting.splice(0)) start(() => {});
    this.#admit();
  }
}
