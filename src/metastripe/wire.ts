/** Metadata striping (draft-mbenjamin-nfsv4-pnfs-metastripe-03, section 5). */
import { attributesWith } from '../nfs4/wire/attributes.js';
import { OPERATIONS } from '../nfs4/wire/compound.js';
import { buildersOf, type Specs } from '../nfs4/wire/operation.js';
import * as wire from '../nfs4/wire/types.js';
import { netAddress } from '../rpc/address.js';
import * as xdr from '../xdr/index.js';

/**
 * The draft was never given numbers, so a server must use these. The layout type lies in the private range of RFC 5661,
 * section 3.3.13. Operations and attributes have no such range: theirs are far above any that has been assigned.
 */
export const PrivateUse = {
  layoutType: 0x8000_4d53,
  readStripe: 0x8000_4d53,
  stripeDevice: 254,
  stripeCount: 255,
} as const;

export const MAX_STRIPES = 1024;
const MAX_SPLITS = 1024;
const MAX_ADDRESSES = 16;

const { int32, size64, uint32 } = xdr;
const { deviceId, stateid } = wire;

/** LAYOUTGET carries it in the place of the iomode (section 5.4.1). */
export const Subtype = { fileHandle: 0, directory: 1 } as const;
export type SubtypeName = keyof typeof Subtype;

const fragmentHash = xdr.enumeration({ linuxDcache: 0, rjenkins: 1, cityHash32: 2 });
export type FragmentHash = xdr.Infer<typeof fragmentHash>;

const split = xdr.struct({ fragment: uint32, bits: uint32 });
export type Split = xdr.Infer<typeof split>;

const algorithm = xdr.union({
  cityHash64: [0, { seed: uint32 }],
  cephFragments: [1, { hash: fragmentHash, splits: xdr.array(split, MAX_SPLITS) }],
});
export type Algorithm = xdr.Infer<typeof algorithm>;

export const layoutBody = xdr.union({
  fileHandle: [Subtype.fileHandle, {}],
  directory: [
    Subtype.directory,
    { algorithm, devices: xdr.array(deviceId, MAX_STRIPES), pattern: xdr.array(uint32, MAX_STRIPES) },
  ],
});
export type LayoutBody = xdr.Infer<typeof layoutBody>;

/** Lists of addresses, all of which reach one server (section 2.3). */
export const deviceAddress = xdr.array(xdr.array(netAddress, MAX_ADDRESSES), MAX_ADDRESSES);

export const layoutUpdate = xdr.union({
  fileHandle: [Subtype.fileHandle, {}],
  directory: [Subtype.directory, { added: int32, removed: int32, lastUpdate: wire.time }],
});

export const layoutHint = xdr.struct({
  leastEntries: xdr.optional(size64),
  usualEntries: xdr.optional(size64),
  mostEntries: xdr.optional(size64),
  stripeCount: xdr.optional(uint32),
  stripeModulus: xdr.optional(uint32),
});

const attributes = attributesWith({
  stripeDevice: [PrivateUse.stripeDevice, deviceId],
  stripeCount: [PrivateUse.stripeCount, uint32],
});
export type HintedAttributes = xdr.Infer<typeof attributes>;

export const directoryEntry = xdr.struct({ cookie: xdr.uint64, name: wire.name, attributes });
export type DirectoryEntry = xdr.Infer<typeof directoryEntry>;

const listing = xdr.struct({ verifier: wire.verifier, entries: xdr.list(directoryEntry, 65536), eof: xdr.bool });

const readStripeArgs = xdr.struct({ page: OPERATIONS.readDir.args, stateid, stripe: uint32 });

const layoutGetArgs = xdr.struct({
  wantsSignal: xdr.bool,
  type: uint32,
  subtype: uint32,
  offset: size64,
  length: size64,
  minLength: size64,
  stateid,
  maxBytes: uint32,
});

const segment = xdr.struct({ offset: size64, length: size64, subtype: uint32, content: wire.typedBody });

/** PREADDIR, and the standard operations whose arguments or results the draft widens. */
export const STRIPED_OPERATIONS = {
  getAttr: { ...OPERATIONS.getAttr, result: attributes },
  readDir: { ...OPERATIONS.readDir, result: listing },
  readStripe: { number: PrivateUse.readStripe, args: readStripeArgs, result: listing },
  layoutGet: {
    ...OPERATIONS.layoutGet,
    args: layoutGetArgs,
    result: xdr.struct({ returnOnClose: xdr.bool, stateid, segments: xdr.array(segment, 4096) }),
  },
} satisfies Specs;
export type StripedOperations = typeof STRIPED_OPERATIONS;

export const stripedOp = buildersOf(STRIPED_OPERATIONS);
