/** The bodies of the files layout (RFC 5661, section 13.3). */
import { deviceId, fileHandle } from '../../nfs4/wire/types.js';
import { netAddress } from '../../rpc/address.js';
import * as xdr from '../../xdr/index.js';

const { uint32 } = xdr;

/** The limits of Linux's client. */
const MAX_STRIPES = 4096;
const MAX_DATA_SERVERS = 256;
const MAX_PATHS = 256;

const DENSE = 1;
const COMMIT_THROUGH_MDS = 2;

/** The stripe unit is a multiple of this, and shares a word with the flags. */
const UNIT_GRAIN = 64;

/** The bit of CB_RECALL_ANY's mask (section 20.6.1). */
export const RECALL_ANY_BIT = 3;

export const deviceAddress = xdr.struct({
  /** For each position in the stripe, an index into `dataServers`. */
  stripeIndices: xdr.array(uint32, MAX_STRIPES),
  /** The paths to each data server. */
  dataServers: xdr.array(xdr.array(netAddress, MAX_PATHS), MAX_DATA_SERVERS),
});

const striping = xdr.convert(
  uint32,
  (word) => ({
    unit: word - (word % UNIT_GRAIN),
    isDense: (word & DENSE) !== 0,
    commitsThroughMds: (word & COMMIT_THROUGH_MDS) !== 0,
  }),
  ({ unit, isDense, commitsThroughMds }) => unit + (isDense ? DENSE : 0) + (commitsThroughMds ? COMMIT_THROUGH_MDS : 0),
);

export const layout = xdr.struct({
  deviceId,
  striping,
  firstStripeIndex: uint32,
  patternOffset: xdr.size64,
  fileHandles: xdr.array(fileHandle, MAX_STRIPES),
});
export type WireLayout = xdr.Infer<typeof layout>;
