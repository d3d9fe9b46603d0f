/** A file behind a page cache like that of Linux's server, which knows nothing of what clients write to the disk. */
import type { Range } from '../../support/range.js';
import { BlockFile, blocksOf } from './block-file.js';
import { BLOCK, type BlockMap } from './pool.js';

const MAX_PAGES = 4096;

export class CachedFile extends BlockFile {
  readonly #pageByBlock = new Map<number, Buffer>();

  dropCache(): void {
    this.#pageByBlock.clear();
  }

  /** A write reads its first and last block here too, and so puts what is cached back on the disk. */
  override read(offset: number, into: Buffer): void {
    super.read(offset, into);
    for (const block of blocksOf({ start: offset, end: offset + into.length })) {
      const skipped = Math.max(0, offset - block * BLOCK);
      this.#pageOf(block).copy(into, block * BLOCK + skipped - offset, skipped);
    }
  }

  override write(offset: number, data: Buffer): void {
    super.write(offset, data);
    for (const block of blocksOf({ start: offset, end: offset + data.length })) this.#pageByBlock.delete(block);
  }

  override punch(range: Range): void {
    super.punch(range);
    this.dropCache();
  }

  override adopt(replacements: BlockMap): void {
    super.adopt(replacements);
    for (const block of replacements.keys()) this.#pageByBlock.delete(block);
  }

  #pageOf(block: number): Buffer {
    let page = this.#pageByBlock.get(block);
    if (page === undefined) {
      if (this.#pageByBlock.size === MAX_PAGES) this.dropCache();
      page = Buffer.allocUnsafe(BLOCK);
      super.read(block * BLOCK, page);
      this.#pageByBlock.set(block, page);
    }
    return page;
  }
}
