/** Client ids and sessions (RFC 5661, section 18). */
import * as gss from '../../rpc/gss/wire.js';
import { AuthFlavor, authSys } from '../../rpc/message.js';
import * as xdr from '../../xdr/index.js';
import type { Specs } from './operation.js';
import * as wire from './types.js';

export const ExchangeFlag = { plain: 0x1_0000, mds: 0x2_0000, dataServer: 0x4_0000, confirmed: 0x8000_0000 } as const;
export const SessionFlag = { persist: 1, backChannel: 2 } as const;
export const Channel = { fore: 1, back: 2, both: 3, foreOrBoth: 3, backOrBoth: 7 } as const;

export const SequenceFlag = {
  callbackPathDown: 0x1,
  callbackContextsExpiring: 0x2,
  callbackContextsExpired: 0x4,
  allStateExpired: 0x8,
  someStateExpired: 0x10,
  stateRevoked: 0x20,
  recallableStateRevoked: 0x40,
  leaseMoved: 0x80,
  reclaimNeeded: 0x100,
  sessionCallbackPathDown: 0x200,
  backChannelFault: 0x400,
  deviceChanged: 0x800,
  deviceDeleted: 0x1000,
} as const;

const opaque = xdr.bytes(wire.MAX_OPAQUE);
const implementation = xdr.optional(
  xdr.struct({ domain: xdr.text(wire.MAX_OPAQUE), name: xdr.text(wire.MAX_OPAQUE), date: wire.time }),
);

/**
 * With `machine` (SP4_MACH_CRED), only the principal that made the client id may send the operations in `enforced`, and
 * it may send those in `allowed` for any user (RFC 5661, section 18.35.3).
 */
const protection = xdr.union({ none: [0, {}], machine: [1, { enforced: wire.bitmap, allowed: wire.bitmap }] });
export type StateProtection = xdr.Infer<typeof protection>;

const channelLimits = xdr.struct({
  headerPadding: xdr.uint32,
  maxRequest: xdr.uint32,
  maxResponse: xdr.uint32,
  maxCachedResponse: xdr.uint32,
  maxOperations: xdr.uint32,
  slots: xdr.uint32,
  rdmaReads: xdr.optional(xdr.uint32),
});
export type ChannelLimits = xdr.Infer<typeof channelLimits>;

const callbackSecurity = xdr.union({
  none: [AuthFlavor.none, {}],
  sys: [AuthFlavor.sys, { credential: authSys }],
  gss: [AuthFlavor.gss, { service: gss.service, serverHandle: gss.handle, ourHandle: gss.handle }],
});
export type CallbackSecurity = xdr.Infer<typeof callbackSecurity>;
const binding = xdr.struct({ sessionId: wire.sessionId, channel: xdr.uint32, useRdma: xdr.bool });

export const slotPosition = {
  sessionId: wire.sessionId,
  sequenceId: xdr.uint32,
  slot: xdr.uint32,
  highestSlot: xdr.uint32,
};

export const SESSION_OPERATIONS = {
  controlBackChannel: {
    number: 40,
    args: xdr.struct({ callbackProgram: xdr.uint32, callbackSecurity: xdr.array(callbackSecurity, 8) }),
    result: xdr.nothing,
  },
  bindConnection: { number: 41, args: binding, result: binding },
  exchangeId: {
    number: 42,
    args: xdr.struct({ verifier: wire.verifier, owner: opaque, flags: xdr.uint32, protection, implementation }),
    result: xdr.struct({
      clientId: xdr.uint64,
      sequenceId: xdr.uint32,
      flags: xdr.uint32,
      protection,
      serverOwner: xdr.struct({ minor: xdr.uint64, major: opaque }),
      serverScope: opaque,
      implementation,
    }),
  },
  createSession: {
    number: 43,
    args: xdr.struct({
      clientId: xdr.uint64,
      sequenceId: xdr.uint32,
      flags: xdr.uint32,
      fore: channelLimits,
      back: channelLimits,
      callbackProgram: xdr.uint32,
      callbackSecurity: xdr.array(callbackSecurity, 8),
    }),
    result: xdr.struct({
      sessionId: wire.sessionId,
      sequenceId: xdr.uint32,
      flags: xdr.uint32,
      fore: channelLimits,
      back: channelLimits,
    }),
  },
  destroySession: { number: 44, args: wire.sessionId, result: xdr.nothing },
  sequence: {
    number: 53,
    args: xdr.struct({ ...slotPosition, cacheReply: xdr.bool }),
    result: xdr.struct({ ...slotPosition, targetHighestSlot: xdr.uint32, flags: xdr.uint32 }),
  },
  destroyClientId: { number: 57, args: xdr.uint64, result: xdr.nothing },
  reclaimComplete: { number: 58, args: xdr.struct({ oneFileSystem: xdr.bool }), result: xdr.nothing, mutates: true },
} satisfies Specs;
