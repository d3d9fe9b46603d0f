/** What a server asks of a client (RFC 5661, section 20). */
import * as xdr from '../../xdr/index.js';
import { attributes } from './attributes.js';
import { buildersOf, type Specs } from './operation.js';
import { slotPosition } from './session-operations.js';
import * as wire from './types.js';

const { nothing, size64, uint32 } = xdr;
const { stateid, fileHandle, deviceId } = wire;

export const CALLBACK_COMPOUND = { program: 0x4000_0000, version: 1, procedure: 1 } as const;

/** Bits of CB_RECALL_ANY's mask. Each layout type's specification adds its own. */
export const RecallableKind = { readDelegation: 0, writeDelegation: 1 } as const;

const recallScope = xdr.union({
  file: [1, { fileHandle, offset: size64, length: size64, stateid }],
  fsid: [2, { fsid: wire.fsid }],
  all: [3, {}],
});

/** The calls that made the state which this callback is about (RFC 5661, section 2.10.6.3). */
const referringCalls = xdr.struct({
  sessionId: wire.sessionId,
  calls: xdr.array(xdr.struct({ sequenceId: uint32, slot: uint32 }), 256),
});

/** `details` holds one of these for each bit of `kinds`, in order. */
export const deviceChange = xdr.struct({ type: uint32, deviceId, immediate: xdr.bool });
export const deviceDeletion = xdr.struct({ type: uint32, deviceId });
const notification = xdr.struct({ kinds: wire.bitmap, details: xdr.bytes(256) });

export const CALLBACKS = {
  getAttr: { number: 3, args: xdr.struct({ fileHandle, mask: wire.bitmap }), result: attributes },
  recallDelegation: { number: 4, args: xdr.struct({ stateid, truncate: xdr.bool, fileHandle }), result: nothing },
  recallLayout: {
    number: 5,
    args: xdr.struct({ type: uint32, iomode: wire.iomode, changed: xdr.bool, scope: recallScope }),
    result: nothing,
  },
  recallAny: { number: 8, args: xdr.struct({ keep: uint32, kinds: wire.bitmap }), result: nothing },
  recallSlot: { number: 10, args: xdr.struct({ targetHighestSlot: uint32 }), result: nothing },
  sequence: {
    number: 11,
    args: xdr.struct({ ...slotPosition, cacheReply: xdr.bool, referring: xdr.array(referringCalls, 16) }),
    result: xdr.struct({ ...slotPosition, targetHighestSlot: uint32 }),
  },
  notifyLock: { number: 13, args: xdr.struct({ fileHandle, owner: wire.stateOwner }), result: nothing },
  notifyDevices: { number: 14, args: xdr.array(notification, 256), result: nothing },
} satisfies Specs;

export type Callbacks = typeof CALLBACKS;

export const callback = buildersOf(CALLBACKS);

export const callbackHeader = xdr.struct({
  tag: xdr.bytes(wire.MAX_OPAQUE),
  minorVersion: uint32,
  unusedIdent: uint32,
  count: uint32,
});
