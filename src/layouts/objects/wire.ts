/** The bodies of the objects layout (draft-ietf-nfsv4-rfc5664bis-03). */
import { deviceId, MAX_OPAQUE } from '../../nfs4/wire/types.js';
import { netAddress } from '../../rpc/address.js';
import * as xdr from '../../xdr/index.js';
import { FAILED_IO_FIELDS, MAX_COMPONENTS, MAX_FAILED_IOS } from '../striping/wire.js';

const { optional, size64, uint32, uint64 } = xdr;
const opaque = xdr.bytes(MAX_OPAQUE);

/** Bits of CB_RECALL_ANY's mask (section 11.1). */
export const RecallAnyBit = { read: 8, write: 9 } as const;

/** Section 3.1. */
export const objectId = xdr.struct({ deviceId, partition: uint64, id: uint64 });
export type ObjectId = xdr.Infer<typeof objectId>;

/** Section 3.3. */
const credential = xdr.struct({
  object: objectId,
  version: xdr.enumeration({ missing: 0, osd1: 1, osd2: 2 }),
  keyWrapping: xdr.enumeration({ none: 0, ssv: 1 }),
  key: opaque,
  capability: opaque,
});
export type ObjectCredential = xdr.Infer<typeof credential>;

/** Section 3.4. */
const scheme = xdr.enumeration({ dense: 1, raid4: 2, raid5: 3, pq: 4 });

/** Section 4.2. */
export const deviceAddress = xdr.struct({
  target: xdr.union({ anonymous: [1, {}], named: [2, { name: xdr.text(255) }], identified: [3, { id: opaque }] }),
  portal: optional(netAddress),
  lun: xdr.fixedBytes(8),
  systemId: opaque,
  root: credential,
  name: opaque,
});
export type DeviceAddress = xdr.Infer<typeof deviceAddress>;

/** Sections 5.1 and 5.2. `componentCount` counts mirrors, and `mirrors` only the copies after the first. */
export const layout = xdr.struct({
  componentCount: uint32,
  stripeUnit: size64,
  groupWidth: uint32,
  groupDepth: uint32,
  mirrors: uint32,
  scheme,
  firstIndex: uint32,
  components: xdr.array(credential, MAX_COMPONENTS),
});

/** Section 6.2. */
export const layoutUpdate = xdr.struct({ spaceDelta: optional(xdr.int64), hadError: xdr.bool });

/** Section 8.3. */
export const layoutReturn = xdr.array(xdr.struct({ object: objectId, ...FAILED_IO_FIELDS }), MAX_FAILED_IOS);

/** Section 9.1. */
export const layoutHint = xdr.struct({
  maxComponents: optional(uint32),
  stripeUnit: optional(size64),
  groupWidth: optional(uint32),
  groupDepth: optional(uint32),
  mirrors: optional(uint32),
  scheme: optional(scheme),
});
