import { FILE_OPERATIONS } from '../../nfs4/wire/file-operations.js';
import type { DeviceError } from '../../nfs4/wire/layout-operations.js';
import { Status } from '../../nfs4/wire/status.js';
import { DirectIoError, type LayoutFile } from '../../pnfs/driver.js';
import { messageOf } from '../../support/errors.js';
import type { Range } from '../../support/range.js';
import type { DataFile } from './data-file.js';
import { DataServerError, type IoOperation, UnusableDevice } from './errors.js';
import type { StripePiece } from './pieces.js';
import type { HeldSegment } from './segments.js';

export interface Failure extends Range {
  readonly error: DeviceError;
}

/** The failures of one layout's data servers. The MDS hears of each kind at once, if it has LAYOUTERROR. */
export class Failures {
  readonly #failuresByKind = new Map<string, Failure>();
  readonly #reports: Promise<unknown>[] = [];

  constructor(private readonly file: Pick<LayoutFile, 'reportErrors'>) {}

  /** Notes `error` if it is a data server's. Failures of one kind are kept as one, over all their ranges. */
  note(deviceId: Buffer, operation: IoOperation, range: Range, error: unknown): void {
    if (!(error instanceof DataServerError) || error instanceof UnusableDevice) return;
    const kind = `${deviceId.toString('hex')} ${operation} ${error.status}`;
    const earlier = this.#failuresByKind.get(kind);
    const failure = {
      start: Math.min(range.start, earlier?.start ?? Infinity),
      end: Math.max(range.end, earlier?.end ?? 0),
      error: { deviceId, status: Status[error.status], operation: FILE_OPERATIONS[operation].number },
    };
    this.#failuresByKind.set(kind, failure);
    if (earlier === undefined) this.#reports.push(this.file.reportErrors(range, [failure.error]));
  }

  /** Runs `work`, and notes its failure on the way out. */
  async watch(deviceId: Buffer, operation: IoOperation, range: Range, work: Promise<void>): Promise<void> {
    try {
      await work;
    } catch (error) {
      this.note(deviceId, operation, range, error);
      throw error;
    }
  }

  /** Waits for the reports under way, and gives every failure: those of reads, which endanger no data, last. */
  async finish(): Promise<Failure[]> {
    await Promise.all(this.#reports);
    const isRead = ({ error }: Failure): number => Number(error.operation === FILE_OPERATIONS.read.number);
    return [...this.#failuresByKind.values()].sort((a, b) => isRead(a) - isRead(b));
  }

  /** Starts to connect to every server, and waits for the first. With none in reach, another type may do better. */
  async reachAny(files: readonly DataFile[], segment: HeldSegment): Promise<void> {
    const attempts = files.map(({ server, options }) => server.reach(options.deviceId));
    try {
      await Promise.any(attempts);
    } catch (all) {
      const { errors } = all as AggregateError;
      for (const [index, { options }] of files.entries())
        this.note(options.deviceId, segment.iomode, segment, errors[index]);
      const { forgetDevice } = errors[0] as DirectIoError;
      throw new DirectIoError('unreachable', messageOf(errors[0]), { forgetDevice });
    }
  }
}

export const rangeOf = ({ fileOffset, bytes }: StripePiece): Range => ({
  start: fileOffset,
  end: fileOffset + bytes.length,
});
