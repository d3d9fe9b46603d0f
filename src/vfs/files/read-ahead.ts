/** Notices a sequential reader, and reads ahead of it within a bound on memory. */
import type { IoRight } from '../../nfs4/io-right.js';
import type { FileIo } from '../../pnfs/file-io.js';
import { Semaphore } from '../../support/async.js';
import { ErrnoError } from '../../support/errors.js';
import { KiB, MiB, overlaps, roundDown } from '../../support/range.js';
import { MAX_IO } from '../../support/slab.js';
import type { ReadRequest } from '../file-system.js';
import { Chunk, type Deliver } from './chunk.js';
import { ReadTurns } from './read-turns.js';

/** For all files together. When it is used up, reads go on without reading ahead. */
const memory = new Semaphore(48 * MiB);

/** For the other large reads, each of which takes a slab of MAX_IO. In one queue, a slow server would set the pace of all. */
const turnsByServer = new WeakMap<object, ReadTurns>();
const TURNS = 16;
const LARGEST_WITHOUT_A_TURN = 256 * KiB;

/** A narrow window wastes less when the reader stops. A wide one keeps many servers, or a distant one, busy. */
const NARROWEST_WINDOW = 20 * MiB;
const WIDEST_WINDOW = 32 * MiB;

/** In a narrower one, too few of the largest reads would be under way at once. */
const WINDOW_FOR_LARGE_READS = 12 * MiB;

/** A reader that waits this long doubles the window. Each one that does not narrows it a little. */
const LONG_WAIT_MS = 4;
const NARROWING = 256 * KiB;

/** Reads go out several at a time: between two copies of a MiB, the code that sends one has left the cache too. */
const BATCH = 4 * MiB;

/** A reader shows that it is sequential by reading this much in a row. The kernel's own read-ahead covers the start. */
const SEQUENTIAL_AFTER = 256 * KiB;

/** What is not read in this time is dropped, so that an idle reader keeps neither memory nor stale bytes. */
const MAX_IDLE_MS = 1000;

/** The readers that are sequential now. They share the memory. */
const streams = new Set<ReadAhead>();

/** Where the latest runs in each file began. Readers that divide a file among them each stop where the next began. */
const runStartsByFile = new WeakMap<FileIo, number[]>();
const MAX_RUN_STARTS = 64;

/** A share of no more than this many of the kernel's requests adds nothing to the kernel's own read-ahead. */
const KERNEL_REQUESTS_AHEAD = 4;

/** Reads for one open file, and keeps a window of reads in flight ahead of a sequential reader. */
export class ReadAhead {
  /** In order and without gaps. */
  readonly #chunks: Chunk[] = [];
  readonly #turns: ReadTurns;
  #version: number;
  #window = NARROWEST_WINDOW;
  #runStart = 0;
  #runEnd = 0;
  #waitingReaders = 0;
  #mayHaveParked = false;
  #idleTimer: NodeJS.Timeout | undefined;

