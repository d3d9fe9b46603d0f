import type { Disk } from '../disk.js';
import { crc32 } from '../iscsi/wire/crc.js';
import { readBytes } from '../signature.js';

/** RFC 6688, section 3. */
export const PNFS_PARTITION_TYPE = 'e5b72a69-23e5-4b4d-b176-16532674fc34';

const HEADER_LENGTH = 92;
const MIN_ENTRY_LENGTH = 128;
const MAX_TABLE_LENGTH = 1 << 20;

export interface Partition {
  readonly number: number;
  readonly type: string;
  readonly start: number;
  readonly size: number;
}

/** The entries of the primary GUID partition table. None if there is no table, or if a checksum is wrong. */
export async function readPartitions(disk: Disk): Promise<Partition[]> {
  const { sectorSize } = disk;
  const header = await readBytes(disk, sectorSize, sectorSize);
  if (header === undefined || !isSoundHeader(header)) return [];
  const count = header.readUInt32LE(80);
  const entryLength = header.readUInt32LE(84);
  if (entryLength < MIN_ENTRY_LENGTH || count * entryLength > MAX_TABLE_LENGTH) return [];
  const table = await readBytes(disk, Number(header.readBigUInt64LE(72)) * sectorSize, count * entryLength);
  if (table === undefined || crc32(table) !== header.readUInt32LE(88)) return [];

  const entries = Array.from({ length: count }, (_, index): Partition => {
    const entry = table.subarray(index * entryLength);
    const [first, last] = [Number(entry.readBigUInt64LE(32)), Number(entry.readBigUInt64LE(40))];
    return { number: index + 1, type: guidOf(entry), start: first * sectorSize, size: (last - first + 1) * sectorSize };
  });
  return entries.filter(({ type }) => /[^0-]/.test(type));
}

function isSoundHeader(sector: Buffer): boolean {
  const length = sector.readUInt32LE(12);
  if (sector.toString('latin1', 0, 8) !== 'EFI PART' || length < HEADER_LENGTH || length > sector.length) return false;
  return crc32(Buffer.from(sector.subarray(0, length)).fill(0, 16, 20)) === sector.readUInt32LE(16);
}

/** The first three fields are stored little-endian. */
function guidOf(bytes: Buffer): string {
  const reversed = (start: number, end: number): string =>
    Buffer.from(bytes.subarray(start, end)).reverse().toString('hex');
  const rest = [bytes.toString('hex', 8, 10), bytes.toString('hex', 10, 16)];
  return [reversed(0, 4), reversed(4, 6), reversed(6, 8), ...rest].join('-');
}
