/** Which data file holds which stripe (RFC 5661, sections 13.3 and 13.4). */
import type { FileHandle } from '../../nfs4/wire/types.js';
import { invalid } from '../data-servers/errors.js';
import type { StripePattern } from '../data-servers/pieces.js';
import type { FilesDevice } from './device.js';
import type { WireLayout } from './wire.js';

export function patternOf(layout: WireLayout, device: FilesDevice, segmentStart: number): StripePattern {
  const { striping, firstStripeIndex: first, patternOffset: origin } = layout;
  const count = device.stripes.length;
  if (striping.unit === 0) throw invalid('a files layout has a stripe unit of zero');
  if (first >= count) throw invalid('the first stripe index of a files layout is out of range');
  if (origin > segmentStart) throw invalid('a files layout starts before its striping pattern');
  return { unit: striping.unit, count, first, origin, isDense: striping.isDense };
}

/** One for each position in the stripe. */
export function fileHandlesOf(layout: WireLayout, device: FilesDevice, opened: FileHandle): readonly FileHandle[] {
  const { fileHandles } = layout;
  if (fileHandles.some(({ length }) => length === 0)) throw invalid('a files layout has an empty file handle');
  if (layout.striping.isDense) return checkedDense(fileHandles, device);
  if (fileHandles.length <= 1) return device.stripes.map(() => fileHandles[0] ?? opened);
  if (fileHandles.length !== device.serverCount) {
    throw invalid('a sparse files layout has neither one file handle nor one for each data server');
  }
  return device.stripes.map(({ serverIndex }) => fileHandles[serverIndex] as FileHandle);
}

function checkedDense(fileHandles: readonly FileHandle[], { stripes }: FilesDevice): readonly FileHandle[] {
  if (fileHandles.length !== stripes.length) throw invalid('a dense files layout lacks a file handle for each stripe');
  // Two dense stripes in one data file would overwrite each other.
  const names = stripes.map(({ server }, index) => `${server.name} ${fileHandles[index]?.toString('hex')}`);
  if (new Set(names).size < names.length) throw invalid('a dense files layout puts two stripes in one data file');
  return fileHandles;
}
