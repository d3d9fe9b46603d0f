/** One timer for many time limits, of which few are ever reached. Setting a timer for each would cost more than a small read. */
export class Alarm {
  #timer: NodeJS.Timeout | undefined;
  #ringsAt = Infinity;

  /** `ring` may come early, and must ask again for the limits that are left. */
  constructor(private readonly ring: () => void) {}

  /** `time` is on the clock of `performance.now`. */
  ringBy(time: number): void {
    if (time >= this.#ringsAt) return;
    this.stop();
    this.#ringsAt = time;
    this.#timer = setTimeout(
      () => {
        this.stop();
        this.ring();
      },
      Math.max(1, Math.ceil(time - performance.now())),
    );
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#ringsAt = Infinity;
  }
}
