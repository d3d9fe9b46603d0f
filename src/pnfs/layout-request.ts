/** When a layout is worth asking for, and how much of one. */
import { GiB, MiB, roundDown, roundUp } from '../support/range.js';
import * as xdr from '../xdr/index.js';
import type { HeldLayout } from './held-layout.js';
import type { FileHost } from './host.js';
import type { LayoutRequest } from './layout-state.js';
import type { Transfer } from './path.js';

/** The server allocates what a write layout asks for, and may never take back what stays unwritten. */
const AHEAD_SHARE = 1 / 8;
const MAX_WRITE_AHEAD = 64 * MiB;
const MAX_READ_AHEAD = GiB;

/** `isExact` asks for no more than the transfer needs, for a server that is short of space. */
export function requestFor(layout: HeldLayout, transfer: Transfer, isExact: boolean): LayoutRequest {
  const { iomode, offset, bytes, right, fileSize } = transfer;
  const { blockSize } = layout;
  const start = roundDown(offset, blockSize);
  const held = layout.held(iomode);

  if (layout.offer.driver.asksForWholeFile) {
    // Asking once, for all that this open can need, saves requests (and Ganesha 4.3 does not survive a second one).
    const wanted = right.canWrite && !isExact ? 'write' : iomode;
    return layout.isEmpty
      ? { iomode: wanted, start: 0, end: Infinity, minLength: start + blockSize }
      : { iomode, start: offset, end: Infinity, minLength: 1 };
  }

  const needed = offset + bytes.length;
  const reach =
    iomode === 'read'
      ? Math.min(fileSize, start + MAX_READ_AHEAD)
      : writeReach(transfer, held.reachFrom(start - 1) >= start);
  const end = roundUp(Math.min(isExact ? needed : Math.max(needed, reach), held.nextStartAfter(offset)), blockSize);
  return { iomode, start, end, minLength: blockSize };
}

/** Only a writer that goes on from its last segment, at the end of the file, is given room that it has not asked for. */
function writeReach(transfer: Transfer, followsSegment: boolean): number {
  const runEnd = transfer.runEnd?.() ?? transfer.offset;
  return followsSegment && runEnd >= transfer.fileSize
    ? runEnd + Math.min(runEnd * AHEAD_SHARE, MAX_WRITE_AHEAD)
    : runEnd;
}

const ThresholdHint = { readFileSize: 0, writeFileSize: 1, readIoSize: 2, writeIoSize: 3 } as const;

/** The server would rather serve this itself: the file or the I/O is below its `mdsthreshold` (RFC 5661, section 5.12.6). */
export function isBelowThreshold(host: FileHost, type: number, { iomode, fileSize, bytes }: Transfer): boolean {
  const threshold = host.mdsThreshold?.find(({ layoutType }) => layoutType === type);
  if (threshold === undefined) return false;
  const sizeOf = (hint: number): number => {
    const at = 8 * threshold.hints.indexOf(hint);
    return at < 0 || at + 8 > threshold.sizes.length ? 0 : xdr.decode(xdr.size64, threshold.sizes.subarray(at));
  };
  const [file, io] =
    iomode === 'read'
      ? [ThresholdHint.readFileSize, ThresholdHint.readIoSize]
      : [ThresholdHint.writeFileSize, ThresholdHint.writeIoSize];
  return fileSize < sizeOf(file) || bytes.length < sizeOf(io);
}
