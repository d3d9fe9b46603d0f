/** The SCSI layout (RFC 8154, sections 2.3 and 2.4). */
import * as xdr from '../../xdr/index.js';
import { COMPOSITE_VOLUMES, MAX_LISTED_EXTENTS, MAX_VOLUMES } from '../extents/wire.js';

/** The drafts of RFC 8154 gave the same structures this number. */
export const DRAFT_SCSI_LAYOUT_TYPE = 0x80000005;

/** A descriptor of VPD page 0x83 has one byte for its length. */
const MAX_DESIGNATOR = 255;

const volume = xdr.union({
  ...COMPOSITE_VOLUMES,
  base: [
    4,
    { codeSet: xdr.uint32, designatorType: xdr.uint32, designator: xdr.bytes(MAX_DESIGNATOR), key: xdr.uint64 },
  ],
});

export const scsiDeviceAddress = xdr.array(volume, MAX_VOLUMES);

export const scsiCommitList = xdr.array(xdr.struct({ fileOffset: xdr.size64, length: xdr.size64 }), MAX_LISTED_EXTENTS);
