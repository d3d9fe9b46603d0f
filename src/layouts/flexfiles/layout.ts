import type { DirectIo, Layout, LayoutFile, LayoutUpdate, Placement, Segment } from '../../pnfs/driver.js';
import { allOrNone } from '../data-servers/all-or-none.js';
import type { OwnerNames } from '../data-servers/credential.js';
import { DataFile } from '../data-servers/data-file.js';
import { DataServerError } from '../data-servers/errors.js';
import { rangeOf } from '../data-servers/failures.js';
import { inParallel, type StripePiece } from '../data-servers/pieces.js';
import { type SegmentPart, Segments, stripePiecesIn } from '../data-servers/segments.js';
import type { Copy } from './copy.js';
import type { FlexDevice } from './device.js';
import { Reports } from './reports.js';
import { type FlexSegment, SegmentReader, type Stripe } from './segment.js';
import { LayoutFlag } from './wire.js';

/** One file's flexible file layout (RFC 8435). */
export class FlexLayout implements Layout {
  prefersFreshLayout = false;
  readsNeedReadSegment = false;
  readonly #segments = new Segments<FlexSegment>();
  readonly #reader: SegmentReader;
  readonly #reports: Reports;
  /** Copies that were written alone, under WRITE_ONE_MIRROR. */
  readonly #solelyWritten = new Set<Copy>();
  #areReadSegmentsRefused = false;
  #needsLayoutCommit = false;

  constructor(file: LayoutFile<FlexDevice>, names: OwnerNames | undefined) {
    this.#reader = new SegmentReader(file, names);
    this.#reports = new Reports(file, () => this.#reader.copies);
  }

  async add(granted: Segment): Promise<void> {
    const segment = await this.#reader.read(granted);
    const { flags, mirrorCount, stripes, iomode } = segment;
    this.#refuseIfUnusable(segment);
    const files = stripes.flatMap(({ copies }) => copies.flatMap(({ file }) => (file instanceof DataFile ? file : [])));
    await this.#reports.failures.reachAny(files, segment);
    this.#segments.add(segment);
    this.prefersFreshLayout ||= mirrorCount > 1 || (flags & LayoutFlag.noIoThroughMds) !== 0;
    this.readsNeedReadSegment ||= iomode === 'write' && (flags & LayoutFlag.noReadIo) !== 0;
  }

  async read(io: DirectIo, into: Buffer): Promise<void> {
    const partsOf = (iomode: 'read' | 'write') => this.#segments.tryParts(iomode, io.offset, into);
    const preferred = this.#areReadSegmentsRefused ? partsOf('write') : this.readsNeedReadSegment && partsOf('read');
    const parts = preferred || this.#segments.parts('any', io.offset, into);
    try {
      await this.#readParts(io, parts);
    } catch (error) {
      // A read segment reads with the group's rights, and Linux's server grants one even where the group has none.
      const isRefused = error instanceof DataServerError && error.status === 'ACCESS';
      const others = isRefused && parts.some(({ segment }) => segment.iomode === 'read') && partsOf('write');
      if (!others) throw error;
      this.#areReadSegmentsRefused = true;
      await this.#readParts(io, others);
    }
  }

  async write(io: DirectIo, data: Buffer): Promise<void> {
    await inParallel(stripePiecesIn(this.#segments.parts('write', io.offset, data)), async ({ segment, piece }) => {
      this.#reports.noteActivity(segment.statisticsSeconds);
      await this.#writeCopies(io, this.#copiesToWrite(segment, segment.stripes[piece.stripe] as Stripe), piece);
      this.#needsLayoutCommit ||= (segment.flags & LayoutFlag.noLayoutCommit) === 0;
    });
  }

  async commit(): Promise<readonly LayoutUpdate[]> {
    const needsLayoutCommit = this.#needsLayoutCommit;
    this.#needsLayoutCommit = false;
    await this.#commitCopies(this.#reader.copies);
    return needsLayoutCommit ? [{ body: Buffer.alloc(0) }] : [];
  }

