/** Checks the extent list of a segment (RFC 5663, sections 2.1 and 2.3.1; RFC 8154, section 2.4.1). */
import type { Segment } from '../../pnfs/driver.js';
import { MiB, type Range, RangeSet, roundDown, roundUp } from '../../support/range.js';
import type { VolumeDevice } from './device.js';
import { type Extent, extentsAlike, type Place } from './extent.js';
import { RangeMap } from './range-map.js';
import { decodeOrRefuse, demand } from './rules.js';
import { extentList, type WireExtent } from './wire.js';

const SMALLEST_SECTOR = 512;

/** A partial write takes a buffer of up to two blocks more than its data. */
const LARGEST_BLOCK = 4 * MiB;

const endOf = ({ fileOffset, length }: WireExtent): number => fileOffset + length;

const isWritable = ({ state }: WireExtent): boolean => state === 'readWrite' || state === 'invalid';

const isAligned = (unit: number, ...values: number[]): boolean => values.every((value) => value % unit === 0);

const storageOf = ({ storageOffset, length }: WireExtent): Range => ({
  start: storageOffset,
  end: storageOffset + length,
});

/** The extents that a segment grants, disjoint and in order. Throws unless all of the segment may be used. */
export async function extentsGranted(
  segment: Segment,
  blockSize: number,
  deviceOf: (id: Buffer) => Promise<VolumeDevice>,
): Promise<Extent[]> {
  const sent = decodeOrRefuse(extentList, segment.body, 'extent list');
  demand(
    blockSize > 0 && blockSize <= LARGEST_BLOCK && isAligned(SMALLEST_SECTOR, blockSize),
    'its block size cannot be used',
  );
  const { listed, splitAt } = withLastBlockWhole(sent, segment, blockSize);
  for (const [index, extent] of listed.entries()) checkExtent(extent, listed[index - 1], segment, blockSize);
  checkCoverage(listed, segment, blockSize);
  if (segment.iomode === 'write') checkCopySources(listed);
  const map = resolve(listed, await placesOf(listed, blockSize, deviceOf), segment);
  if (splitAt !== undefined) {
    const block = { start: roundDown(splitAt, blockSize), end: roundUp(splitAt, blockSize) };
    const hasInvalidTail = segment.iomode === 'write';
    for (const last of map.within(block))
      map.set({ ...last, dataEnd: Math.min(last.dataEnd, splitAt), hasInvalidTail });
  }
  return map.within(segment);
}

/**
 * One server ends its data at the exact size of the file, where the RFC wants a whole block. Gives the list with that
 * block made whole, and the offset at which it was split. For writing, the rest of the block must have been granted too.
 */
function withLastBlockWhole(
  sent: readonly WireExtent[],
  segment: Segment,
  blockSize: number,
): { listed: readonly WireExtent[]; splitAt?: number } {
  const isWrite = segment.iomode === 'write';
  const index = sent.findLastIndex(({ state }) => state === (isWrite ? 'readWrite' : 'read'));
  const [data, next] = [sent[index], sent[index + 1]];
  if (data === undefined) return { listed: sent };
  const splitAt = endOf(data);
  // A commit of ours may have made the file longer between the grant and the look at its size.
  const isAtFileEnd = isWrite ? splitAt <= segment.fileSize : splitAt === segment.fileSize;
  if (!isAtFileEnd || !Number.isSafeInteger(splitAt) || isAligned(isWrite ? blockSize : SMALLEST_SECTOR, splitAt))
    return { listed: sent };

  const rest = roundUp(splitAt, blockSize) - splitAt;
  const follows = next?.fileOffset === splitAt;
  const ownsRest = isWrite
    ? follows &&
      next.state === 'invalid' &&
      next.length >= rest &&
      next.deviceId.equals(data.deviceId) &&
      next.storageOffset === storageOf(data).end
    : next === undefined || follows;
  if (!ownsRest) return { listed: sent };
  const beyond =
    next === undefined || next.length <= rest
      ? []
      : [{ ...next, fileOffset: splitAt + rest, length: next.length - rest, storageOffset: next.storageOffset + rest }];
  return { listed: sent.toSpliced(index, 2, { ...data, length: data.length + rest }, ...beyond), splitAt };
}

function checkExtent(extent: WireExtent, previous: WireExtent | undefined, segment: Segment, blockSize: number): void {
  const { state, fileOffset, length, storageOffset } = extent;
  if (segment.iomode === 'read') demand(!isWritable(extent), 'a read layout has a writable extent');
  else demand(state !== 'none', 'a write layout has a hole');
  demand(length > 0, 'an extent is empty');
  demand(
    previous === undefined ||
      previous.fileOffset < fileOffset ||
      (previous.fileOffset === fileOffset && previous.state === 'read' && state === 'invalid'),
    'extents are out of order',
  );
  // Only a hole may run on past the offsets that can be counted exactly.
  const endless = !Number.isSafeInteger(endOf(extent));
  demand(!endless || state === 'none', 'an extent lies beyond the largest file');
  demand(
    isAligned(isWritable(extent) ? blockSize : SMALLEST_SECTOR, fileOffset, endless ? 0 : length) &&
      (!isWritable(extent) || isAligned(blockSize, storageOffset)),
    'an extent is not aligned',
  );
}

