import { RangeSet, roundDown, roundUp } from '../support/range.js';
import { Slab } from '../support/slab.js';
import { type Disk, openGate, type SignaturePart, StorageError } from './disk.js';

/** As long as a UUID. Anything shorter could be a magic number that every disk of some kind holds. */
const MIN_SIGNATURE_BYTES = 16;

type ReadableDisk = Pick<Disk, 'size' | 'sectorSize' | 'read'>;

/** Refuses a signature that could match a disk by chance. Bytes that several parts repeat count once. */
export function checkSignature(parts: readonly SignaturePart[]): void {
  const covered = new RangeSet();
  for (const { offset, contents } of parts) covered.add({ start: offset, end: offset + contents.length });
  const length = covered.ranges.reduce((sum, { start, end }) => sum + end - start, 0);
  if (length < MIN_SIGNATURE_BYTES) {
    const why = `it has ${length} bytes, and at least ${MIN_SIGNATURE_BYTES} are needed`;
    throw new StorageError('unreachable', `the server's disk signature is too short: ${why}`);
  }
  if (parts.every(({ contents }) => contents.every((byte) => byte === 0))) {
    throw new StorageError('unreachable', "the server's disk signature is all zeros, so any blank disk would match it");
  }
}

/** A copy of bytes that need not be whole sectors. Undefined if the disk does not reach that far. */
export async function readBytes(disk: ReadableDisk, offset: number, length: number): Promise<Buffer | undefined> {
  if (!Number.isSafeInteger(offset) || offset < 0 || offset + length > disk.size) return undefined;
  const start = roundDown(offset, disk.sectorSize);
  const end = Math.min(roundUp(offset + length, disk.sectorSize), disk.size);
  return Slab.lend(end - start, async (sectors) => {
    await disk.read(start, sectors, openGate);
    return Buffer.from(sectors.subarray(offset - start, offset - start + length));
  });
}

export async function hasSignature(disk: ReadableDisk, parts: readonly SignaturePart[]): Promise<boolean> {
  for (const { offset, contents } of parts) {
    const found = await readBytes(disk, offset < 0 ? disk.size + offset : offset, contents.length);
    if (!found?.equals(contents)) return false;
  }
  return true;
}

export function formatSignature(parts: readonly SignaturePart[]): string {
  const first = parts.find(({ contents }) => contents.length > 0);
  const isAll = parts.length === 1 && (first?.contents.length ?? 0) <= MIN_SIGNATURE_BYTES;
  return `${first?.contents.toString('hex', 0, MIN_SIGNATURE_BYTES)}${isAll ? '' : '...'} at ${first?.offset}`;
}