  finish(): Promise<Buffer> {
    return this.#reports.finish();
  }

  describe(): Placement[] {
    return this.#segments.spans('any').map(({ start, end, segment: { pattern, stripes, mirrorCount } }) => ({
      start,
      end,
      ...(pattern.count > 1 ? { kind: 'sparse stripes', stripeUnit: pattern.unit } : { kind: 'data' }),
      mirrors: Array.from({ length: mirrorCount }, (_, mirror) =>
        stripes.map(({ copies }) => ({ device: (copies[mirror] as Copy).name })),
      ),
    }));
  }

  /** Reading needs one copy of each stripe. Writing needs all, or the mirrors would differ. */
  #refuseIfUnusable(segment: FlexSegment): void {
    const needsAll = segment.iomode === 'write' && (segment.flags & LayoutFlag.writeOneMirror) === 0;
    let refusal: DataServerError | undefined;
    for (const { copies } of segment.stripes) {
      const reasons = copies.flatMap(({ file, deviceId }) => {
        this.#reports.failures.note(deviceId, segment.iomode, segment, file);
        return file instanceof DataServerError ? file : [];
      });
      if (needsAll || reasons.length === copies.length) refusal ??= reasons[0];
    }
    if (refusal !== undefined) throw refusal;
  }

  #readParts(io: DirectIo, parts: readonly SegmentPart<FlexSegment>[]): Promise<void> {
    return inParallel(stripePiecesIn(parts), ({ segment, piece }) => {
      this.#reports.noteActivity(segment.statisticsSeconds);
      return this.#readAnyCopy(io, segment.stripes[piece.stripe] as Stripe, piece);
    });
  }

  /** Section 8.1. */
  async #readAnyCopy(io: DirectIo, stripe: Stripe, piece: StripePiece): Promise<void> {
    let failure: unknown;
    for (const copy of bestFirst(stripe)) {
      // Other mirrors need not have a write until it is committed (section 8.2.4).
      if (this.#solelyWritten.size > 0 && copy !== stripe.soleWritten) await this.#commitCopies(this.#solelyWritten);
      try {
        return await this.#transfer('read', io, copy, piece);
      } catch (error) {
        if (!(error instanceof DataServerError)) throw error;
        failure ??= error;
      }
    }
    throw failure;
  }

  #copiesToWrite({ flags }: FlexSegment, stripe: Stripe): readonly Copy[] {
    if ((flags & LayoutFlag.writeOneMirror) === 0 || stripe.copies.length === 1) return stripe.copies;
    stripe.soleWritten ??= bestFirst(stripe)[0] as Copy;
    this.#solelyWritten.add(stripe.soleWritten);
    return [stripe.soleWritten];
  }

  /** Waits for every mirror, so that the MDS hears of each that now differs (section 8.2.2). */
  async #writeCopies(io: DirectIo, copies: readonly Copy[], piece: StripePiece): Promise<void> {
    const shared = copies.length > 1 ? allOrNone(io) : io;
    await inParallel(copies, (copy) => this.#transfer('write', shared, copy, piece));
  }

  async #transfer(direction: 'read' | 'write', io: DirectIo, copy: Copy, piece: StripePiece): Promise<void> {
    try {
      await copy.transfer(direction, io, piece.dataOffset, piece.bytes);
    } catch (error) {
      copy.hasFailed ||= error instanceof DataServerError;
      this.#reports.failures.note(copy.deviceId, direction, rangeOf(piece), error);
      throw error;
    }
  }

  #commitCopies(copies: Iterable<Copy>): Promise<void> {
    const unstable = [...copies].filter((copy) => copy.hasUnstableWrites);
    return inParallel(unstable, (copy) =>
      this.#reports.failures.watch(copy.deviceId, 'commit', copy.used, copy.commit()),
    );
  }
}

function bestFirst({ mostEfficientFirst: copies }: Stripe): readonly Copy[] {
  return copies[0]?.doubt === 0 ? copies : [...copies].sort((a, b) => a.doubt - b.doubt);
}
