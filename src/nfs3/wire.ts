/** The part of NFSv3 (RFC 1813) that a data server needs. */
import { MiB } from '../support/range.js';
import * as xdr from '../xdr/index.js';

const { nothing, optional, size64, uint32, uint64 } = xdr;

export const NFS3 = { program: 100003, version: 3 } as const;

/** Section 2.6. JUKEBOX is what NFSv4 calls DELAY; every number that both versions have means the same in both. */
export const Status = {
  OK: 0,
  PERM: 1,
  NOENT: 2,
  IO: 5,
  NXIO: 6,
  ACCES: 13,
  NODEV: 19,
  ISDIR: 21,
  INVAL: 22,
  FBIG: 27,
  NOSPC: 28,
  ROFS: 30,
  DQUOT: 69,
  STALE: 70,
  BADHANDLE: 10001,
  NOTSUPP: 10004,
  SERVERFAULT: 10006,
  JUKEBOX: 10008,
} as const;

export const MAX_FILE_HANDLE = 64;

const file = xdr.bytes(MAX_FILE_HANDLE);
const data = xdr.payload(MiB);
const verifier = xdr.fixedBytes(8);
const stability = xdr.enumeration({ unstable: 0, dataSync: 1, fileSync: 2 });
const time = xdr.struct({ seconds: uint32, nanoseconds: uint32 });

const attributes = optional(
  xdr.struct({
    type: uint32,
    mode: uint32,
    links: uint32,
    uid: uint32,
    gid: uint32,
    size: size64,
    spaceUsed: size64,
    device: uint64,
    fsid: uint64,
    fileId: uint64,
    accessTime: time,
    modifyTime: time,
    changeTime: time,
  }),
);

const change = xdr.struct({
  before: optional(xdr.struct({ size: size64, modifyTime: time, changeTime: time })),
  after: attributes,
});

/** A reply is a status, then `result` if that is OK and `failure` if it is not. NULL's reply alone is empty. */
export interface ProcedureSpec<Args, Result> {
  readonly number: number;
  readonly args: xdr.Codec<Args>;
  readonly result: xdr.Codec<Result>;
  readonly failure: xdr.Codec<unknown>;
}

export const PROCEDURES = {
  null: { number: 0, args: nothing, result: nothing, failure: nothing },
  read: {
    number: 6,
    args: xdr.struct({ file, offset: size64, length: uint32 }),
    result: xdr.struct({ attributes, length: uint32, eof: xdr.bool, data }),
    failure: attributes,
  },
  write: {
    number: 7,
    args: xdr.struct({ file, offset: size64, length: uint32, stability, data }),
    result: xdr.struct({ change, length: uint32, stability, verifier }),
    failure: change,
  },
  commit: {
    number: 21,
    args: xdr.struct({ file, offset: size64, length: uint32 }),
    result: xdr.struct({ change, verifier }),
    failure: change,
  },
} satisfies Record<string, ProcedureSpec<unknown, unknown>>;
