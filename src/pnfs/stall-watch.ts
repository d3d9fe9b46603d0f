import { now } from '../support/clock.js';

const TICK_MS = 200;

/** Linux's server drops a layout within 2 s of a recall that gets no answer, and fences nobody. */
const STALL_MS = 1000;

/** Notices when this process has not run for a while (SIGSTOP, a suspend, swapping), and so may have missed a recall. */
export class StallWatch {
  #stalls = 0;
  #lastTick = 0;
  #timer: NodeJS.Timeout | undefined;

  /** Right even if it is the first thing to run after the stall. */
  get stalls(): number {
    if (this.#timer !== undefined && now() - this.#lastTick > STALL_MS) {
      this.#stalls++;
      this.#lastTick = now();
    }
    return this.#stalls;
  }

  start(): void {
    if (this.#timer !== undefined) return;
    this.#lastTick = now();
    this.#timer = setInterval(() => {
      void this.stalls;
      this.#lastTick = now();
    }, TICK_MS).unref();
  }

  stop(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}
