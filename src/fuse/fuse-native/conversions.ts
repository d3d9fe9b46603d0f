/** Attributes in the narrow form that fuse-native takes: 32-bit counts, and times in milliseconds. */
import type { NodeId, Stat, Timestamp, Usage } from '../../vfs/file-system.js';
import { packDevice } from '../front-end.js';

export type NarrowFields = Readonly<Record<string, number>>;

const FIRST_STAND_IN = 2 ** 31;

/** A number that does not fit is replaced, not cut short: cp and tar take files of one number for hard links. */
export const narrowIno = (ino: bigint, node: NodeId): number =>
  ino < FIRST_STAND_IN ? Number(ino) : FIRST_STAND_IN + (node % FIRST_STAND_IN);

const toMs = ({ seconds, nanoseconds }: Timestamp): number =>
  Math.max(0, Number(seconds) * 1000 + Math.floor(nanoseconds / 1e6));

export function fromMs(ms: number): Timestamp {
  const seconds = Math.floor(ms / 1000);
  return { seconds: BigInt(seconds), nanoseconds: (ms - seconds * 1000) * 1e6 };
}

export const narrowStat = ({ ino, rdev, atime, mtime, ctime, ...rest }: Stat, node: NodeId): NarrowFields => ({
  ...rest,
  ino: narrowIno(ino, node),
  rdev: packDevice(rdev),
  atime: toMs(atime),
  mtime: toMs(mtime),
  ctime: toMs(ctime),
});

const LARGEST_COUNT = 2n ** 32n - 1n;

/** A large export is described in larger blocks. */
export function narrowUsage(usage: Usage): NarrowFields {
  let shift = 0n;
  while (usage.blocks >> shift > LARGEST_COUNT) shift++;
  const blockSize = usage.blockSize * 2 ** Number(shift);
  const capped = (count: bigint): number => Number(count < LARGEST_COUNT ? count : LARGEST_COUNT);
  return {
    bsize: blockSize,
    frsize: blockSize,
    blocks: capped(usage.blocks >> shift),
    bfree: capped(usage.freeBlocks >> shift),
    bavail: capped(usage.availableBlocks >> shift),
    files: capped(usage.files),
    ffree: capped(usage.freeFiles),
    favail: capped(usage.freeFiles),
    namemax: usage.maxNameLength,
  };
}
