import { FILE_OPERATIONS } from '../../nfs4/wire/file-operations.js';
import type { DeviceError } from '../../nfs4/wire/layout-operations.js';
import { Status } from '../../nfs4/wire/status.js';
import type { Stateid } from '../../nfs4/wire/types.js';
import type { LayoutFile, StorageWrite } from '../../pnfs/driver.js';
import type { Range } from '../../support/range.js';
import * as xdr from '../../xdr/index.js';
import { NO_ANSWER } from '../data-servers/errors.js';
import { Failures } from '../data-servers/failures.js';
import type { Copy } from './copy.js';
import * as wire from './wire.js';

/** Between LAYOUTSTATS, where the layout gives no hint, and at most. */
const DEFAULT_INTERVAL_SECONDS = 60;
const LONGEST_INTERVAL_SECONDS = 86_400;

/** Statistics go out for this many data files of a layout, the busiest, so that a report fits in any request. */
const MAX_STATISTICS = 16;

type Usage = NonNullable<ReturnType<Copy['report']>>;

/** Stripes are sparse, so a data file's offsets are the file's. */
export function reportUnanswered(writes: readonly StorageWrite[], stateid: Stateid): Buffer {
  const silence = { status: Status[NO_ANSWER], operation: FILE_OPERATIONS.write.number };
  const errors = writes.map(({ deviceId, offset, length }) => ({
    offset,
    length,
    stateid,
    errors: [{ deviceId, ...silence }],
  }));
  return xdr.encode(wire.layoutReturn, { errors, statistics: [] });
}

/** What the MDS is told of one layout: errors and statistics (RFC 8435, sections 9 to 11). */
export class Reports {
  readonly failures: Failures;
  #timer: NodeJS.Timeout | undefined;
  #sending: Promise<void> = Promise.resolve();
  #sendsStatistics = true;

  constructor(
    private readonly file: LayoutFile,
    private readonly copies: () => readonly Copy[],
  ) {
    this.failures = new Failures({ reportErrors: (range, errors) => this.#reportErrors(range, errors) });
  }

  /** Each I/O is followed by a LAYOUTSTATS within the interval, and an idle layout sends none. */
  noteActivity(hintSeconds: number): void {
    if (this.#timer !== undefined || !this.#sendsStatistics) return;
    const seconds = Math.min(hintSeconds || DEFAULT_INTERVAL_SECONDS, LONGEST_INTERVAL_SECONDS);
    this.#timer = setTimeout(() => {
      this.#sending = this.#sending.then(() => this.#sendStatistics());
    }, seconds * 1000).unref();
  }

  /** The body of the LAYOUTRETURN. It repeats what LAYOUTERROR said, or the MDS would take that as mended (8.2.3). */
  async finish(): Promise<Buffer> {
    this.#sendsStatistics = false;
    clearTimeout(this.#timer);
    await this.#sending;
    const failures = (await this.failures.finish()).slice(0, wire.MAX_REPORTS);
    const { stateid } = this.file;
    return xdr.encode(wire.layoutReturn, {
      errors: failures.map(({ start, end, error }) => ({
        offset: start,
        length: end - start,
        stateid,
        errors: [error],
      })),
      statistics: this.#busiest().map((usage) => ({ ...usage, stateid })),
    });
  }

  /** Without LAYOUTERROR, only a return tells the MDS of a dead mirror that another has stood in for. */
  async #reportErrors(range: Range, errors: readonly DeviceError[]): Promise<boolean> {
    const isTaken = await this.file.reportErrors(range, errors);
    if (!isTaken && errors.some(({ status }) => status === Status[NO_ANSWER])) this.file.returnSoon();
    return isTaken;
  }

  async #sendStatistics(): Promise<void> {
    this.#timer = undefined;
    for (const { update, ...usage } of this.#busiest()) {
      if (!this.#sendsStatistics) return;
      const isTaken = await this.file.reportStatistics({ ...usage, body: xdr.encode(wire.layoutUpdate, update) });
      if (!isTaken) this.#sendsStatistics = false;
    }
  }

  #busiest(): Usage[] {
    const bytesOf = ({ read, written }: Usage): number => read.bytes + written.bytes;
    const usages = this.copies().flatMap((copy) => copy.report() ?? []);
    return usages.sort((a, b) => bytesOf(b) - bytesOf(a)).slice(0, MAX_STATISTICS);
  }
}
