/** Moves one file's data through the MDS. */
import type { CallOptions } from '../nfs4/client.js';
import type { IoRight } from '../nfs4/io-right.js';
import type { Attributes } from '../nfs4/wire/attributes.js';
import { op } from '../nfs4/wire/compound.js';
import { RpcError } from '../rpc/errors.js';
import { allEnded, Mutex } from '../support/async.js';
import { ErrnoError } from '../support/errors.js';
import { KiB } from '../support/range.js';
import type { Core } from './core.js';
import type { Iomode } from './driver.js';
import { STAT_AFTERWARDS, WHOLE_FILE_COMMIT } from './file-requests.js';
import type { FileHost } from './host.js';
import { Activity, type Transfer } from './path.js';

/** What the smallest request counts as in the window, which thereby bounds their number too. */
const LEAST_WEIGHT = 384 * KiB;

/** A limit below this is taken for a mistake of the server's. */
const LEAST_IO = 512;

/** A READ may come short for any reason (RFC 5661, section 18.22.4), such as a hole that is punched under it. */
const MAX_EMPTY_READS = 3;

/** What the user and the file system allow in one READ or WRITE, to whichever server. */
export function ioLimit({ rsize, wsize }: Core, { fileSystem }: FileHost, iomode: Iomode): number {
  const [wanted, offered] = iomode === 'read' ? [rsize, fileSystem.maxRead] : [wsize, fileSystem.maxWrite];
  return Math.max(LEAST_IO, Math.min(wanted ?? Infinity, offered || Infinity));
}

interface WriteManner {
  readonly isStable: boolean;
  /** Only where no other write is under way, whose effect the attributes might miss. */
  readonly withStat: boolean;
}

interface Uncommitted {
  right: IoRight;
  end: number;
  /** Of the unstable writes. More than one means that the server has restarted. */
  readonly verifiers: Set<bigint>;
}

/** READ, WRITE and COMMIT of one file at the MDS. */
export class MdsPath {
  readonly writes = new Activity();
  readonly #committing = new Mutex();
  #uncommitted: Uncommitted | undefined;

  constructor(
    private readonly core: Core,
    private readonly host: FileHost,
    private readonly onLoss: () => void,
  ) {}

  /** Gives the number of bytes before the end of the file. */
  read({ right, offset, bytes }: Transfer): Promise<number> {
    const limit = this.limit('read');
    if (bytes.length <= limit) return this.#readPart(right, offset, bytes);
    const parts = split(bytes, limit);
    return allEnded(parts.map(({ at, part }) => this.#readPart(right, offset + at, part))).then((lengths) => {
      const short = parts.findIndex(({ part }, index) => lengths[index] !== part.length);
      return short < 0 ? bytes.length : (parts[short]?.at ?? 0) + (lengths[short] ?? 0);
    });
  }

  async write({ right, offset, bytes, isLast, mustBeStable }: Transfer): Promise<void> {
    const parts = split(bytes, this.limit('write'));
    const isOnly = isLast === true && parts.length === 1;
    const manner = { isStable: isOnly || mustBeStable?.() === true, withStat: isOnly };
    this.writes.enter();
    try {
      await allEnded(parts.map(({ at, part }) => this.#writePart(right, offset + at, part, manner)));
    } finally {
      this.writes.leave();
    }
  }

  /** Makes safe the writes that have finished, or reports their loss (RFC 5661, section 18.3.4). */
  commit(): Promise<void> {
    return this.#committing.run(async () => {
      const batch = this.#uncommitted;
      if (batch === undefined) return;
      this.#uncommitted = undefined;
      const file = op.putFh(this.host.fileHandle);
      const options = { credential: batch.right.credential };
      if (batch.verifiers.size === 0) {
        // The writes were stable, so they are safe whatever becomes of this call.
        const [, attributes] = await this.core.mds.call([file, STAT_AFTERWARDS], options).catch(() => []);
        this.host.onWritten(batch.end, attributes);
        return;
      }
      const [, verifier, attributes] = await this.core.mds.call([file, WHOLE_FILE_COMMIT, STAT_AFTERWARDS], options);
      if (batch.verifiers.size === 1 && batch.verifiers.has(verifier.readBigUInt64BE()))
        this.host.onWritten(batch.end, attributes);
      else this.onLoss();
    });
  }