/** The extents that carry a segment are contiguous, and span it. Only a read layout may stop at the end of the file. */
function checkCoverage(listed: readonly WireExtent[], segment: Segment, blockSize: number): void {
  const carriers = segment.iomode === 'read' ? listed : listed.filter(isWritable);
  const first = carriers[0];
  demand(
    first !== undefined && first.fileOffset <= segment.start && segment.start < endOf(first),
    'the first extent does not hold the start of the segment',
  );
  let reach = first.fileOffset;
  for (const extent of carriers) {
    demand(extent.fileOffset === reach, 'extents overlap or leave a gap');
    reach = endOf(extent);
  }
  const needed = segment.iomode === 'read' ? Math.min(segment.end, segment.fileSize) : segment.end;
  demand(reach >= needed, 'the extents stop short of the end of the segment');
  demand(segment.iomode === 'read' || isAligned(blockSize, segment.start, segment.end), 'the segment is not aligned');
}

/** In a write layout, READ_DATA only ever lies over INVALID_DATA. */
function checkCopySources(listed: readonly WireExtent[]): void {
  const uninitialised = new RangeSet();
  for (const extent of listed) {
    if (extent.state === 'invalid') uninitialised.add({ start: extent.fileOffset, end: endOf(extent) });
  }
  let reach = 0;
  for (const extent of listed.filter(({ state }) => state === 'read')) {
    demand(extent.fileOffset >= reach, 'read-only extents overlap');
    reach = endOf(extent);
    demand(
      uninitialised.covers({ start: extent.fileOffset, end: reach }),
      'a read-only extent has no storage to be copied to',
    );
  }
}

/** The device id of a hole means nothing, so it is not looked up. */
async function placesOf(
  listed: readonly WireExtent[],
  blockSize: number,
  deviceOf: (id: Buffer) => Promise<VolumeDevice>,
): Promise<Map<WireExtent, Place>> {
  const placeByExtent = new Map<WireExtent, Place>();
  const extentsByDevice = new Map<VolumeDevice, WireExtent[]>();
  for (const extent of listed.filter(({ state }) => state !== 'none')) {
    const device = await deviceOf(extent.deviceId);
    const { size, sectorSize } = device.volume;
    demand(storageOf(extent).end <= size, 'an extent runs past the end of its volume');
    demand(
      isAligned(sectorSize, extent.fileOffset, extent.length, extent.storageOffset, isWritable(extent) ? blockSize : 0),
      "an extent is not aligned to its disk's sectors",
    );
    placeByExtent.set(extent, { device, shift: extent.storageOffset - extent.fileOffset });
    if (extentsByDevice.get(device)?.push(extent) === undefined) extentsByDevice.set(device, [extent]);
  }
  for (const extents of extentsByDevice.values()) checkStorageIsExclusive(extents);
  return placeByExtent;
}

/** Read-only extents may share storage. A write to shared storage would change other data, such as a snapshot. */
function checkStorageIsExclusive(extents: readonly WireExtent[]): void {
  let reach = 0;
  let writableReach = 0;
  for (const extent of extents.toSorted((a, b) => a.storageOffset - b.storageOffset)) {
    const { start, end } = storageOf(extent);
    demand(start >= (isWritable(extent) ? reach : writableReach), 'a writable extent shares its storage');
    reach = Math.max(reach, end);
    if (isWritable(extent)) writableReach = end;
  }
}

/** Lays the sources of copies over their targets. */
function resolve(
  listed: readonly WireExtent[],
  places: ReadonlyMap<WireExtent, Place>,
  segment: Segment,
): RangeMap<Extent> {
  const map = new RangeMap(extentsAlike);
  map.set({ start: segment.start, end: segment.end, source: undefined, target: undefined, dataEnd: Infinity });
  for (const extent of listed.filter(({ state }) => state === 'invalid')) {
    const target = places.get(extent);
    map.set({ start: extent.fileOffset, end: endOf(extent), source: undefined, target, dataEnd: Infinity });
  }
  for (const extent of listed.filter(({ state }) => state === 'read' || state === 'readWrite')) {
    const source = places.get(extent);
    for (const below of map.within({ start: extent.fileOffset, end: endOf(extent) })) {
      // Under a read layout the file may still grow, so only a writer can rely on its size.
      const dataEnd = segment.iomode === 'write' && segment.fileSize < below.end ? segment.fileSize : Infinity;
      map.set({ ...below, source, target: extent.state === 'read' ? below.target : source, dataEnd });
    }
  }
  return map;
}
