import { randomBytes } from 'node:crypto';
import { closeSync, ftruncateSync, openSync, readSync, writeSync } from 'node:fs';
import { KiB, MiB } from '../../support/range.js';

/** What storage holds while it belongs to no file. No reader of a file may ever see it. */
export const POISON = Buffer.alloc(MiB, '!POISON!');

/** This much at each end of an image is kept for its label. */
export const LABEL_AREA = 64 * KiB;

/** So that a large image costs nothing at first, the rest of it is poisoned just before it is first used. */
const POISONED_AT_ONCE = 16 * MiB;

/** A disk: a file of whole MiB that clients open too. */
export class Image {
  /** Unaligned, with zero bytes inside, in several sectors and at both ends: all that RFC 5663 allows. */
  readonly signature = [
    { offset: 3, contents: Buffer.from('pnfs-mount\0sandbox') },
    { offset: 1021, contents: randomBytes(16) },
    { offset: -509, contents: randomBytes(9) },
  ];
  readonly #descriptor: number;
  readonly #poisonedMiBs = new Set<number>();
  /** When audited: what the image must hold, apart from what is lent to a client for writing. */
  readonly #expected: Buffer | undefined;

  /** With `onStrayWrite`, the image is audited, and takes its size in memory. */
  constructor(
    readonly path: string,
    readonly size: number,
    private readonly onStrayWrite?: (message: string) => void,
  ) {
    this.#descriptor = openSync(path, 'wx+', 0o600);
    ftruncateSync(this.#descriptor, size);
    this.#expected = onStrayWrite && Buffer.alloc(size);
    this.lend(0, Math.min(size, POISONED_AT_ONCE));
    for (const { offset, contents } of this.signature) this.write(offset < 0 ? size + offset : offset, contents);
  }

  read(offset: number, into: Buffer): void {
    readSync(this.#descriptor, into, 0, into.length, offset);
  }

  write(offset: number, data: Buffer): void {
    this.lend(offset, data.length);
    this.#store(offset, data);
  }

  /** The range is about to be written, by a client or by the server. */
  lend(offset: number, length: number): void {
    this.audit(offset, length);
    for (let index = Math.floor(offset / MiB); index * MiB < offset + length; index++) {
      if (!this.#poisonedMiBs.has(index)) this.#store(index * MiB, POISON);
      this.#poisonedMiBs.add(index);
    }
  }

  /** Whatever a client wrote to a range that it was lent is now what belongs there. */
  takeBack(offset: number, length: number): void {
    if (this.#expected !== undefined) this.read(offset, this.#expected.subarray(offset, offset + length));
  }

  audit(offset: number, length: number): void {
    if (this.#expected === undefined) return;
    const found = Buffer.allocUnsafe(length);
    this.read(offset, found);
    if (found.equals(this.#expected.subarray(offset, offset + length))) return;
    const first = offset + found.findIndex((byte, index) => byte !== this.#expected?.[offset + index]);
    this.onStrayWrite?.(`byte ${first} of ${this.path} was changed outside any writable extent`);
  }

  close(): void {
    closeSync(this.#descriptor);
  }

  #store(offset: number, data: Buffer): void {
    for (let done = 0; done < data.length; ) {
      done += writeSync(this.#descriptor, data, done, data.length - done, offset + done);
    }
    this.#expected?.set(data, offset);
  }
}
