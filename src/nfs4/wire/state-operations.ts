/** Opens, locks and delegations (RFC 5661, section 18). Sessions replace every `unusedSeqid`: send 0. */
import * as xdr from '../../xdr/index.js';
import { attributes } from './attributes.js';
import type { Specs } from './operation.js';
import * as wire from './types.js';

export const Share = {
  read: 1,
  write: 2,
  both: 3,
  wantReadDelegation: 0x100,
  wantWriteDelegation: 0x200,
  wantNoDelegation: 0x400,
} as const;
export const OpenFlag = { posixLocks: 0x4, preservesUnlinked: 0x8, mayNotifyLock: 0x20 } as const;

const { nothing, size64, uint32 } = xdr;
const { stateid, name, stateOwner } = wire;

const creation = xdr.union({
  unchecked: [0, { attributes }],
  guarded: [1, { attributes }],
  oldExclusive: [2, { verifier: wire.verifier }],
  exclusive: [3, { verifier: wire.verifier, attributes }],
});

const claim = xdr.union({
  name: [0, { name }],
  previous: [1, { delegation: xdr.enumeration({ none: 0, read: 1, write: 2, refused: 3 }) }],
  delegatedName: [2, { stateid, name }],
  handle: [4, {}],
  delegatedHandle: [5, { stateid }],
});

const whyNoDelegation = xdr.union({
  notWanted: [0, {}],
  contention: [1, { willPush: xdr.bool }],
  resource: [2, { willSignal: xdr.bool }],
  fileType: [3, {}],
  writeFileType: [4, {}],
  upgrade: [5, {}],
  downgrade: [6, {}],
  cancelled: [7, {}],
  directory: [8, {}],
});

const spaceLimit = xdr.union({ size: [1, { size: size64 }], blocks: [2, { blocks: uint32, blockSize: uint32 }] });

const delegation = xdr.union({
  none: [0, {}],
  read: [1, { stateid, isRecalled: xdr.bool, permissions: wire.ace }],
  write: [2, { stateid, isRecalled: xdr.bool, spaceLimit, permissions: wire.ace }],
  refused: [3, { why: whyNoDelegation }],
});

const lockType = xdr.enumeration({ read: 1, write: 2, readWaiting: 3, writeWaiting: 4 });

const locker = xdr.union({
  known: [0, { stateid, unusedSeqid: uint32 }],
  new: [1, { unusedSeqid: uint32, openStateid: stateid, unusedLockSeqid: uint32, owner: stateOwner }],
});

export const lockConflict = xdr.struct({ offset: size64, length: size64, type: lockType, owner: stateOwner });

const MAX_TESTED = 4096;

export const STATE_OPERATIONS = {
  close: { number: 4, args: xdr.struct({ unusedSeqid: uint32, stateid }), result: stateid, mutates: true },
  returnDelegation: { number: 8, args: stateid, result: nothing, mutates: true },
  lock: {
    number: 12,
    args: xdr.struct({ type: lockType, reclaim: xdr.bool, offset: size64, length: size64, locker }),
    result: stateid,
    failures: { DENIED: lockConflict },
    mutates: true,
  },
  testLock: {
    number: 13,
    args: xdr.struct({ type: lockType, offset: size64, length: size64, owner: stateOwner }),
    result: nothing,
    failures: { DENIED: lockConflict },
  },
  unlock: {
    number: 14,
    args: xdr.struct({ type: lockType, unusedSeqid: uint32, stateid, offset: size64, length: size64 }),
    result: stateid,
    mutates: true,
  },
  open: {
    number: 18,
    args: xdr.struct({
      unusedSeqid: uint32,
      access: uint32,
      deny: uint32,
      owner: stateOwner,
      create: xdr.optional(creation),
      claim,
    }),
    result: xdr.struct({ stateid, directory: wire.changeInfo, flags: uint32, attributesSet: wire.bitmap, delegation }),
    mutates: true,
  },
  downgradeOpen: {
    number: 21,
    args: xdr.struct({ stateid, unusedSeqid: uint32, access: uint32, deny: uint32 }),
    result: stateid,
    mutates: true,
  },
  freeStateid: { number: 45, args: stateid, result: nothing, mutates: true },
  testStateids: { number: 55, args: xdr.array(stateid, MAX_TESTED), result: xdr.array(uint32, MAX_TESTED) },
} satisfies Specs;
