import type { Range } from '../../support/range.js';
import { DataFile } from '../data-file.js';
import type { FileStorage } from '../provider.js';

/** A user object. The metadata server reaches it through these methods, with no capability. */
export class StoredObject implements FileStorage {
  length = 0;
  /** A capability is good only while it carries this tag. */
  policyTag = 1;
  readonly #file: DataFile;

  constructor(path: string) {
    this.#file = new DataFile(path);
  }

  get usedBytes(): number {
    return this.#file.dataRanges().reduce((sum, { start, end }) => sum + end - start, 0);
  }

  /** Gives zeros for holes and past the end. */
  read(offset: number, into: Buffer): void {
    this.#file.read(offset, into);
  }

  write(offset: number, data: Buffer): void {
    this.#file.write(offset, data);
    this.length = Math.max(this.length, offset + data.length);
  }

  punch(range: Range): void {
    this.#file.punch(range);
    if (range.end >= this.length) this.length = Math.min(this.length, range.start);
  }

  dataRanges(): readonly Range[] {
    return this.#file.dataRanges();
  }

  truncate(length: number): void {
    this.#file.punch({ start: length, end: Infinity });
    this.length = length;
  }

  /** Ends every capability that has been granted for it. */
  revoke(): void {
    this.policyTag++;
  }

  discard(): void {
    this.#file.discard();
  }
}
