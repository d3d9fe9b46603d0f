import { constants } from 'node:fs';
import { ErrnoError } from '../../support/errors.js';
import { Slab } from '../../support/slab.js';
import type { Entry, FileSystem, HandleId, NodeId } from '../../vfs/file-system.js';

const { O_APPEND, O_WRONLY } = constants;

/** fuse-native carries a file's number in 31 bits, and takes 0 for none. */
const LAST_NUMBER = 2 ** 31 - 1;

export interface OpenFile {
  readonly node: NodeId;
  readonly handle: HandleId;
  /** As at open. fuse-native does not pass on later changes. */
  readonly flags: number;
  /** Where the kernel, going by the size that it last saw, will place the next append. */
  appendsAt: number;
}

/** A readable file can be mapped, and a mapped page's write looks like any other, but must never move to the end. */
const isAppend = ({ flags, appendsAt }: OpenFile, offset: number): boolean =>
  (flags & O_APPEND) !== 0 && ((flags & O_WRONLY) !== 0 || offset === appendsAt);

export class OpenFiles {
  readonly #byNumber = new Map<number, OpenFile>();
  #lastNumber = 0;

  constructor(private readonly fs: FileSystem) {}

  /** Holds the entry's reference until `release`. */
  add({ node, stat }: Entry, handle: HandleId, flags: number): number {
    do this.#lastNumber = (this.#lastNumber % LAST_NUMBER) + 1;
    while (this.#byNumber.has(this.#lastNumber));
    this.#byNumber.set(this.#lastNumber, { node, handle, flags, appendsAt: stat.size });
    return this.#lastNumber;
  }

  get(number: number): OpenFile {
    const file = this.#byNumber.get(number);
    if (file === undefined) throw new ErrnoError('EBADF');
    return file;
  }

  async read(number: number, into: Buffer, offset: number): Promise<number> {
    const { handle, flags } = this.get(number);
    let filled = 0;
    await this.fs.read(handle, { offset, length: into.length, flags }, (pieces) => {
      for (const piece of pieces) filled += piece.copy(into, filled);
    });
    return filled;
  }

  /** The bytes are copied at once, because libfuse takes its buffer back if the mount ends meanwhile. */
  async write(number: number, bytes: Buffer, offset: number): Promise<number> {
    const file = this.get(number);
    const appends = isAppend(file, offset);
    const slab = Slab.take(bytes.length);
    const data = slab.bytes.subarray(0, bytes.copy(slab.bytes));
    try {
      await this.fs.write(file.handle, { offset, data, slab, flags: appends ? file.flags : file.flags & ~O_APPEND });
    } finally {
      slab.release();
    }
    if (appends) file.appendsAt = offset + data.length;
    return data.length;
  }

  /** Does not wait for the server, because libfuse hides a file that is removed before this returns. */
  release(number: number): void {
    const { node, handle } = this.get(number);
    this.#byNumber.delete(number);
    void this.fs.release(handle).then(() => this.fs.forget(node, 1));
  }
}
