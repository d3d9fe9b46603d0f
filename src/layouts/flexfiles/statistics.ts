import type { Time } from '../../nfs4/wire/types.js';
import { now } from '../../support/clock.js';
import type { RequestObserver } from '../data-servers/data-file.js';
import type { Latency } from './wire.js';

function durationOf(ms: number): Time {
  return { seconds: BigInt(Math.floor(ms / 1000)), nanoseconds: Math.floor((ms % 1000) * 1e6) };
}

/** The counters of one direction (RFC 8435, section 9.2.1). They are never reset. */
class Tally {
  readonly #counts = {
    operationsRequested: 0,
    bytesRequested: 0,
    operationsCompleted: 0,
    bytesCompleted: 0,
    bytesNotDelivered: 0,
  };
  #busyMs = 0;
  #completionMs = 0;
  #running = 0;
  #busyCountedAt = 0;

  get latency(): Latency {
    this.#countBusyTime();
    return { ...this.#counts, busyTime: durationOf(this.#busyMs), completionTime: durationOf(this.#completionMs) };
  }

  start(bytes: number): ReturnType<RequestObserver> {
    const counts = this.#counts;
    const startedAt = this.#countBusyTime();
    this.#running++;
    counts.operationsRequested++;
    counts.bytesRequested += bytes;
    return (bytesDone) => {
      this.#completionMs += this.#countBusyTime() - startedAt;
      this.#running--;
      counts.operationsCompleted++;
      if (bytesDone === undefined) counts.bytesNotDelivered += bytes;
      else counts.bytesCompleted += bytesDone;
    };
  }

  #countBusyTime(): number {
    const time = now();
    if (this.#running > 0) this.#busyMs += time - this.#busyCountedAt;
    this.#busyCountedAt = time;
    return time;
  }
}

/** What one layout has asked of one data file. COMMIT counts as writing. */
export class Statistics {
  readonly read = new Tally();
  readonly write = new Tally();
  #firstRequestAt: number | undefined;

  get isEmpty(): boolean {
    return this.#firstRequestAt === undefined;
  }

  get duration(): Time {
    const time = now();
    return durationOf(time - (this.#firstRequestAt ?? time));
  }

  readonly observe: RequestObserver = (operation, bytes) => {
    this.#firstRequestAt ??= now();
    return (operation === 'read' ? this.read : this.write).start(bytes);
  };
}
