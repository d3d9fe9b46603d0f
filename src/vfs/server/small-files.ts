/** Saves small files a request, by reading them as they are opened. */

import type { Nfs4Client } from '../../nfs4/client.js';
import { type Operations, op } from '../../nfs4/wire/compound.js';
import { optional, type Request, type ResultOf } from '../../nfs4/wire/operation.js';
import { CURRENT_STATEID } from '../../nfs4/wire/types.js';
import type { Pnfs } from '../../pnfs/pnfs.js';
import { KiB, MiB } from '../../support/range.js';
import { PAGE } from '../../support/slab.js';
import type { Inode } from '../inodes/inode.js';
import type { VolumeTraits } from '../inodes/volume.js';
import type { FileSystemOptions } from '../options.js';

const MAX_FILE = 64 * KiB;
const MAX_TOTAL = 8 * MiB;

/** Reads small files in the compound that opens them, and keeps the latest in their inodes' `contents`. */
export class SmallFiles {
  /** Oldest first. */
  readonly #weightsByInode = new Map<Inode, number>();
  #total = 0;

  constructor(private readonly parts: { client: Nfs4Client; pnfs: Pnfs; options: FileSystemOptions }) {}

  /**
   * The READ to send after an OPEN, if the contents are likely to be wanted and are not cached. Where the MDS would
   * serve the file's reads in any case, it may be as large as `largest`.
   */
  requestFor(
    inode: Inode,
    traits: VolumeTraits,
    largest?: number,
  ): Request<ResultOf<Operations['read']> | undefined>[] {
    const { pnfs, options, client } = this.parts;
    const { home, smallFileBytes } = pnfs.serviceOf(traits);
    const limits = [
      (home === 'mds' && smallFileBytes > 0 && largest) || Math.min(MAX_FILE, smallFileBytes),
      options.readSize,
      client.maxIo.read,
      traits.maxRead || Infinity,
    ];
    const length = Math.min(...limits);
    const { size = 0 } = inode.attributes;
    const isCached = inode.contents !== undefined || inode.kernel.hasCurrentPages;
    if (size === 0 || size > length || isCached || inode.file?.io.hasUnsafeWrites) return [];
    return [optional(op.read({ stateid: CURRENT_STATEID, offset: 0, length }))];
  }

  keep(inode: Inode, contents: Buffer): void {
    this.#drop(inode);
    const weight = Math.max(contents.length, PAGE);
    for (const oldest of this.#weightsByInode.keys()) {
      if (this.#total + weight <= MAX_TOTAL) break;
      this.#drop(oldest);
    }
    inode.contents = contents;
    this.#weightsByInode.set(inode, weight);
    this.#total += weight;
  }

  #drop(inode: Inode): void {
    inode.contents = undefined;
    this.#total -= this.#weightsByInode.get(inode) ?? 0;
    this.#weightsByInode.delete(inode);
  }
}
