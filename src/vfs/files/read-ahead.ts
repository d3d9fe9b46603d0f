/** Notices a sequential reader, and reads ahead of it within a bound on memory. */
import type { IoRight } from '../../nfs4/io-right.js';
import type { FileIo } from '../../pnfs/file-io.js';
import { Semaphore } from '../../support/async.js';
import { KiB, MiB, type Range, roundDown } from '../../support/range.js';
import { MAX_IO, Slab } from '../../support/slab.js';

/** For all files together. When it is used up, reads go on without reading ahead. */
const memory = new Semaphore(48 * MiB);

/** A narrow window keeps its bytes in the processor's cache. A wide one keeps many servers, or a distant one, busy. */
const NARROWEST_WINDOW = 12 * MiB;
const WIDEST_WINDOW = 32 * MiB;

/** A reader that waits this long doubles the window. Each one that does not narrows it a little. */
const LONG_WAIT_MS = 4;
const NARROWING = 256 * KiB;

/** Reads go out several at a time: between two copies of a MiB, the code that sends one has left the cache too. */
const BATCH = 4 * MiB;

/** A reader shows that it is sequential by reading this much in a row. The kernel's own read-ahead covers the start. */
const SEQUENTIAL_AFTER = 256 * KiB;

/** What is not read in this time is dropped, so that an idle reader keeps neither memory nor stale bytes. */
const MAX_IDLE_MS = 1000;

type Deliver = (data: readonly Buffer[]) => void;

/** One read that nobody has asked for yet. */
class Chunk implements Range {
  readonly end: number;
  readonly slab: Slab;
  readonly arrival: Promise<void>;
  /** The number of bytes read, once that is known: 0 after a failure. */
  filled: number | undefined;

  constructor(
    io: FileIo,
    right: IoRight,
    readonly start: number,
    private readonly capacity: number,
  ) {
    this.slab = Slab.take(capacity);
    this.end = roundDown(start, MAX_IO) + capacity;
    const arrived = (length: number): void => {
      this.filled = length;
    };
    this.arrival = io.read(right, start, this.slab.bytes.subarray(0, this.end - start)).then(arrived, () => arrived(0));
  }

  discard(): void {
    if (this.filled === undefined) void this.arrival.then(() => this.discard());
    else {
      this.slab.release();
      memory.release(this.capacity);
    }
  }
}

/** Reads for one open file, and keeps a window of reads in flight ahead of a sequential reader. */
export class ReadAhead {
  /** In order and without gaps. */
  readonly #chunks: Chunk[] = [];
  #version: number;
  #window = NARROWEST_WINDOW;
  #runStart = 0;
  #runEnd = 0;
  #waitingReaders = 0;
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

    if (end <= offset || !this.#covers(offset, end)) {
      const exact = this.readExactly(right, offset, length, deliver);
      this.#slide(right);
      return exact;
    }
    const chunks = this.#chunks.filter((chunk) => chunk.start < end && chunk.end > offset);
    for (const { slab } of chunks) slab.retain();
    try {
      this.#window = Math.max(NARROWEST_WINDOW, this.#window - NARROWING);
      this.#slide(right);
      if (chunks.some(({ filled }) => filled === undefined)) await this.#waitFor(chunks);
      if (chunks.every(({ start, end: limit, filled = 0 }) => start + filled >= Math.min(end, limit))) {
        return deliver(
          chunks.map(({ start, end: limit, slab }) =>
            slab.bytes.subarray(Math.max(0, offset - start), Math.min(end, limit) - start),
          ),
        );
      }
    } finally {
      for (const { slab } of chunks) slab.release();
    }
    // A read ahead that failed or came up short is not the reader's failure: only its own read can tell.
    this.drop();
    return this.readExactly(right, offset, length, deliver);
  }

  /** Forgets what was read ahead: when another client may have changed the file, and at the last close. */
  drop(): void {
    for (const chunk of this.#chunks.splice(0)) chunk.discard();
    this.#version = this.io.version;
    clearInterval(this.#idleTimer);
    this.#idleTimer = undefined;
  }

  #covers(start: number, end: number): boolean {
    return (this.#chunks[0]?.start ?? Infinity) <= start && end <= (this.#chunks.at(-1)?.end ?? 0);
  }

  async #waitFor(chunks: readonly Chunk[]): Promise<void> {
    const startedAt = performance.now();
    this.#waitingReaders++;
    for (const { arrival } of chunks) await arrival;
    this.#waitingReaders--;
    if (performance.now() - startedAt > LONG_WAIT_MS) this.#window = Math.min(WIDEST_WINDOW, 2 * this.#window);
    this.#idleTimer?.refresh();
  }

  /** Lets go of what the reader has passed, and reads ahead of it, no further than eight times as far as it has come. */
  #slide(right: IoRight): void {
    const position = this.#runEnd;
    while ((this.#chunks[0]?.end ?? Infinity) <= position) this.#chunks.shift()?.discard();
    const run = position - this.#runStart;
    const window = Math.min(8 * run, this.#window);
    let start = this.#chunks.at(-1)?.end ?? position;
    if (run < SEQUENTIAL_AFTER || start - position > window - Math.min(BATCH, window / 2)) return;

    const capacity = window >= NARROWEST_WINDOW ? this.io.largestRead : MAX_IO;
    for (const limit = Math.min(position + window, this.io.size); start < limit && memory.tryAcquire(capacity); ) {
      const chunk = new Chunk(this.io, right, start, capacity);
      this.#chunks.push(chunk);
      start = chunk.end;
    }
    this.#idleTimer ??= this.#watchForIdleness();
  }

  /** Time spent waiting for a slow server is not idleness. */
  #watchForIdleness(): NodeJS.Timeout {
    let lastPosition = this.#runEnd;
    return setInterval(() => {
      if (lastPosition === this.#runEnd && this.#waitingReaders === 0) this.drop();
      lastPosition = this.#runEnd;
    }, MAX_IDLE_MS).unref();
  }
}
