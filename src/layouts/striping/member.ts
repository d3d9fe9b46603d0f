import { Nfs4Error } from '../../nfs4/errors.js';
import { DirectIoError } from '../../pnfs/driver.js';
import { allEnded, Mutex } from '../../support/async.js';
import { messageOf } from '../../support/errors.js';
import { overlaps, type Range, RangeSet } from '../../support/range.js';
import { type Component, ComponentError } from './component.js';
import type { ComponentFault, FailedIo } from './wire.js';

/** A component, as one segment names it, with what the whole layout knows of it. */
export interface Member<C extends Component = Component> {
  readonly component: C;
  readonly state: ComponentState<C>;
}

/** These say nothing against the device: a fresh layout should do. */
const STALE_FAULTS: readonly ComponentFault[] = ['badCredential', 'noAccess', 'neverSent'];

const faultOf = (error: unknown): ComponentFault => (error instanceof ComponentError ? error.code : 'io');

/** The MDS would not say where the device is. The device itself may be sound. */
export const isUndescribed = (error: unknown): error is DirectIoError =>
  error instanceof DirectIoError && error.cause instanceof Nfs4Error && error.cause.operation === 'getDeviceInfo';

/** What has happened to one component while the layout was held. */
export class ComponentState<C extends Component = Component> {
  name: string;
  /** Once set, the component is neither read nor written again: it may lack a write that its stripe has. */
  failure: DirectIoError | undefined;
  #unflushed = new RangeSet();
  #untoldLoss: DirectIoError | undefined;
  readonly #flushing = new Mutex();
  readonly #writers = new Set<C>();
  readonly #failedByIsWrite = new Map<boolean, { fault: ComponentFault; ranges: RangeSet }>();

  constructor(
    readonly component: C,
    readonly onFailure: (failure: DirectIoError) => void,
  ) {
    this.name = `device ${component.deviceId.toString('hex')}`;
  }

  get hasFailedWrite(): boolean {
    return this.#failedByIsWrite.has(true);
  }

  /** Notes a failure for the MDS, and gives the error for the core. */
  fail(error: unknown, range: Range, isWrite: boolean): DirectIoError {
    // A write is reported even so, since the rest of its stripe may have been written.
    if (!isWrite && isUndescribed(error)) {
      this.failure ??= error;
      return error;
    }
    const fault = faultOf(error);
    const failed = this.#failedByIsWrite.get(isWrite) ?? { fault, ranges: new RangeSet() };
    // "Never sent" is a promise about the whole report, so any other fault replaces it.
    if (failed.fault === 'neverSent') failed.fault = fault;
    failed.ranges.add(range);
    this.#failedByIsWrite.set(isWrite, failed);

    const isStale = STALE_FAULTS.includes(fault) || (error instanceof DirectIoError && error.code === 'stale');
    // A signature fails too when the device id has come to mean another device (rfc5664bis, section 4).
    const doubtsAddress = fault === 'unreachable' || fault === 'badCredential';
    const failure = new DirectIoError(isStale ? 'stale' : 'failed', messageOf(error), {
      cause: error,
      forgetDevice: doubtsAddress ? this.component.deviceId : undefined,
    });
    if (this.failure === undefined) this.onFailure(failure);
    this.failure ??= failure;
    return failure;
  }

  /** `writer` is the component of a write segment, whose credential can flush. */
  noteWritten(writer: C, range: Range): void {
    this.#writers.add(writer);
    this.#unflushed.add(range);
  }

  /** For a commit, which also learns here of what `confirm` could not make stable. */
  flush(): Promise<void> {
    return this.#flushing.run(async () => {
      await this.#flushWrites();
      const loss = this.#untoldLoss;
      this.#untoldLoss = undefined;
      if (loss !== undefined) throw loss;
    });
  }

  /** Fails unless the component still holds what was written to `range`. Only a flush tells of a restart. */
  confirm(range: Range): Promise<void> {
    return this.#flushing.run(async () => {
      if (this.#unflushed.ranges.some((written) => overlaps(written, range))) await this.#flushWrites();
      if (this.hasFailedWrite) throw this.failure;
    });
  }

  /** Writes that cannot be made stable have failed: their stripes may be torn although each of them succeeded. */
  async #flushWrites(): Promise<void> {
    const { ranges } = this.#unflushed;
    if (ranges.length === 0) return;
    this.#unflushed = new RangeSet();
    const writers = [...this.#writers];
    this.#writers.clear();
    try {
      await allEnded(writers.map((writer) => writer.flush()));
    } catch (error) {
      [this.#untoldLoss] = ranges.map((range) => this.fail(error, range, true));
    }
  }

  /** Covers every failed I/O. Past `maxRanges` of a kind, one range spans them all. */
  report(maxRanges: number): FailedIo[] {
    return [...this.#failedByIsWrite].flatMap(
      ([
        isWrite,
        {
          fault,
          ranges: { ranges },
        },
      ]) => {
        const span = { start: ranges[0]?.start ?? 0, end: ranges.at(-1)?.end ?? 0 };
        const listed = ranges.length === 0 || ranges.length > maxRanges ? [span] : ranges;
        return listed.map(({ start, end }) => ({ offset: start, length: end - start, isWrite, fault }));
      },
    );
  }
}
