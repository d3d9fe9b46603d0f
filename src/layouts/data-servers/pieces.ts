/** Cuts an I/O into pieces, and runs them side by side. */
import { DirectIoError } from '../../pnfs/driver.js';
import { DataServerError, NO_ANSWER } from './errors.js';

/** The most pieces of one I/O that are under way at once: a stripe unit can be as small as 64 bytes. */
const MAX_PARALLEL = 64;

export interface Chunk {
  /** How far into the whole it starts. */
  readonly skip: number;
  readonly bytes: Buffer;
}

export function* chunksOf(whole: Buffer, size: number): Generator<Chunk> {
  for (let skip = 0; skip < whole.length; skip += size) yield { skip, bytes: whole.subarray(skip, skip + size) };
}

/** Units dealt in turn to `count` stripes (RFC 5661, section 13.4; RFC 8435, section 6). */
export interface StripePattern {
  /** Of no account with one stripe. */
  readonly unit: number;
  readonly count: number;
  /** The stripe that takes the first unit. */
  readonly first: number;
  /** Where in the file the first unit starts. */
  readonly origin: number;
  /** A stripe's units lie end to end in its data file, not at their offsets in the file. */
  readonly isDense: boolean;
}

export interface StripePiece {
  readonly stripe: number;
  readonly fileOffset: number;
  readonly dataOffset: number;
  readonly bytes: Buffer;
}

/** Where the bytes that start at `offset` live. `offset` must not lie before the pattern's origin. */
export function* stripePiecesOf(pattern: StripePattern, offset: number, whole: Buffer): Generator<StripePiece> {
  const { count, first, origin, isDense } = pattern;
  const unit = count === 1 ? Number.MAX_SAFE_INTEGER : pattern.unit;
  for (let skip = 0; skip < whole.length; ) {
    const fileOffset = offset + skip;
    const intoUnit = (fileOffset - origin) % unit;
    const unitNumber = (fileOffset - origin - intoUnit) / unit;
    const inRow = unitNumber % count;
    const dataOffset = isDense ? ((unitNumber - inRow) / count) * unit + intoUnit : fileOffset;
    const bytes = whole.subarray(skip, skip + Math.min(unit - intoUnit, whole.length));
    yield { stripe: (inRow + first) % count, fileOffset, dataOffset, bytes };
    skip += bytes.length;
  }
}

/** A silence outranks all else, because a WRITE may yet land. */
function gravityOf(error: unknown): number {
  if (error instanceof DataServerError && error.status === NO_ANSWER) return 3;
  if (error instanceof DataServerError) return 2;
  return error instanceof DirectIoError ? 1 : 0;
}

export const gravestOf = (failures: readonly unknown[]): unknown =>
  failures.reduce((gravest, next) => (gravityOf(next) > gravityOf(gravest) ? next : gravest));

/**
 * Starts no more work after a failure, and fails only when all that it started has ended, so that none still uses the
 * caller's buffer. Of several failures it gives the gravest, so that a shut gate never hides one from the MDS.
 */
export async function inParallel<Item>(items: Iterable<Item>, work: (item: Item) => Promise<void>): Promise<void> {
  const queue = items[Symbol.iterator]();
  const failures: unknown[] = [];
  const drain = async (first: Item): Promise<void> => {
    try {
      await work(first);
      for (let next = queue.next(); !next.done && failures.length === 0; next = queue.next()) await work(next.value);
    } catch (error) {
      failures.push(error);
    }
  };
  const workers: Promise<void>[] = [];
  while (workers.length < MAX_PARALLEL) {
    const next = queue.next();
    if (next.done) break;
    workers.push(drain(next.value));
  }
  await Promise.all(workers);
  if (failures.length > 0) throw gravestOf(failures);
}
