/** What the block layout (RFC 5663) and the SCSI layout (RFC 8154) have in common on the wire. */
import { deviceId } from '../../nfs4/wire/types.js';
import * as xdr from '../../xdr/index.js';

const { size64, uint32 } = xdr;

export const MAX_VOLUMES = 1024;

/** More than fit in the largest layout body. */
export const MAX_LISTED_EXTENTS = 32 * 1024;

/** The bit of CB_RECALL_ANY's mask, which both types use (RFC 5663, section 2.5; RFC 8154, section 2.6). */
export const RECALL_ANY_BLOCK = 4;

const members = xdr.array(uint32, MAX_VOLUMES);

/** Volumes made of others, which they name by their index in the device address. */
export const COMPOSITE_VOLUMES = {
  slice: [1, { start: size64, length: size64, member: uint32 }],
  concat: [2, { members }],
  stripe: [3, { unit: size64, members }],
} as const;
export type CompositeVolume = xdr.Union<typeof COMPOSITE_VOLUMES>;

const extent = xdr.struct({
  deviceId,
  fileOffset: size64,
  length: size64,
  storageOffset: size64,
  state: xdr.enumeration({ readWrite: 0, read: 1, invalid: 2, none: 3 }),
});
export type WireExtent = xdr.Infer<typeof extent>;

/** The body of a layout of either type, and of a block layout's commit. */
export const extentList = xdr.array(extent, MAX_LISTED_EXTENTS);
