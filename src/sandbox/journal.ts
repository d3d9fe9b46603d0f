import { MiB, type Range } from '../support/range.js';
import { clipped, without } from './data-file.js';
import type { FileStorage } from './provider.js';
import type { Server } from './server.js';

/** Past these bounds for one file, its oldest writes become stable, as if a real server had written them back. */
const MAX_WRITES = 1024;
const MAX_OLD_BYTES = 64 * MiB;

interface UnstableWrite extends Range {
  readonly server: Server;
  /** What it overwrote, from `origin` on. Undefined if that was a hole. */
  readonly old: Buffer | undefined;
  readonly origin: number;
}

/** Writes go straight to the storage, and those that are unstable are undone when the server that took them crashes. */
export class Journal {
  /** Disjoint, oldest first. */
  #writes: UnstableWrite[] = [];

  constructor(readonly storage: FileStorage) {}

  /** Stable unless `unstableAt` is given. */
  write(offset: number, data: Buffer, unstableAt?: Server): void {
    const range = { start: offset, end: offset + data.length };
    this.#supersede(range);
    if (unstableAt !== undefined) this.#remember(range, unstableAt);
    this.storage.write(offset, data);
  }

  punch(range: Range): void {
    this.#supersede(range);
    this.storage.punch(range);
  }

  commit(server: Server): void {
    this.#writes = this.#writes.filter((write) => write.server !== server);
  }

  undo(server: Server): void {
    for (const { start, end, old, origin } of this.#writes.filter((write) => write.server === server).reverse()) {
      if (old === undefined) this.storage.punch({ start, end });
      else this.storage.write(start, old.subarray(start - origin, end - origin));
    }
    this.commit(server);
  }

  #supersede(range: Range): void {
    if (this.#writes.some(({ start, end }) => start < range.end && range.start < end))
      this.#writes = this.#writes.flatMap((write) => without(write, range));
  }

  #remember(range: Range, server: Server): void {
    const overwrites = clipped(this.storage.dataRanges(), range).length > 0;
    const old = overwrites ? Buffer.allocUnsafe(range.end - range.start) : undefined;
    if (old !== undefined) this.storage.read(range.start, old);
    this.#writes.push({ ...range, server, old, origin: range.start });
    let oldBytes = this.#writes.reduce((sum, write) => sum + (write.old?.length ?? 0), 0);
    while (this.#writes.length > MAX_WRITES || oldBytes > MAX_OLD_BYTES)
      oldBytes -= this.#writes.shift()?.old?.length ?? 0;
  }
}