  /** `server` only stands for the file's MDS. */
  constructor(
    private readonly io: FileIo,
    server: object,
  ) {
    this.#turns = turnsByServer.get(server) ?? new ReadTurns(TURNS);
    turnsByServer.set(server, this.#turns);
    this.#version = io.version;
  }

  expects(offset: number): boolean {
    return offset === this.#runEnd || this.isAheadAt(offset);
  }

  isAheadAt(offset: number): boolean {
    return this.#covers(offset, offset + 1);
  }

  /** Reads just what is asked for, as O_DIRECT wants. */
  async readExactly(right: IoRight, request: ReadRequest, deliver: Deliver): Promise<void> {
    const { offset: start, length, ship } = request;
    // Even a wait for a free turn would let the caller's reads ahead leave first.
    const endTurn = length > LARGEST_WITHOUT_A_TURN ? (this.#turns.tryTake() ?? (await this.#turns.take())) : undefined;
    const chunk = new Chunk(this.io, right, start, start + length, ship !== undefined, endTurn);
    try {
      await chunk.arrival;
      if (chunk.failure !== undefined) throw chunk.failure;
      const range = { start, end: start + (chunk.filled ?? 0) };
      if (!chunk.has(range)) throw new ErrnoError('EIO', 'a pipe lost what had been read');
      Chunk.handOver([chunk], range, request, deliver);
    } finally {
      chunk.release();
    }
  }

  async read(right: IoRight, request: ReadRequest, deliver: Deliver): Promise<void> {
    const { offset, length } = request;
    const range = { start: offset, end: Math.min(offset + length, this.io.size) };
    const mayHaveParked = this.#mayHaveParked && request.ship === undefined;
    if (!this.expects(offset) || this.#version !== this.io.version || mayHaveParked) {
      this.drop();
      this.#runStart = offset;
    }
    this.#runEnd = offset + length;
    if (this.#chunks.length === 0 || offset === this.#chunks.at(-1)?.end) this.#widen(right, request);

    if (range.end <= offset || !this.#covers(offset, range.end)) {
      const exact = this.readExactly(right, request, deliver);
      this.#slide(right, request);
      return await exact;
    }
    const chunks = this.#chunks.filter((chunk) => overlaps(chunk, range));
    for (const chunk of chunks) chunk.retain();
    try {
      this.#window = Math.max(NARROWEST_WINDOW, this.#window - NARROWING);
      this.#slide(right, request);
      if (chunks.some(({ filled }) => filled === undefined)) await this.#waitFor(chunks);
      if (chunks.every((chunk) => chunk.has(range))) return Chunk.handOver(chunks, range, request, deliver);
    } finally {
      for (const chunk of chunks) chunk.release();
    }
    // A read ahead that failed or came up short is not the reader's failure: only its own read can tell.
    this.drop();
    return this.readExactly(right, request, deliver);
  }

  /** Forgets what was read ahead: when another client may have changed the file, and at the last close. */
  drop(): void {
    for (const chunk of this.#chunks.splice(0)) chunk.release();
    this.#version = this.io.version;
    this.#mayHaveParked = false;
    streams.delete(this);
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

  /** Even a reader with no share worth a window can fetch at once what the kernel is about to ask for piece by piece. */
  #widen(right: IoRight, request: ReadRequest): void {
    const { offset, length } = request;
    const capacity = this.io.largestRead;
    const isCrowded = streams.has(this) && memory.capacity / streams.size < WINDOW_FOR_LARGE_READS;
    if (!isCrowded || length < MAX_IO || capacity <= MAX_IO || offset - this.#runStart < capacity) return;
    const limit = this.#limitFrom(offset + length);
    if (offset + 2 * length <= limit) this.#fetch(right, request, offset, capacity);
  }

  /** Adds a chunk, if there is memory for it, and gives its end. */
  #fetch(right: IoRight, { ship }: ReadRequest, start: number, capacity: number): number | undefined {
    if (!memory.tryAcquire(capacity)) return undefined;
    const end = roundDown(start, MAX_IO) + capacity;
    this.#chunks.push(new Chunk(this.io, right, start, end, ship !== undefined, () => memory.release(capacity)));
    this.#mayHaveParked ||= ship !== undefined;
    return end;
  }

  /** Where this run will probably end. */
  #limitFrom(position: number): number {
    let limit = this.io.size;
    for (const start of runStartsByFile.get(this.io) ?? []) if (start >= position) limit = Math.min(limit, start);
    return limit;
  }

  /** Lets go of what the reader has passed, and reads ahead of it, no further than eight times as far as it has come. */
  #slide(right: IoRight, request: ReadRequest): void {
    const position = this.#runEnd;
    while ((this.#chunks[0]?.end ?? Infinity) <= position) this.#chunks.shift()?.release();
    const run = position - this.#runStart;
    if (run < SEQUENTIAL_AFTER) return;
    if (!streams.has(this)) this.#noteRun();
    this.#idleTimer ??= this.#watchForIdleness();
    const share = memory.capacity / streams.size;
    const window = Math.min(8 * run, this.#window, share);
    let start: number | undefined = this.#chunks.at(-1)?.end ?? position;
    if (share <= KERNEL_REQUESTS_AHEAD * request.length || start - position > window - Math.min(BATCH, window / 2))
      return;

    const capacity = window >= WINDOW_FOR_LARGE_READS ? this.io.largestRead : MAX_IO;
    const limit = Math.min(position + window, this.#limitFrom(position));
    while (start !== undefined && start < limit) start = this.#fetch(right, request, start, capacity);
  }

  #noteRun(): void {
    streams.add(this);
    const runStarts = runStartsByFile.get(this.io) ?? [];
    runStartsByFile.set(this.io, [...runStarts.slice(1 - MAX_RUN_STARTS), this.#runStart]);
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
