/**
 * Records in the arena, each in a cell whose size is a power of two.
 *
 *     kind | length | replaced | unused | mark | second mark | the record's bytes
 *
 * A cell counts once its kind is stored. A record changes by moving: the new cell names the one that it replaces until
 * that has been freed, so a successor finds exactly one of the two. The marks are numbers that change in place.
 */
import { KiB, MiB } from '../support/range.js';
import { type Arena, type Block, Use } from './arena.js';

/** A block's index and a place in it. Never 0. */
export type Cell = number;

/** The cells of a block are taken in order, so none after an untouched one has been used. */
const UNTOUCHED = 0;
const FREE = 1;
export const FIRST_KIND = 2;

export const HEADER_SIZE = 32;
const Word = { kind: 0, length: 1, replaced: 2 } as const;
const FIRST_MARK = 2;
const SMALLEST_BITS = 6;
const BLOCK_SIZE = MiB;
/** A shelf that keeps growing gets its pages in runs, which costs less than a fault for each. */
const POPULATED_AT_ONCE = 128 * KiB;
const PLACE_BITS = 20 - SMALLEST_BITS;
export const LARGEST_RECORD = BLOCK_SIZE - HEADER_SIZE;

const cellAt = ({ index }: Block, offset: number): Cell => ((index + 1) << PLACE_BITS) | (offset >> SMALLEST_BITS);
export const offsetOf = (cell: Cell): number => (cell & ((1 << PLACE_BITS) - 1)) << SMALLEST_BITS;
const bitsFor = (size: number): number => Math.max(SMALLEST_BITS, 32 - Math.clz32(size - 1));

/** The cells of one size. */
interface Shelf {
  readonly free: Cell[];
  /** The block that has untouched cells, and where they start. */
  block: Block | undefined;
  next: number;
}

export class Cells {
  readonly #shelves: Shelf[] = Array.from({ length: 21 }, () => ({ free: [], block: undefined, next: BLOCK_SIZE }));

  constructor(private readonly arena: Arena) {}

  /** Before any other use. Gives the cells that earlier daemons have left, by their kind. */
  load(): Map<number, Cell[]> {
    const used: Cell[] = [];
    for (const block of this.arena.blocks.filter(({ use }) => use === Use.records)) {
      const shelf = this.#shelves[bitsFor(block.unitSize)] as Shelf;
      let offset = 0;
      for (; offset < BLOCK_SIZE && block.words[offset >> 2] !== UNTOUCHED; offset += block.unitSize)
        (block.words[offset >> 2] === FREE ? shelf.free : used).push(cellAt(block, offset));
      if (offset < BLOCK_SIZE) Object.assign(shelf, { block, next: offset });
    }
    for (const cell of used) this.#endMove(cell);
    const cellsByKind = new Map<number, Cell[]>();
    for (const cell of used) {
      const kind = this.#word(cell, Word.kind);
      if (kind !== FREE) (cellsByKind.get(kind) ?? cellsByKind.set(kind, []).get(kind))?.push(cell);
    }
    return cellsByKind;
  }

  add(kind: number, bytes: Buffer, secondMark: number): Cell {
    const cell = this.take(bytes.length);
    this.blockOf(cell).bytes.set(bytes, offsetOf(cell) + HEADER_SIZE);
    return this.seal(cell, kind, bytes.length, 0, secondMark, 0);
  }

  /** Stores the first `length` bytes of `record`, in the place of `replaced` if that is not 0. */
  write(kind: number, record: Uint32Array, length: number, mark: number, secondMark: number, replaced: Cell): Cell {
    const cell = this.take(length);
    const { words } = this.blockOf(cell);
    // Most records are so short that making a view of them would cost more than this.
    const start = (offsetOf(cell) + HEADER_SIZE) >> 2;
    for (let at = 0; at < length >> 2; at++) words[start + at] = record[at] as number;
    return this.seal(cell, kind, length, mark, secondMark, replaced);
  }

  /** Makes a cell count, once its record has been stored. */
  seal(cell: Cell, kind: number, length: number, mark: number, secondMark: number, replaced: Cell): Cell {
    const { words, numbers } = this.blockOf(cell);
    const offset = offsetOf(cell);
    numbers[(offset >> 3) + FIRST_MARK] = mark;
    numbers[(offset >> 3) + FIRST_MARK + 1] = secondMark;
    words[(offset >> 2) + Word.length] = length;
    words[(offset >> 2) + Word.replaced] = replaced;
    words[(offset >> 2) + Word.kind] = kind;
    if (replaced !== 0) this.#endMove(cell);
    return cell;
  }

  /** A view, not a copy. */
  read(cell: Cell): Buffer {
    const start = offsetOf(cell) + HEADER_SIZE;
    return this.blockOf(cell).bytes.subarray(start, start + this.#word(cell, Word.length));
  }

  mark(cell: Cell, which: 0 | 1): number {
    return this.blockOf(cell).numbers[(offsetOf(cell) >> 3) + FIRST_MARK + which] as number;
  }

  setMark(cell: Cell, which: 0 | 1, mark: number): void {
    this.blockOf(cell).numbers[(offsetOf(cell) >> 3) + FIRST_MARK + which] = mark;
  }

  free(cell: Cell): void {
    const block = this.blockOf(cell);
    block.words[(offsetOf(cell) >> 2) + Word.kind] = FREE;
    this.#shelves[bitsFor(block.unitSize)]?.free.push(cell);
  }

  #endMove(cell: Cell): void {
    const replaced = this.#word(cell, Word.replaced);
    if (replaced === 0) return;
    if (this.#word(replaced, Word.kind) !== FREE) this.free(replaced);
    this.blockOf(cell).words[(offsetOf(cell) >> 2) + Word.replaced] = 0;
  }

  /** A cell with room for so many bytes. It must be sealed before another is taken. */
  take(length: number): Cell {
    if (length > LARGEST_RECORD) throw new RangeError(`a record of ${length} bytes fits in no cell`);
    const bits = bitsFor(HEADER_SIZE + length);
    const shelf = this.#shelves[bits] as Shelf;
    const used = shelf.free.pop();
    if (used !== undefined) return used;
    if (shelf.block === undefined || shelf.next === BLOCK_SIZE) {
      shelf.block = this.arena.grow(Use.records, 1 << bits, BLOCK_SIZE >> bits);
      shelf.next = 0;
    }
    if (shelf.next > 0 && shelf.next % POPULATED_AT_ONCE === 0)
      this.arena.helper.populatePages(shelf.block.bytes.subarray(shelf.next, shelf.next + POPULATED_AT_ONCE));
    shelf.next += 1 << bits;
    return cellAt(shelf.block, shelf.next - (1 << bits));
  }

  #word(cell: Cell, index: number): number {
    return this.blockOf(cell).words[(offsetOf(cell) >> 2) + index] as number;
  }

  blockOf(cell: Cell): Block {
    return this.arena.blocks[(cell >> PLACE_BITS) - 1] as Block;
  }
}
