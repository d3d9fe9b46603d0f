/** Volume trees: where on which disk a byte of a volume lies (RFC 5663, section 2.2.2; RFC 8154, section 2.3.2). */
import type { Disk } from '../../storage/disk.js';
import { firstIndex, roundDown } from '../../support/range.js';
import { demand } from './rules.js';
import type { CompositeVolume } from './wire.js';

/** Bytes that follow each other both in a volume and on one disk. */
export interface DiskRun {
  readonly disk: Disk;
  readonly offset: number;
  readonly length: number;
}

export interface Volume {
  readonly size: number;
  /** I/O that is aligned to this is aligned on every disk below. */
  readonly sectorSize: number;
  /** The first run of the `length` bytes at `offset`, which all lie inside the volume. */
  locate(offset: number, length: number): DiskRun;
}

export const wholeDisk = (disk: Disk): Volume => ({
  size: disk.size,
  sectorSize: disk.sectorSize,
  locate: (offset, length) => ({ disk, offset, length }),
});

export const membersOf = (volume: CompositeVolume): readonly number[] =>
  volume.kind === 'slice' ? [volume.member] : volume.members;

/** `members` are the volumes that `membersOf` names, and there is at least one. */
export function compose(volume: CompositeVolume, members: readonly Volume[]): Volume {
  const sectorSize = Math.max(...members.map((member) => member.sectorSize));
  const composed = { sectorSize, ...arrange(volume, members, sectorSize) };
  demand(composed.size > 0 && Number.isSafeInteger(composed.size), 'a volume is empty or impossibly large');
  return composed;
}

type Arrangement = Omit<Volume, 'sectorSize'>;

function arrange(volume: CompositeVolume, members: readonly Volume[], sectorSize: number): Arrangement {
  switch (volume.kind) {
    case 'slice':
      return slice(members[0] as Volume, volume.start, volume.length);
    case 'concat':
      return concat(members, sectorSize);
    case 'stripe':
      return stripe(members, volume.unit, sectorSize);
  }
}

function slice(whole: Volume, start: number, size: number): Arrangement {
  demand(start + size <= whole.size, 'a slice runs past the end of its volume');
  demand(start % whole.sectorSize === 0, 'a slice starts in the middle of a sector');
  return { size, locate: (offset, length) => whole.locate(start + offset, length) };
}

function concat(members: readonly Volume[], sectorSize: number): Arrangement {
  let size = 0;
  const parts = members.map((member) => {
    demand(size % sectorSize === 0, 'concatenated volumes meet in the middle of a sector');
    size += member.size;
    return { member, start: size - member.size, end: size };
  });
  return {
    size,
    locate(offset, length) {
      const part = parts[firstIndex(parts, ({ end }) => end > offset)] as (typeof parts)[number];
      return part.member.locate(offset - part.start, Math.min(length, part.end - offset));
    },
  };
}

function stripe(members: readonly Volume[], unit: number, sectorSize: number): Arrangement {
  const memberSize = (members[0] as Volume).size;
  demand(unit > 0 && unit % sectorSize === 0, 'a stripe unit is not a whole number of sectors');
  demand(
    members.every(({ size }) => size === memberSize),
    'striped volumes differ in size',
  );
  return {
    size: roundDown(memberSize, unit) * members.length,
    locate(offset, length) {
      const inUnit = offset % unit;
      const units = (offset - inUnit) / unit;
      const column = units % members.length;
      const row = (units - column) / members.length;
      return (members[column] as Volume).locate(row * unit + inUnit, Math.min(length, unit - inUnit));
    },
  };
}
