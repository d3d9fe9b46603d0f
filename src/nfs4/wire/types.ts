/** Types that several operations share (RFC 5661, section 3). */
import { KiB, MiB } from '../../support/range.js';
import * as xdr from '../../xdr/index.js';

export const NFS_PROGRAM = 100003;
export const COMPOUND = { program: NFS_PROGRAM, version: 4, procedure: 1 } as const;

export const MAX_OPAQUE = 1024;
/** The largest layout, device address, commit list or attribute list. */
export const MAX_BODY = MiB;
export const MAX_XATTR = 64 * KiB;

export const fileHandle = xdr.bytes(128);
export type FileHandle = Buffer;

/** Longer than any name that Linux passes, so that one odd entry does not spoil a whole listing. */
export const name = xdr.bytes(MAX_OPAQUE);
export const linkTarget = xdr.bytes(4096);
export const verifier = xdr.fixedBytes(8);
export const sessionId = xdr.fixedBytes(16);
export const deviceId = xdr.fixedBytes(16);

export const stateid = xdr.struct({ seqid: xdr.uint32, other: xdr.fixedBytes(12) });
export type Stateid = xdr.Infer<typeof stateid>;

/** The special stateids (RFC 5661, section 8.2.3). */
export const ANONYMOUS_STATEID: Stateid = { seqid: 0, other: Buffer.alloc(12) };
export const CURRENT_STATEID: Stateid = { seqid: 1, other: Buffer.alloc(12) };

/** How far `a` is ahead of `b`. Sequence ids wrap (RFC 5661, section 8.2.2). */
export const seqidDistance = (a: number, b: number): number => (a - b) | 0;

export const time = xdr.struct({ seconds: xdr.int64, nanoseconds: xdr.uint32 });
export type Time = xdr.Infer<typeof time>;

export const fsid = xdr.struct({ major: xdr.uint64, minor: xdr.uint64 });
export type Fsid = xdr.Infer<typeof fsid>;
export const fsidKey = ({ major, minor }: Fsid): string => `${major}:${minor}`;

export const deviceNumber = xdr.struct({ major: xdr.uint32, minor: xdr.uint32 });

export const changeInfo = xdr.struct({ atomic: xdr.bool, before: xdr.uint64, after: xdr.uint64 });
export type ChangeInfo = xdr.Infer<typeof changeInfo>;

export const stateOwner = xdr.struct({ clientId: xdr.uint64, owner: xdr.bytes(MAX_OPAQUE) });

export const ace = xdr.struct({ type: xdr.uint32, flags: xdr.uint32, mask: xdr.uint32, who: xdr.bytes(MAX_OPAQUE) });

export const FILE_TYPES = { file: 1, directory: 2, block: 3, character: 4, symlink: 5, socket: 6, fifo: 7 } as const;
export const fileType = xdr.enumeration({ ...FILE_TYPES, attributeDirectory: 8, namedAttribute: 9 });
export type FileType = xdr.Infer<typeof fileType>;

export const stability = xdr.enumeration({ unstable: 0, dataSync: 1, fileSync: 2 });
export type Stability = xdr.Infer<typeof stability>;

export const LayoutType = { files: 1, objects: 2, block: 3, flexfiles: 4, scsi: 5 } as const;

export const iomode = xdr.enumeration({ read: 1, write: 2, any: 3 });

/** A layout, device address, hint or update, whose body only the driver of that type can read. */
export const typedBody = xdr.struct({ type: xdr.uint32, body: xdr.body(MAX_BODY) });
export type TypedBody = xdr.Infer<typeof typedBody>;

function bitsOf(words: readonly number[]): readonly number[] {
  const bits: number[] = [];
  for (const [index, word] of words.entries()) {
    for (let rest = word; rest !== 0; rest &= rest - 1) bits.push(32 * index + 31 - Math.clz32(rest & -rest));
  }
  return bits;
}

function wordsOf(bits: readonly number[]): readonly number[] {
  const words: number[] = [];
  for (const bit of bits) {
    while (words.length <= bit >> 5) words.push(0);
    words[bit >> 5] = ((words[bit >> 5] ?? 0) | (1 << (bit & 31))) >>> 0;
  }
  return words;
}

/** The numbers of the bits that are set, in ascending order. */
export const bitmap = xdr.convert(xdr.array(xdr.uint32, 8), bitsOf, wordsOf);
