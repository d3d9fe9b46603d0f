import { Semaphore } from '../../support/async.js';
import { now } from '../../support/clock.js';
import { MiB } from '../../support/range.js';
import { fastestCode, type ParityCode } from './parity.js';

const SCRATCH_BYTES = 64 * MiB;
const OUTAGE_MS = 30_000;

/** What all the layouts of one driver share. */
export class StripingEngine {
  /** Memory for parity and for the rest of partial stripes. */
  readonly scratch = new Semaphore(SCRATCH_BYTES);
  readonly #outageEndByDevice = new Map<string, number>();
  #code: ParityCode | undefined;

  constructor(code?: ParityCode) {
    this.#code = code;
  }

  /** Chosen at first use, so that a mount without parity never loads ISA-L. */
  get code(): ParityCode {
    this.#code ??= fastestCode();
    return this.#code;
  }

  /** Whether the device failed a moment ago. Reads avoid it if they can, so that not every file waits for it anew. */
  isSuspect(deviceId: Buffer): boolean {
    if (this.#outageEndByDevice.size === 0) return false;
    for (const [device, end] of this.#outageEndByDevice) if (end <= now()) this.#outageEndByDevice.delete(device);
    return this.#outageEndByDevice.has(deviceId.toString('hex'));
  }

  /** False if this is no news. */
  suspect(deviceId: Buffer): boolean {
    if (this.isSuspect(deviceId)) return false;
    this.#outageEndByDevice.set(deviceId.toString('hex'), now() + OUTAGE_MS);
    return true;
  }
}
