import { type Range, RangeSet, roundDown, roundUp } from '../../support/range.js';
import type { FileStorage } from '../provider.js';
import { refuse } from '../refusal.js';
import { BLOCK, type BlockMap, type Pool } from './pool.js';

/** The numbers of the blocks that a finite range touches. */
export function blocksOf({ start, end }: Range): number[] {
  const first = Math.floor(start / BLOCK);
  return Array.from({ length: Math.ceil(end / BLOCK) - first }, (_, index) => first + index);
}

/** A file or a snapshot: initialised blocks, of which those that are shared are never written. */
export class BlockFile implements FileStorage {
  #lastClone: BlockFile | undefined;

  constructor(
    private readonly pool: Pool,
    private readonly blocks: BlockMap = new Map(),
  ) {}

  addressOf(block: number): number | undefined {
    return this.blocks.get(block);
  }

  /** The block's address, if it may be written in place. */
  ownAddressOf(block: number): number | undefined {
    const address = this.blocks.get(block);
    return address === undefined || this.pool.isShared(address) ? undefined : address;
  }

  /** Takes over the references in `replacements`. */
  adopt(replacements: BlockMap): void {
    this.pool.release([...replacements.keys()].flatMap((block) => this.blocks.get(block) ?? []));
    for (const [block, address] of replacements) this.blocks.set(block, address);
  }

  clone(): BlockFile {
    this.pool.share(this.blocks.values());
    return new BlockFile(this.pool, new Map(this.blocks));
  }

  /** A snapshot that lasts until the next, or as long as the file. */
  keepSnapshot(): void {
    this.#lastClone?.discard();
    this.#lastClone = this.clone();
  }

  read(offset: number, into: Buffer): void {
    const range = { start: offset, end: offset + into.length };
    const present = blocksOf(range).filter((block) => this.blocks.has(block));
    const stored = Buffer.allocUnsafe(present.length * BLOCK);
    this.pool.read(this.#addressesOf(present), stored);
    into.fill(0);
    for (const [index, block] of present.entries()) {
      const skipped = Math.max(0, offset - block * BLOCK);
      stored.copy(into, block * BLOCK + skipped - offset, index * BLOCK + skipped, (index + 1) * BLOCK);
    }
  }

  write(offset: number, data: Buffer): void {
    if (data.length === 0) return;
    const start = roundDown(offset, BLOCK);
    const end = roundUp(offset + data.length, BLOCK);
    const whole = Buffer.allocUnsafe(end - start);
    this.read(start, whole.subarray(0, BLOCK));
    this.read(end - BLOCK, whole.subarray(-BLOCK));
    data.copy(whole, offset - start);
    const blocks = blocksOf({ start, end });
    const moving = blocks.filter((block) => this.ownAddressOf(block) === undefined);
    if (moving.length > this.pool.free) refuse('NOSPC');
    this.adopt(new Map(moving.map((block) => [block, this.pool.allocate(this.blocks.get(block))])));
    this.pool.write(this.#addressesOf(blocks), whole);
  }

  punch({ start, end }: Range): void {
    const gone: number[] = [];
    const edges: Range[] = [];
    for (const block of this.blocks.keys()) {
      const part = { start: Math.max(start, block * BLOCK), end: Math.min(end, (block + 1) * BLOCK) };
      if (part.end - part.start === BLOCK) gone.push(block);
      else if (part.start < part.end) edges.push(part);
    }
    this.pool.release(this.#addressesOf(gone));
    for (const block of gone) this.blocks.delete(block);
    for (const edge of edges) this.write(edge.start, Buffer.alloc(edge.end - edge.start));
  }

  dataRanges(): readonly Range[] {
    const data = new RangeSet();
    for (const block of Float64Array.from(this.blocks.keys()).sort()) {
      data.add({ start: block * BLOCK, end: (block + 1) * BLOCK });
    }
    return data.ranges;
  }

  discard(): void {
    this.#lastClone?.discard();
    this.pool.release(this.blocks.values());
    this.blocks.clear();
  }

  #addressesOf(blocks: readonly number[]): number[] {
    return blocks.map((block) => this.blocks.get(block) as number);
  }
}
