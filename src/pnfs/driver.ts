/**
 * What the core asks of a layout driver, and what it offers one.
 *
 * The core holds one layout a file, adds segments to it as I/O needs them, and always gives it back whole. It keeps
 * every written byte until a commit has succeeded. So a driver recovers nothing: it throws a DirectIoError, and the
 * core commits what it can, returns the layout, and sends the bytes again under a fresh layout or through the MDS.
 */

import type { RecordOf } from '../handover/records.js';
import type { Nfs4Client } from '../nfs4/client.js';
import type { IoRight } from '../nfs4/io-right.js';
import type { Operations } from '../nfs4/wire/compound.js';
import type { DeviceError } from '../nfs4/wire/layout-operations.js';
import type { ArgsOf } from '../nfs4/wire/operation.js';
import type { FileHandle, Stateid } from '../nfs4/wire/types.js';
import type { Logger } from '../support/log.js';
import type { Gate } from '../support/permit.js';
import type { Range } from '../support/range.js';
import type { Slab } from '../support/slab.js';

export const LAYOUT_NAMES = ['scsi', 'block', 'flexfiles', 'files', 'objects'] as const;
export type LayoutName = (typeof LAYOUT_NAMES)[number];

export type Iomode = 'read' | 'write';

/**
 * - `stale`: a fresh layout should do: we were fenced, a capability expired, or a server lost unstable writes.
 * - `failed`: a device failed the I/O or did not answer.
 * - `unreachable`: this host cannot use the device at all. The core tries the next layout type.
 * - `invalid`: the layout or the device address breaks the rules.
 */
export type DirectIoFault = 'stale' | 'failed' | 'unreachable' | 'invalid';

/** The message is shown to users, and counted by its text: keep offsets out of it. Any other error counts as `failed`. */
export class DirectIoError extends Error {
  /** A device for the core to forget, so that the next layout asks for it and opens it anew. */
  readonly forgetDevice: Buffer | undefined;

  constructor(
    readonly code: DirectIoFault,
    message: string,
    options?: ErrorOptions & { forgetDevice?: Buffer },
  ) {
    super(message, options);
    this.forgetDevice = options?.forgetDevice;
  }
}

export interface DeviceMeter {
  record(iomode: Iomode, bytes: number, elapsedMs: number): void;
  recordError(): void;
}

/** What a driver is made with. */
export interface DriverContext {
  /** The session with the MDS, for its identity and for an MDS that is its own data server. */
  readonly mds: Nfs4Client;
  readonly log: Logger;
  /** How long a device may take over one I/O, queueing and reconnection included. */
  readonly ioTimeoutMs: number;
  /** The counters of a data server or disk, as `status` shows them. */
  meter(deviceName: string): DeviceMeter;
}

export interface Device {
  /** Where opening it connects to nothing. Fails with `forgetDevice` while its server is silent. */
  reach?(id: Buffer): Promise<unknown>;
  /** Called once no layout uses it and the core has forgotten it, or at unmount. */
  close(): Promise<void>;
}

export interface LayoutDriver<D extends Device = Device> {
  readonly name: LayoutName;
  /** The numbers under which servers offer this type, best first. */
  readonly types: readonly number[];
  /** The bits of CB_RECALL_ANY's mask that mean this driver's layouts, and which of them. */
  readonly recallAnyBits: Readonly<Record<number, Iomode | 'any'>>;
  /**
   * True where a layout costs the server nothing, so that the core asks for the whole file, and for writing if the
   * file is open for writing. False where a write layout allocates storage: the core asks for ranges of whole blocks.
   */
  readonly asksForWholeFile: boolean;
  /**
   * True where the layout names files on NFS servers, and each request stands alone: it cannot reach another file's bytes
   * or tear a stripe. Such a layout is kept until it is recalled, revoked or fails, because a server may take its return
   * for the end of an upload. Any other is used only within the recall window, and returned at the first doubt.
   */
  readonly isLasting?: boolean;
  /**
   * A read only has RPC replies put in the caller's buffer, and never looks at them. So they may stay in pipes, and it
   * may be as long as MAX_STREAM_READ.
   */
  readonly relaysReads?: boolean;
  /**
   * How a whole-file layout for reading becomes one for writing. By default it is returned first. `add` asks with its
   * stateid. `forget` drops it unreturned (RFC 5661, section 12.5.5.1), and asks with the open's.
   */
  readonly upgrade?: 'add' | 'forget';
  /** The body of the `layout_hint` attribute for new files. */
  readonly creationHint?: Buffer;

  /** LAYOUTCOMMIT names no range, and is sent after a failed write too, because its body reports that. */
  readonly commitsWithoutRange?: boolean;

  /** Called before a file's first LAYOUTGET. Throws a DirectIoError to keep the file on the MDS for now. */
  checkBeforeLayoutGet?(fileHandle: FileHandle): void;
  /** Called once a file system and server instance, before the first LAYOUTGET. Throws to decline the type there. */
  prepare?(fileSystem: DriverFileSystem): Promise<void>;
  /** Decodes a device address. Called once however many I/Os wait for it. */
  openDevice(address: Buffer, id: Buffer, type: number): Promise<D>;
  /** An empty layout for a file. */
  begin(file: LayoutFile<D>): Layout;
  /** The body of a LAYOUTRETURN which says that these writes, of a dead daemon, got no answer. */
  reportUnanswered?(writes: readonly StorageWrite[], stateid: Stateid): Buffer;
  /** At unmount, after every device has been closed. */
  close?(): Promise<void>;
}

export interface DriverFileSystem {
  /** Sets `layout_hint` on the file for which the first layout is wanted. Fails with the server's Nfs4Error. */
  setHint(body: Buffer): Promise<void>;
}