  /** The most that one READ or WRITE may carry. */
  limit(iomode: Iomode): number {
    return Math.max(LEAST_IO, Math.min(this.core.mds.maxIo[iomode], ioLimit(this.core, this.host, iomode)));
  }

  async #readPart(right: IoRight, offset: number, part: Buffer): Promise<number> {
    let done = 0;
    let emptyReads = 0;
    while (done < part.length) {
      const into = done === 0 ? part : part.subarray(done);
      const options: CallOptions = { credential: right.credential, into, isBulk: true };
      const { eof, length } = await this.#metered('read', into.length, async () => {
        const [, result] = await right.withStateid((stateid) =>
          this.core.mds.call(
            [op.putFh(this.host.fileHandle), op.read({ stateid, offset: offset + done, length: into.length })],
            options,
          ),
        );
        return { eof: result.eof, length: result.data.length };
      });
      done += length;
      if (eof) break;
      if (length === 0 && ++emptyReads > MAX_EMPTY_READS)
        throw new ErrnoError('EIO', 'the server answered a READ with neither data nor an end of file');
    }
    return done;
  }

  async #writePart(right: IoRight, offset: number, part: Buffer, { isStable, withStat }: WriteManner): Promise<void> {
    for (let done = 0; done < part.length; ) {
      const data = part.subarray(done);
      const result = await this.#metered('write', data.length, async () => {
        const [, written, attributes] = await right.withStateid((stateid) => {
          const write = op.write({
            stateid,
            offset: offset + done,
            stability: isStable ? 'fileSync' : 'unstable',
            data,
          });
          const options = { credential: right.credential, isBulk: true };
          return this.core.mds.call(
            [op.putFh(this.host.fileHandle), write, ...(withStat ? [STAT_AFTERWARDS] : [])],
            options,
          );
        });
        if (written.length === 0 || written.length > data.length) {
          throw new RpcError('malformed', `the server says that it wrote ${written.length} of ${data.length} bytes`);
        }
        return { length: written.length, stability: written.stability, verifier: written.verifier, attributes };
      });
      done += result.length;
      this.#noteWritten(
        right,
        offset + done,
        result.stability === 'fileSync' ? undefined : result.verifier,
        result.attributes,
      );
    }
  }

  #noteWritten(
    right: IoRight,
    end: number,
    unstableUnder: Buffer | undefined,
    attributes: Attributes | undefined,
  ): void {
    if (unstableUnder === undefined && attributes !== undefined) {
      this.host.onWritten(end, attributes);
      return;
    }
    this.#uncommitted ??= { right, end, verifiers: new Set() };
    this.#uncommitted.right = right;
    this.#uncommitted.end = Math.max(this.#uncommitted.end, end);
    if (unstableUnder !== undefined) this.#uncommitted.verifiers.add(unstableUnder.readBigUInt64BE());
  }

  async #metered<Result extends { length: number }>(
    iomode: Iomode,
    length: number,
    call: () => Promise<Result>,
  ): Promise<Result> {
    const { mdsWindow, mdsMeter, statistics } = this.core;
    const weight = Math.max(length, LEAST_WEIGHT);
    if (!mdsWindow.tryAcquire(weight)) await mdsWindow.acquire(weight);
    try {
      const startedAt = performance.now();
      const result = await call();
      mdsMeter.record(iomode, result.length, performance.now() - startedAt);
      statistics.countBytes(iomode, 'mds', result.length, this.host);
      return result;
    } finally {
      mdsWindow.release(weight);
    }
  }
}

function split(bytes: Buffer, limit: number): { at: number; part: Buffer }[] {
  return Array.from({ length: Math.ceil(bytes.length / limit) }, (_, index) => {
    const at = index * limit;
    return { at, part: bytes.subarray(at, at + limit) };
  });
}
