export { setTimeout as sleep } from 'node:timers/promises';

export interface Deferred<T> {
  readonly promise: Promise<T>;
  resolve(value: T): void;
  reject(error: unknown): void;
}

export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((onValue, onError) => {
    resolve = onValue;
    reject = onError;
  });
  return { promise, resolve, reject };
}

/** For `.catch(ignore)`, where the failure is of no consequence or is reported elsewhere. */
export const ignore = (): void => {};

/** Like Promise.all, but fails only when every task has ended, so that none still uses a shared buffer. */
export async function allEnded<T>(tasks: readonly Promise<T>[]): Promise<T[]> {
  return (await Promise.allSettled(tasks)).map((outcome) => {
    if (outcome.status === 'rejected') throw outcome.reason;
    return outcome.value;
  });
}

/** Stops waiting for `work`, which itself goes on, after `ms`. */
export async function within<T>(ms: number, work: Promise<T>, timedOut: () => Error): Promise<T> {
  if (ms === Infinity) return work;
  const limit = deferred<never>();
  const timer = setTimeout(() => limit.reject(timedOut()), Math.max(0, ms));
  try {
    return await Promise.race([work, limit.promise]);
  } finally {
    clearTimeout(timer);
  }
}

/** Waits for `work` for at most `ms`, and gives whether it has ended. It fails if `work` does meanwhile. */
export function endsWithin(ms: number, work: Promise<unknown>): Promise<boolean> {
  const late = new Error();
  return within(ms, work, () => late).then(
    () => true,
    (error: unknown) => (error === late ? false : Promise.reject(error)),
  );
}

/** The pause before try number `attempt` (from 0): doubling, capped, and jittered so that clients do not move in step. */
export function backoffMs(attempt: number, firstMs: number, longestMs: number): number {
  return Math.min(longestMs, firstMs * 2 ** attempt) * (0.75 + Math.random() / 4);
}

/** A condition variable: `while (!ready()) await changed.wait()`. */
export class Condition {
  #next: Deferred<void> | undefined;

  wait(): Promise<void> {
    this.#next ??= deferred();
    return this.#next.promise;
  }

  notify(): void {
    this.#next?.resolve();
    this.#next = undefined;
  }
}

/** Shares out a fixed amount (bytes, slots), first come first served. */
export class Semaphore {
  #used = 0;
  readonly #waiters: { amount: number; admit: () => void }[] = [];

  constructor(readonly capacity: number) {}

  get used(): number {
    return this.#used;
  }

  get waiting(): number {
    return this.#waiters.length;
  }

  tryAcquire(amount = 1): boolean {
    if (this.#waiters.length > 0 || !this.#fits(amount)) return false;
    this.#used += amount;
    return true;
  }

  acquire(amount = 1): Promise<void> {
    if (this.tryAcquire(amount)) return Promise.resolve();
    return new Promise((admit) => this.#waiters.push({ amount, admit }));
  }

  release(amount = 1): void {
    this.#used -= amount;
    for (let next = this.#waiters[0]; next !== undefined && this.#fits(next.amount); next = this.#waiters[0]) {
      this.#waiters.shift();
      this.#used += next.amount;
      next.admit();
    }
  }

  async run<T>(work: () => Promise<T>, amount = 1): Promise<T> {
    await this.acquire(amount);
    try {
      return await work();
    } finally {
      this.release(amount);
    }
  }

  /** More than the whole capacity is granted when nothing else is out, rather than never. */
  #fits(amount: number): boolean {
    return this.#used === 0 || this.#used + amount <= this.capacity;
  }
}

export class Mutex extends Semaphore {
  constructor() {
    super(1);
  }
}