export type LayoutStatistics = Omit<ArgsOf<Operations['layoutStats']>, 'stateid' | 'update'> & {
  readonly body: Buffer;
};

/** The file that a layout is for. */
export interface LayoutFile<D extends Device = Device> {
  readonly fileHandle: FileHandle;
  /** The number under which this layout was granted. */
  readonly type: number;
  /** The file system's `layout_blksize`. */
  readonly blockSize: number;
  /** The most that a READ or WRITE to a data server may carry, by `maxread`, `maxwrite`, `rsize` and `wsize`. */
  readonly ioLimits?: Readonly<Record<Iomode, number>>;
  /** The layout's stateid as it is now. */
  readonly stateid: Stateid;
  /** Has the core commit and return the layout, with no failure counted: for an error that redundancy covered. */
  returnSoon(): void;
  /** From the cache, or through GETDEVICEINFO and `openDevice`. It stays open as long as this layout is held. */
  device(id: Buffer): Promise<D>;
  /** COMMIT at the MDS, for the whole file. Gives the write verifier. */
  commitThroughMds(): Promise<Buffer>;
  /** LAYOUTERROR and LAYOUTSTATS. They never reject, and give false if the MDS did not take the report (as in 4.1). */
  reportErrors(range: Range, errors: readonly DeviceError[]): Promise<boolean>;
  reportStatistics(statistics: LayoutStatistics): Promise<boolean>;
}

export interface Segment extends Range {
  readonly iomode: Iomode;
  readonly body: Buffer;
  /** The file's size at the MDS just after the grant. It may not yet count our uncommitted writes. */
  readonly fileSize: number;
}

/** One request to storage, in the terms of the layout type's error report. */
export type StorageWrite = Omit<RecordOf<'unanswered'>, 'order' | 'fileHandle' | 'type'>;

/** Bytes of the file that a write leaves alone, though it changes their parity. */
export interface StripeNeighbour {
  readonly offset: number;
  readonly bytes: Buffer;
  /** From `Slab.forWriting`. */
  readonly slab: Slab;
  /** Their component could not be read. */
  readonly wasRebuilt: boolean;
}

/** What a successor must know of a write, should this daemon die during `send`. */
export interface WriteNotes {
  /** For a request that could land after the death, unless returning the layout or the keeper sees to that. */
  untilAnswered(request: StorageWrite, send: () => Promise<void>): Promise<void>;
  /** For data and its parity. */
  untilWhole(neighbours: readonly StripeNeighbour[], send: () => Promise<void>): Promise<void>;
}

/**
 * One read or write within segments that were added, of at most 1 MiB unless the driver `relaysReads`. A write segment
 * serves reads too.
 */
export interface DirectIo {
  readonly offset: number;
  readonly right: IoRight;
  /** Writes have been lost before their commit, so an NFS server is to be asked for FILE_SYNC. */
  readonly isStable?: boolean | undefined;
  /**
   * The gate before storage. Call it right before each command or request goes out, after any wait, and let what it
   * throws pass unchanged. It throws once the layout may no longer be used. Its permit must get to the storage layer.
   */
  readonly gate: Gate;
  /** For a write on a mount that can outlive its daemon. */
  readonly notes?: WriteNotes | undefined;
}

/** One LAYOUTCOMMIT. */
export interface LayoutUpdate {
  readonly body: Buffer;
  /** Where a commit is split: the part of the file that this piece is for, so that the size never runs ahead of it. */
  readonly range?: Range;
}

export interface Layout {
  /** After a failure, another layout is worth more than the MDS: there are mirrors, or the server asked for that. */
  readonly prefersFreshLayout: boolean;
  /** The write segments added so far must not serve reads, so the core gets read segments too. */
  readonly readsNeedReadSegment?: boolean;
  /** The offset of some block that was overwritten in place since the last commit. No commit can list those. */
  readonly overwrittenBlock?: number;

  /**
   * Decodes and checks a segment. It may overlap earlier ones, and I/O may be running. A driver that learns here that
   * its devices are out of reach throws `unreachable`, so that another type gets its turn before the MDS does.
   */
  add(segment: Segment): Promise<void>;
  /** Fills all of `into`, with zeros for holes and for what lies past the end of the data. */
  read(io: DirectIo, into: Buffer): Promise<void>;
  /** Writes in flight never overlap, but they may share a block or a stripe. The core leaves `data` alone meanwhile. */
  write(io: DirectIo, data: Buffer): Promise<void>;
  /**
   * Makes stable every write that had finished before the call, and gives the LAYOUTCOMMITs to send for them, in
   * order, each body within `maxBodyBytes`; none if the server wants none. One call at a time, while other I/O goes on.
   */
  commit(maxBodyBytes: number): Promise<readonly LayoutUpdate[]>;
  /**
   * Called once, when no read, write or commit is running. Resolves when each failed write has either ended for good
   * or is named in the result, which is the body of the LAYOUTRETURN. Never rejects.
   */
  finish(): Promise<Buffer>;
  /** Whether the byte at `offset` is read by working it out from parity. */
  isRebuilt?(offset: number): boolean;
  /** Where the bytes of the segments held live, in file order. */
  describe(): Placement[];
}

export interface Placement extends Range {
  /** Such as `data`, `hole`, `unwritten`, `copy-on-write`, `dense stripes` or `RAID-5`. */
  readonly kind: string;
  readonly stripeUnit?: number;
  /** One list a mirror, holding one target a stripe. Empty for a hole. */
  readonly mirrors: readonly (readonly PlacementTarget[])[];
}

export interface PlacementTarget {
  readonly device: string;
  /** Where on a disk the range starts. */
  readonly offset?: number;
}
