/** One write that is not safe yet, and how small writes are gathered into it. */
import type { RowOf } from '../handover/ledger.js';
import type { IoRight } from '../nfs4/io-right.js';
import { KiB, type Range, roundDown } from '../support/range.js';
import { MAX_IO, type Slab } from '../support/slab.js';
import type { Ordeal } from './persistence.js';

/** What the smallest write counts as, which bounds their number too. */
const LEAST_WEIGHT = 32 * KiB;

/** What a write in a slab of this size counts as, against the memory for unsafe writes. */
export const weightOf = (capacity: number): number => Math.max(capacity, LEAST_WEIGHT);

/** Gathered writes end on these boundaries, so that they line up with blocks and stripes. */
export const boundaryAfter = (offset: number): number => roundDown(offset, MAX_IO) + MAX_IO;

/** Written bytes that we must keep, because no server has made them safe yet. */
export class UnsafeWrite implements Range {
  end: number;
  /** Tells a successor of it. */
  row: RowOf<'writes'> | undefined;
  /** From its first try until a server takes it. */
  ordeal: Ordeal | undefined;

  /** `room` lies in `slab`, and its first `length` bytes are the data. */
  constructor(
    readonly serial: number,
    readonly right: IoRight,
    readonly start: number,
    length: number,
    readonly slab: Slab,
    private readonly room: Buffer,
  ) {
    this.end = start + length;
  }

  get bytes(): Buffer {
    return this.room.subarray(0, this.end - this.start);
  }

  get weight(): number {
    return weightOf(this.slab.bytes.length);
  }

  get isComplete(): boolean {
    return this.end === boundaryAfter(this.start);
  }

  /** A write at `offset` would go on from this one, or change it. */
  adjoins(right: IoRight, offset: number): boolean {
    return right === this.right && offset >= this.start && offset <= this.end;
  }

  /** Copies in what fits of an adjoining write, and gives how much that was. */
  absorb(offset: number, data: Buffer): number {
    const limit = Math.min(this.start + this.room.length, boundaryAfter(this.start));
    const length = data.copy(this.room, offset - this.start, 0, Math.min(data.length, limit - offset));
    this.end = Math.max(this.end, offset + length);
    if (this.row !== undefined) this.row.mark = this.end - this.start;
    return length;
  }
}

/** One that an earlier daemon accepted. */
export interface InheritedWrite {
  readonly offset: number;
  readonly data: Buffer;
  readonly slab: Slab;
  readonly row: RowOf<'writes'>;
}
