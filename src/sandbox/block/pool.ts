import { refuse } from '../refusal.js';
import { type Image, LABEL_AREA, POISON } from './image.js';
import type { ServedVolume } from './volumes.js';

export const BLOCK = 4096;

/** A block's address is its volume's index times this, plus its number in the volume. */
const VOLUME_SPAN = 2 ** 28;

export const volumeIndexOf = (address: number): number => Math.floor(address / VOLUME_SPAN);
export const storageOffsetOf = (address: number): number => (address % VOLUME_SPAN) * BLOCK;

/** The addresses of a file's blocks, by their number in the file. */
export type BlockMap = Map<number, number>;

const LABEL_BLOCKS = LABEL_AREA / BLOCK;

/** Neighbouring addresses, as the position of the first in `addresses` and their count. */
function* runsOf(addresses: readonly number[]): Generator<{ address: number; position: number; count: number }> {
  for (let position = 0, count = 1; position < addresses.length; position += count, count = 1) {
    const address = addresses[position] as number;
    while (addresses[position + count] === address + count) count++;
    yield { address, position, count };
  }
}

/** The blocks of all volumes. Files, snapshots and layouts hold counted references to them. */
export class Pool {
  readonly #referencesByAddress = new Map<number, number>();
  /** For each volume: how many blocks are free, and where the search for one goes on. */
  readonly #spaces: { readonly blocks: number; free: number; next: number }[];
  #allocations = 0;

  /** After every `longestRun` blocks one is passed over, which breaks files into extents. */
  constructor(
    private readonly volumes: readonly ServedVolume[],
    private readonly longestRun: number,
    private readonly reusesAtOnce: () => boolean,
  ) {
    this.#spaces = volumes.map(({ size }) => {
      const blocks = size / BLOCK - 2 * LABEL_BLOCKS;
      return { blocks, free: blocks, next: 0 };
    });
  }

  get free(): number {
    return this.#spaces.reduce((sum, { free }) => sum + free, 0);
  }

  /** A poisoned block. If it is to replace one, it is on another volume where that can be. */
  allocate(replaces?: number): number {
    const preferred = replaces === undefined ? 0 : (volumeIndexOf(replaces) + 1) % this.#spaces.length;
    const index = this.#spaces[preferred]?.free ? preferred : this.#spaces.findIndex(({ free }) => free > 0);
    const space = this.#spaces[index] ?? refuse('NOSPC');
    if (this.#allocations++ % this.longestRun === 0 && this.#allocations > 1) space.next++;
    let address: number;
    do address = index * VOLUME_SPAN + LABEL_BLOCKS + (space.next++ % space.blocks);
    while (this.#referencesByAddress.has(address));
    space.free--;
    this.#referencesByAddress.set(address, 1);
    return address;
  }

  isShared(address: number): boolean {
    return this.#references(address) > 1;
  }

  share(addresses: Iterable<number>): void {
    for (const address of addresses) this.#referencesByAddress.set(address, this.#references(address) + 1);
  }

  /** Blocks that are no longer anyone's are poisoned, so that a client which still reads them is found out. */
  release(addresses: Iterable<number>): void {
    const freed: number[] = [];
    for (const address of addresses) {
      if (this.isShared(address)) this.#referencesByAddress.set(address, this.#references(address) - 1);
      else if (this.#referencesByAddress.delete(address)) freed.push(address);
    }
    for (const [index, space] of this.#spaces.entries()) {
      const own = freed.filter((address) => volumeIndexOf(address) === index);
      space.free += own.length;
      if (own.length > 0 && this.reusesAtOnce())
        space.next = storageOffsetOf(own.reduce((a, b) => Math.min(a, b))) / BLOCK - LABEL_BLOCKS;
    }
    this.walk(freed, (image, offset, length) => {
      for (let done = 0; done < length; done += POISON.length) {
        image.write(offset + done, POISON.subarray(0, length - done));
      }
    });
  }

  read(addresses: readonly number[], into: Buffer): void {
    this.walk(addresses, (image, offset, length, at) => image.read(offset, into.subarray(at, at + length)));
  }

  write(addresses: readonly number[], data: Buffer): void {
    this.walk(addresses, (image, offset, length, at) => image.write(offset, data.subarray(at, at + length)));
  }

  /** Visits the pieces of images that hold the blocks. `at` counts the bytes visited before. */
  walk(addresses: readonly number[], visit: (image: Image, offset: number, length: number, at: number) => void): void {
    for (const { address, position, count } of runsOf(addresses)) {
      let at = position * BLOCK;
      this.volumes[volumeIndexOf(address)]?.walk(storageOffsetOf(address), count * BLOCK, (image, offset, length) => {
        visit(image, offset, length, at);
        at += length;
      });
    }
  }

  #references(address: number): number {
    return this.#referencesByAddress.get(address) ?? 0;
  }
}
