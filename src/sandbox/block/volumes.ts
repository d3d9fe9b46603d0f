/** The server's side of volume trees. It shares no arithmetic with the client, so that one checks the other. */
import type { BlockVolume } from '../../layouts/block/wire.js';
import { KiB } from '../../support/range.js';
import { type Image, LABEL_AREA } from './image.js';

type Visit = (image: Image, offset: number, length: number) => void;

export interface ServedVolume {
  readonly size: number;
  /** Visits, in order, the pieces of images that make up a range. */
  walk(offset: number, length: number, visit: Visit): void;
  /** Its entry in a device address, given the index of any other volume. */
  describe(indexOf: (member: ServedVolume) => number): BlockVolume;
}

export const simple = (image: Image): ServedVolume => ({
  size: image.size,
  walk: (offset, length, visit) => visit(image, offset, length),
  describe: () => ({ kind: 'simple', signature: image.signature }),
});

const slice = (whole: ServedVolume, start: number, size: number): ServedVolume => ({
  size,
  walk: (offset, length, visit) => whole.walk(start + offset, length, visit),
  describe: (indexOf) => ({ kind: 'slice', start, length: size, member: indexOf(whole) }),
});

const concat = (head: ServedVolume, tail: ServedVolume): ServedVolume => ({
  size: head.size + tail.size,
  walk(offset, length, visit) {
    const inHead = Math.max(0, Math.min(length, head.size - offset));
    if (inHead > 0) head.walk(offset, inHead, visit);
    if (inHead < length) tail.walk(offset + inHead - head.size, length - inHead, visit);
  },
  describe: (indexOf) => ({ kind: 'concat', members: [head, tail].map(indexOf) }),
});

const stripe = (unit: number, members: readonly ServedVolume[]): ServedVolume => ({
  size: members.reduce((sum, { size }) => sum + size, 0),
  walk(offset, length, visit) {
    for (let index = Math.floor(offset / unit); index * unit < offset + length; index++) {
      const from = Math.max(offset, index * unit);
      const to = Math.min(offset + length, (index + 1) * unit);
      const unitsAbove = Math.floor(index / members.length);
      members[index % members.length]?.walk(from - (index - unitsAbove) * unit, to - from, visit);
    }
  },
  describe: (indexOf) => ({ kind: 'stripe', unit, members: members.map(indexOf) }),
});

/** Two volumes on three disks: a short slice followed by a stripe of slices, and a slice of a slice. */
export function nested(images: readonly Image[]): ServedVolume[] {
  const unlabelled = images.map((image) => slice(simple(image), LABEL_AREA, image.size - 2 * LABEL_AREA));
  const shared = unlabelled[0] as ServedVolume;
  const cut = 192 * KiB;
  return [concat(slice(shared, 0, cut), stripe(64 * KiB, unlabelled.slice(1))), slice(shared, cut, shared.size - cut)];
}

/** The tree as a list, members first. */
export function flatten(root: ServedVolume): BlockVolume[] {
  const entries: BlockVolume[] = [];
  const indexOf = (volume: ServedVolume): number => entries.push(volume.describe(indexOf)) - 1;
  indexOf(root);
  return entries;
}
