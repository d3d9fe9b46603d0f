import type { LayoutUpdate } from '../../pnfs/driver.js';
import { KiB, type Range } from '../../support/range.js';
import type { Place } from './extent.js';

/** Whole blocks that were uninitialised when they were granted, and now hold data. */
export interface WrittenBlocks extends Range {
  readonly place: Place;
}

export type EncodeCommitList = (written: readonly WrittenBlocks[]) => Buffer;

/** Linux's server cannot decode a longer commit list than one page, whatever its session allows. */
const LARGEST_BODY = 4 * KiB;

/** One update even for an empty list, because an overwrite still moves the size and the modification time. */
export function splitCommitList(
  written: readonly WrittenBlocks[],
  encode: EncodeCommitList,
  maxBodyBytes: number,
): LayoutUpdate[] {
  if (written.length <= 1) return [{ body: encode(written) }];
  const headerBytes = encode([]).length;
  const entryBytes = encode(written.slice(0, 1)).length - headerBytes;
  const perBody = Math.max(1, Math.floor((Math.min(maxBodyBytes, LARGEST_BODY) - headerBytes) / entryBytes));
  if (written.length <= perBody) return [{ body: encode(written) }];
  const updates: LayoutUpdate[] = [];
  for (let first = 0; first < written.length; first += perBody) {
    const entries = written.slice(first, first + perBody);
    const range = { start: (entries[0] as WrittenBlocks).start, end: (entries.at(-1) as WrittenBlocks).end };
    updates.push({ body: encode(entries), range });
  }
  return updates;
}
