import type { IoRight } from '../nfs4/io-right.js';
import type { FileIo } from '../pnfs/file-io.js';
import { ignore, Semaphore } from '../support/async.js';
import { KiB, MiB, type Range, roundDown } from '../support/range.js';
import { MAX_IO, Slab } from '../support/slab.js';

/** For all files together. When it is used up, reads go on without reading ahead. */
const memory = new Semaphore(48 * MiB);

/** Wide enough to keep many data servers, or a distant one, busy. */
const MAX_WINDOW = 24 * MiB;

/** A reader shows that it is sequential by reading this much in a row. The kernel's own read-ahead covers the start. */
const SEQUENTIAL_AFTER = 256 * KiB;

/** What is not read in this time is dropped, so that an idle reader keeps neither memory nor stale bytes. */
const MAX_IDLE_MS = 1000;

interface Chunk extends Range {
  readonly slab: Slab;
  /** The number of bytes read. */
  readonly filled: Promise<number>;
}

type Deliver = (data: readonly Buffer[]) => void;

/** Reads for one open file, and keeps a window of reads in flight ahead of a sequential reader. */
export class ReadAhead {
  /** In order and without gaps. */
  #chunks: Chunk[] = [];
  #version: number;
  #runStart = 0;
  #runEnd = 0;
  #idleTimer: NodeJS.Timeout | undefined;

  constructor(private readonly io: FileIo) {
    this.#version = io.version;
  }

  /** Reads just what is asked for, as O_DIRECT wants. */
  async readExactly(right: IoRight, offset: number, length: number, deliver: Deliver): Promise<void> {
    const slab = Slab.take(length);
    try {
      deliver([slab.bytes.subarray(0, await this.io.read(right, offset, slab.bytes.subarray(0, length)))]);
    } finally {
      slab.release();
    }
  }

  async read(right: IoRight, offset: number, length: number, deliver: Deliver): Promise<void> {
    const end = Math.min(offset + length, this.io.size);
    const isSequential = offset === this.#runEnd || this.#covers(offset, offset + 1);
    if (!isSequential || this.#version !== this.io.version) {
      this.drop();
      this.#runStart = offset;
    }
    this.#runEnd = offset + length;

    const chunks = this.#covers(offset, end)
      ? this.#chunks.filter((chunk) => chunk.start < end && chunk.end > offset)
      : [];
    const served = chunks.length > 0 ? this.#deliverFrom(chunks, offset, end, deliver) : undefined;
    const exact = served === undefined ? this.readExactly(right, offset, length, deliver) : undefined;
    this.#slide(right, offset + length);
    if (served === undefined) return exact;
    if (await served) return;
    // A read ahead that failed or came up short is not the reader's failure: only its own read can tell.
    this.drop();
    return this.readExactly(right, offset, length, deliver);
  }

  /** Forgets what was read ahead: when another client may have changed the file, and at the last close. */
  drop(): void {
    for (const chunk of this.#chunks.splice(0)) discard(chunk);
    this.#version = this.io.version;
    clearTimeout(this.#idleTimer);
    this.#idleTimer = undefined;
  }

  #covers(start: number, end: number): boolean {
    return (this.#chunks[0]?.start ?? Infinity) <= start && end <= (this.#chunks.at(-1)?.end ?? 0);
  }

  async #deliverFrom(chunks: readonly Chunk[], start: number, end: number, deliver: Deliver): Promise<boolean> {
    for (const { slab } of chunks) slab.retain();
    try {
      const data: Buffer[] = [];
      for (const chunk of chunks) {
        const wanted = Math.min(end, chunk.end) - chunk.start;
        if ((await chunk.filled) < wanted) return false;
        data.push(chunk.slab.bytes.subarray(Math.max(0, start - chunk.start), wanted));
      }
      deliver(data);
      return true;
    } finally {
      for (const { slab } of chunks) slab.release();
    }
  }

  /** Lets go of what lies before `position`, and reads ahead of it: four times as far as the reader has come. */
  #slide(right: IoRight, position: number): void {
    while ((this.#chunks[0]?.end ?? Infinity) <= position) discard(this.#chunks.shift() as Chunk);
    const run = position - this.#runStart;
    if (run < SEQUENTIAL_AFTER) return;

    const limit = Math.min(position + Math.min(4 * run, MAX_WINDOW), this.io.size);
    for (let start = this.#chunks.at(-1)?.end ?? position; start < limit && memory.tryAcquire(MAX_IO); ) {
      const end = roundDown(start, MAX_IO) + MAX_IO;
      const slab = Slab.take(MAX_IO);
      const filled = this.io.read(right, start, slab.bytes.subarray(0, end - start)).catch(() => 0);
      this.#chunks.push({ start, end, slab, filled });
      start = end;
    }
    this.#idleTimer = this.#idleTimer?.refresh() ?? setTimeout(() => this.#dropIfIdle(), MAX_IDLE_MS).unref();
  }

  /** Time spent waiting for a slow server is not idleness. */
  #dropIfIdle(): void {
    const { length } = this.#chunks;
    const position = this.#runEnd;
    this.#idleTimer = undefined;
    Promise.all(this.#chunks.map(({ filled }) => filled))
      .then(() => new Promise(setImmediate))
      .then(() => {
        if (position === this.#runEnd && length === this.#chunks.length) this.drop();
      }, ignore);
  }
}

function discard({ slab, filled }: Chunk): void {
  void filled.then(() => {
    slab.release();
    memory.release(MAX_IO);
  });
}
