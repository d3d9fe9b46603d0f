/**
 * All that a successor is told. Each record is written before the reply or the request that depends on it, and what can
 * be asked of the server again is left out. No key or secret is among it.
 *
 * A daemon takes up the state of the release before it. So the records keep their order and their form, and a new kind
 * goes at the end, under a new STATE_VERSION.
 */
import * as xdr from '../xdr/index.js';
import { LARGEST_RECORD } from './cells.js';

const bytes = xdr.bytes(LARGEST_RECORD);
const text = xdr.text(LARGEST_RECORD);
const number = xdr.size64;
const credential = xdr.struct({ uid: xdr.uint32, gid: xdr.uint32, groups: xdr.array(xdr.uint32, 65_536) });
/** The part of a stateid that never changes. */
const stateid = bytes;
const unit = xdr.struct({ host: text, port: xdr.uint32, targetName: text, lun: bytes });

export const RECORDS = {
  /** JSON: the request, and whatever else is settled once the mount is made. */
  mount: text,
  /** The client id with the server. `isRecovering` until its RECLAIM_COMPLETE. Mark: the lease in ms, or 0. */
  client: xdr.struct({ clientId: xdr.uint64, isRecovering: xdr.bool }),
  /** With any server, until it is known to be gone. Mark: 1 once a successor has found unsafe writes beside it. */
  sessions: xdr.struct({
    id: bytes,
    host: text,
    address: xdr.optional(text),
    port: xdr.uint32,
    minorVersion: xdr.uint32,
    flavor: text,
    isDataServer: xdr.bool,
  }),
  /** The iSCSI initiator's part of its sessions' ids, and, in version 1 only, the logical units that it has used. */
  initiator: bytes,
  units: unit,

  /** A request as the kernel sent it, until its work has ended. Marks: the deaths blamed on it; where its data is, or DONE. */
  requests: xdr.nothing,
  /** How far a request has got that must not be done twice. Marks: the request's id; its `Attempt.witness`. */
  progress: xdr.union({
    /** The end of the file has been chosen. */
    appending: [0, { offset: number }],
    /** This compound, which starts with its SEQUENCE, may have reached the server. */
    sent: [1, { minorVersion: xdr.uint32, flavor: xdr.optional(text), credential, requests: bytes }],
    done: [2, {}],
    created: [3, { fileHandle: bytes, owner: bytes, stateid }],
    /** It was sent, and the server can no longer say what became of it. */
    doubtful: [4, {}],
    /** As `created`, and the file had no bytes then, so O_TRUNC has nothing left to do. */
    createdEmpty: [5, { fileHandle: bytes, owner: bytes, stateid }],
    /** So many bytes have been copied, and are safe. */
    copied: [6, { length: number }],
  }),

  /** `index` is in inode numbers. */
  volumes: xdr.struct({ major: xdr.uint64, minor: xdr.uint64, index: xdr.uint32 }),
  /** Mark: the kernel's references, of which it may have fewer but never more. */
  nodes: xdr.struct({
    node: number,
    fileHandle: bytes,
    type: xdr.uint32,
    fileId: xdr.optional(xdr.uint64),
    volume: xdr.uint32,
  }),
  /** A name that the kernel knows. Mark: until when it may use it without asking, on the wall clock. */
  names: xdr.struct({ parent: number, name: bytes, node: number }),
  /** Where a file that is open may have been put instead of being removed. */
  hiddenNames: xdr.struct({ parent: number, name: bytes, node: number, credential }),
  /** Mark, here and for descriptors: the id of the request that opened it. */
  directories: xdr.struct({ handle: number, node: number, credential, maySearch: xdr.bool }),
  descriptors: xdr.struct({
    handle: number,
    node: number,
    flags: xdr.uint32,
    credential,
    openOwner: bytes,
    ofdOwner: xdr.optional(xdr.uint64),
  }),

  /** From before its first OPEN until its CLOSE has been answered. Mark: 1 once that CLOSE is queued. */
  opens: xdr.struct({
    fileHandle: bytes,
    credential,
    owner: bytes,
    stateid: xdr.optional(stateid),
    modes: xdr.array(xdr.uint32, 4),
  }),
  delegations: xdr.struct({ fileHandle: bytes, credential, stateid, isForWriting: xdr.bool }),
  /** From before its first LOCK. `handles` are those of its descriptors, the first first. Mark: an id. */
  lockOwners: xdr.struct({
    name: text,
    scope: xdr.enumeration({ server: 0, localFlock: 1, localPosix: 2 }),
    mayBeDescription: xdr.bool,
    handles: xdr.array(number, LARGEST_RECORD),
    stateid: xdr.optional(stateid),
    standing: xdr.enumeration({ holding: 0, delegated: 1, releasing: 2, lost: 3 }),
  }),
  /** Mark: the id of its owner. */
  locks: xdr.struct({ type: xdr.enumeration({ read: 0, write: 1 }), start: number, end: number, pid: xdr.uint32 }),

  /** An unsafe write. `order` is an id, and `place` is where its bytes are in the arena. Mark: their number. */
  writes: xdr.struct({ order: number, handle: number, offset: number, place: number }),
  /** An open file has lost written bytes. */
  failures: xdr.struct({ node: number, errno: text }),
  /** So had this one, and nobody was left to tell. */
  lostPaths: text,

  /** What a client id's next CREATE_SESSION must bear. `isSent` while one with that number has no answer. */
  sessionNumbers: xdr.struct({ serverOwner: bytes, clientId: xdr.uint64, next: xdr.uint32, isSent: xdr.bool }),

  /** JSON: what is settled once a referred server has been joined. Mark: its number. */
  referredServers: text,
  /** `name` goes when it no longer leads here, and `target` comes once it is reached. Mark: the kernel's references. */
  junctions: xdr.struct({
    node: number,
    parent: number,
    name: xdr.optional(bytes),
    path: text,
    referrer: xdr.uint32,
    locations: xdr.array(xdr.struct({ servers: xdr.array(text, 64), path: xdr.array(bytes, 512) }), 64),
    target: xdr.optional(xdr.struct({ server: xdr.uint32, inner: number })),
  }),
  /** The kernel's node for a server's `inner` one. Mark: the kernel's references. */
  aliases: xdr.struct({ node: number, server: xdr.uint32, inner: number, junction: number, isDirectory: xdr.bool }),
  /** The same for a handle, until its release has ended. Mark: the id of the request that opened it. */
  grips: xdr.struct({ handle: number, server: xdr.uint32, inner: number, junction: number }),

  /** A layout that the server may still count as ours. A successor never uses it, but must free it if it is revoked. */
  layouts: stateid,

  /**
   * A request to storage for the unsafe write `order`, until it is answered or its layout has been returned. `component`
   * and the range are as the layout type's error report names them. `isUnfenced`: the MDS cannot make the server refuse it.
   */
  unanswered: xdr.struct({
    order: number,
    fileHandle: bytes,
    type: xdr.uint32,
    deviceId: bytes,
    component: bytes,
    offset: number,
    length: number,
    storage: xdr.union({
      nfs3: [0, { isUnfenced: xdr.bool }],
      session: [1, { isUnfenced: xdr.bool }],
      disk: [2, { unit }],
      osd: [3, { unit }],
    }),
  }),
  /**
   * Bytes of the file that share their parity with the write `order`, while data and parity are being written. Mark: their
   * index among those that share it.
   */
  neighbours: xdr.struct({
    order: number,
    offset: number,
    length: number,
    place: number,
    wasRebuilt: xdr.bool,
    change: xdr.optional(xdr.uint64),
  }),

  /** A file system whose devices have done I/O, and whether its MDS is known to keep a separate copy of the data. */
  dataHomes: xdr.struct({ fsid: text, hasSeparateCopy: xdr.bool }),
  /** Bytes that one of its devices holds, until the MDS has been examined with them. */
  samples: xdr.struct({
    fsid: text,
    fileHandle: bytes,
    credential,
    start: number,
    bytes,
    change: xdr.optional(xdr.uint64),
  }),
} as const;

export type RecordOf<Name extends keyof typeof RECORDS> = xdr.Infer<(typeof RECORDS)[Name]>;
