import { closeSync, constants, ftruncateSync, openSync, readSync, rmSync, writeSync } from 'node:fs';
import { MiB, type Range, RangeSet } from '../support/range.js';
import type { FileStorage } from './provider.js';

const MAX_OPEN_FILES = 256;
const ZEROS = Buffer.alloc(MiB);

/** Oldest first. */
const descriptorByPath = new Map<string, number>();

function descriptorOf(path: string): number {
  let descriptor = descriptorByPath.get(path);
  if (descriptor === undefined) {
    const [oldest] = descriptorByPath.keys();
    if (oldest !== undefined && descriptorByPath.size >= MAX_OPEN_FILES) close(oldest);
    descriptor = openSync(path, constants.O_RDWR | constants.O_CREAT, 0o600);
    descriptorByPath.set(path, descriptor);
  }
  return descriptor;
}

function close(path: string): void {
  const descriptor = descriptorByPath.get(path);
  if (descriptor !== undefined) closeSync(descriptor);
  descriptorByPath.delete(path);
}

/** What is left of `range` without `hole`: none, one or two pieces, which keep its other fields. */
export function without<R extends Range>(range: R, hole: Range): R[] {
  const pieces = [
    { ...range, end: Math.min(range.end, hole.start) },
    { ...range, start: Math.max(range.start, hole.end) },
  ];
  return pieces.filter(({ start, end }) => start < end);
}

/** The parts of `ranges` that lie in `window`. */
export const clipped = (ranges: readonly Range[], window: Range): Range[] =>
  ranges
    .map(({ start, end }) => ({ start: Math.max(start, window.start), end: Math.min(end, window.end) }))
    .filter(({ start, end }) => start < end);

/** Bytes in a sparse file of the host, which exists from the first write on. */
export class DataFile implements FileStorage {
  #data = new RangeSet();

  constructor(readonly path: string) {}

  /** One past the last byte that is not in a hole. */
  get end(): number {
    return this.#data.ranges.at(-1)?.end ?? 0;
  }

  read(offset: number, into: Buffer): void {
    into.fill(0, offset < this.end ? readSync(descriptorOf(this.path), into, 0, into.length, offset) : 0);
  }

  write(offset: number, data: Buffer): void {
    for (let done = 0; done < data.length; )
      done += writeSync(descriptorOf(this.path), data, done, data.length - done, offset + done);
    this.#data.add({ start: offset, end: offset + data.length });
  }

  punch(range: Range): void {
    if (range.start >= this.end) return;
    if (range.end >= this.end) ftruncateSync(descriptorOf(this.path), range.start);
    else {
      for (const { start, end } of clipped(this.#data.ranges, range))
        for (let at = start; at < end; at += MiB) this.write(at, ZEROS.subarray(0, end - at));
    }
    const kept = this.#data.ranges.flatMap((data) => without(data, range));
    this.#data = new RangeSet();
    for (const data of kept) this.#data.add(data);
  }

  dataRanges(): readonly Range[] {
    return this.#data.ranges;
  }

  discard(): void {
    close(this.path);
    rmSync(this.path, { force: true });
    this.#data = new RangeSet();
  }
}
