/** What an MDS with the habit `mdsHoldsNoData` reads and writes in place of a file's bytes. */
import { LayoutType } from '../../nfs4/wire/types.js';
import { refuse } from '../refusal.js';
import type { Inode } from './inode.js';

const TYPES_ON_DISKS: readonly number[] = [LayoutType.block, LayoutType.scsi];

class SeparateCopy {
  readonly #writes: { offset: number; data: Buffer }[] = [];

  constructor(private readonly file: Inode) {}

  read(start: number, into: Buffer): void {
    into.fill(0);
    for (const { offset, data } of this.#writes)
      if (offset < start + into.length && start < offset + data.length)
        data.copy(into, Math.max(0, offset - start), Math.max(0, start - offset));
  }

  write(offset: number, data: Buffer): void {
    this.#writes.push({ offset, data: Buffer.from(data) });
    this.file.size = Math.max(this.file.size, offset + data.length);
    this.file.touch('contents');
  }
}

export class SeparateCopies {
  readonly #copyByFile = new WeakMap<Inode, SeparateCopy>();

  /** Undefined on a file system without layouts. Refuses where the bytes are on disks. */
  of(file: Inode): SeparateCopy | undefined {
    const [provider] = file.volume.providers;
    if (provider === undefined) return undefined;
    if (TYPES_ON_DISKS.includes(provider.type)) refuse('INVAL');
    const copy = this.#copyByFile.get(file) ?? new SeparateCopy(file);
    this.#copyByFile.set(file, copy);
    return copy;
  }
}
