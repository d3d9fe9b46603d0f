import { MiB, type Range, WHOLE_FILE } from '../../support/range.js';
import type { Journal } from '../journal.js';
import type { FileStorage } from '../provider.js';
import { refuse } from '../refusal.js';
import { unitsOf } from '../striping.js';

/** The copies of one file. Each holds all its stripes, at the file's own offsets. */
export class Mirrors implements FileStorage {
  /** Copies that may have missed a write. Never all of them. */
  readonly stale = new Set<Journal>();

  constructor(readonly copies: readonly Journal[]) {}

  get #current(): FileStorage {
    return this.copies.find((copy) => !this.stale.has(copy))?.storage ?? refuse('IO');
  }

  read(offset: number, into: Buffer): void {
    this.#current.read(offset, into);
  }

  write(offset: number, data: Buffer): void {
    for (const copy of this.copies) copy.write(offset, data);
  }

  punch(range: Range): void {
    for (const copy of this.copies) copy.punch(range);
  }

  dataRanges(): readonly Range[] {
    return this.#current.dataRanges();
  }

  discard(): void {
    for (const { storage } of this.copies) storage.discard();
  }

  /** Gives false for the last good copy, which stays. */
  drop(copy: Journal): boolean {
    if (this.stale.size < this.copies.length - 1) this.stale.add(copy);
    return this.stale.has(copy);
  }

  /** RFC 8435, section 8.3. No client may hold a write layout. */
  resilver(copy: Journal): void {
    const buffer = Buffer.allocUnsafe(MiB);
    copy.punch(WHOLE_FILE);
    for (const { start, end } of this.dataRanges().flatMap((range) => unitsOf(range, MiB))) {
      this.read(start, buffer.subarray(0, end - start));
      copy.write(start, buffer.subarray(0, end - start));
    }
    this.stale.delete(copy);
  }
}
