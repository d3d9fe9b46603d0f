import type { Placement } from '../../pnfs/driver.js';
import type { Range } from '../../support/range.js';
import type { VolumeDevice } from './device.js';

/** Storage for a range of a file: the byte at a file offset lies at that offset plus `shift` in the device's volume. */
export interface Place {
  readonly device: VolumeDevice;
  readonly shift: number;
}

/**
 * A range of a file, with where it is read from and where it is written to. The states of RFC 5663, section 2.3, are:
 *
 *     state                        source   target
 *     NONE_DATA                    -        -
 *     READ_DATA                    A        -
 *     INVALID_DATA                 -        A
 *     READ_DATA over INVALID_DATA  A        B
 *     READ_WRITE_DATA              A        A
 *
 * Uninitialised storage is never a source, so it is never read.
 */
export interface Extent extends Range {
  readonly source: Place | undefined;
  readonly target: Place | undefined;
  /** The source may hold anything from this file offset on, which was the end of the file: that reads as zeros. */
  readonly dataEnd: number;
  /** One block, which the server calls INVALID_DATA from `dataEnd` on. So a commit lists it, once it is written. */
  readonly hasInvalidTail?: boolean;
}

export const samePlace = (a: Place | undefined, b: Place | undefined): boolean =>
  a === b || (a?.device === b?.device && a?.shift === b?.shift);

export const extentsAlike = (a: Extent, b: Extent): boolean =>
  samePlace(a.source, b.source) &&
  samePlace(a.target, b.target) &&
  a.dataEnd === b.dataEnd &&
  a.hasInvalidTail === b.hasInvalidTail;

export const isInitialised = ({ source, target }: Extent): boolean => target !== undefined && samePlace(source, target);

function kindOf(extent: Extent): string {
  if (extent.source === undefined) return extent.target === undefined ? 'hole' : 'unwritten';
  return extent.target === undefined || isInitialised(extent) ? 'data' : 'copy-on-write';
}

/** An extent that lies in one piece on one disk is given with its offset there; any other, by its device's disks. */
export function placementOf(extent: Extent): Placement {
  const { start, end } = extent;
  const kind = kindOf(extent);
  const place = extent.source ?? extent.target;
  if (place === undefined) return { start, end, kind, mirrors: [] };
  const { disk, offset, length } = place.device.volume.locate(start + place.shift, end - start);
  const targets =
    length === end - start ? [{ device: disk.name, offset }] : place.device.diskNames.map((device) => ({ device }));
  return { start, end, kind, mirrors: [targets] };
}
