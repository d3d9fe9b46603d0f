/** The part of an inode that exists while it is open: its data path, descriptors and hidden names. */

import type { Ledger, RowOf } from '../../handover/ledger.js';
import type { Hold } from '../../nfs4/state/hold.js';
import type { Attributes } from '../../nfs4/wire/attributes.js';
import { Share } from '../../nfs4/wire/state-operations.js';
import type { FileHandle } from '../../nfs4/wire/types.js';
import type { FileIo } from '../../pnfs/file-io.js';
import type { FileHost, FileSystemTraits } from '../../pnfs/host.js';
import type { Pnfs } from '../../pnfs/pnfs.js';
import type { UnsafeWrite } from '../../pnfs/unsafe-write.js';
import type { Credential } from '../../rpc/message.js';
import { Condition, Mutex } from '../../support/async.js';
import type { Errno } from '../../support/errors.js';
import { MiB } from '../../support/range.js';
import type { Guest } from '../coherence/shrink-guard.js';
import type { Inode, Place } from './inode.js';

/** A descriptor, as the rooms before `files` know it. */
export interface FileUser extends Guest {
  readonly hold: Hold;
  /** The names by which it may have been opened. None if that is not known. */
  readonly openedBy: readonly object[];
  dropReadAhead(): void;
}

/** Where an unlinked file is kept while it is open, and who unlinked it. */
export interface HiddenName extends Place {
  readonly credential: Credential;
  /** For a successor. */
  row?: RowOf<'hiddenNames'> | undefined;
}

/** stat(2) waits for this much to be written, so that the times are final. It does not wait for a bulk write. */
const FEW_BYTES = MiB;

/** A regular file, from its first open until its last close has been seen through. */
export class OpenFile implements FileHost {
  readonly io: FileIo;
  readonly descriptors = new Set<FileUser>();
  readonly hiddenNames: HiddenName[] = [];
  /** Held from the choice of an append's offset until its bytes count towards the size. */
  readonly appending = new Mutex();
  /** The serial of the last write failure that some application has been told of. */
  reportedFailure = 0;
  /** The attributes could not be fetched after a lock, so the file may be longer than we know. */
  missedRevalidation = false;
  /** Tells a successor that writes have failed, for as long as the file is open. */
  failureRow: RowOf<'failures'> | undefined;
  #users = 0;
  #leaving = 0;
  #isClosed = false;
  #bytesSinceFlush = 0;
  /** Among the unsafe writes. Of those that an earlier daemon accepted, it is not known. */
  #mayHaveMappedWrites = true;
  readonly #left = new Condition();

  /** `onClosed` runs once nobody uses the file. */
  constructor(
    pnfs: Pnfs,
    readonly inode: Inode,
    readonly fileSystem: FileSystemTraits,
    private readonly onClosed: (file: OpenFile) => Promise<void>,
    private readonly ledger?: Ledger,
  ) {
    this.io = pnfs.file(this);
  }

  get fileHandle(): FileHandle {
    return this.inode.fileHandle;
  }

  get size(): number {
    return this.inode.attributes.size ?? 0;
  }

  get isInUse(): boolean {
    return this.descriptors.size > 0;
  }

  get change(): bigint | undefined {
    return this.inode.attributes.change;
  }

  get mdsThreshold(): Attributes['mdsThreshold'] {
    return this.inode.attributes.mdsThreshold;
  }

  /** Nobody has it open, but the last close is not over. One that waits for a Kerberos ticket counts as open. */
  get isClosing(): boolean {
    return this.#users === 0 && !this.io.awaitsTicket;
  }

  get hasFewUnsafeWrites(): boolean {
    return this.io.hasUnsafeWrites && this.#bytesSinceFlush <= FEW_BYTES;
  }

  /** stat(2) does not wait for them, so its times lag. */
  get hasManyUnsafeWrites(): boolean {
    return this.io.hasUnsafeWrites && this.#bytesSinceFlush > FEW_BYTES;
  }

  /** Some of what was written is not on the server, and no application knows. */
  get isUnsaved(): boolean {
    return this.io.hasUnsafeWrites || (this.io.lastFailure?.serial ?? 0) > this.reportedFailure;
  }

  onWritten(end: number, attributes: Attributes | undefined): void {
    this.inode.observeWrite(end, attributes);
  }

  onTicketWait(): void {
    this.#left.notify();
  }

  keepWrite({ right, start: offset, bytes, slab }: UnsafeWrite): UnsafeWrite['row'] {
    const { ledger } = this;
    if (ledger === undefined || right.keptAs === undefined) return undefined;
    const record = { order: ledger.arena.nextId(), handle: right.keptAs, offset, place: slab.placeOf(bytes) };
    return ledger.writes.add(record, bytes.length);
  }

  keepFailure(errno: Errno): void {
    this.failureRow = this.ledger?.failures.put(this.failureRow, { node: this.inode.node, errno });
  }

  /** Call it before the bytes go to `io`. */
  countWrite(bytes: number, isMapped: boolean): void {
    this.#mayHaveMappedWrites = isMapped || (this.#mayHaveMappedWrites && this.io.hasUnsafeWrites);
    this.#bytesSinceFlush = bytes + (this.io.hasUnsafeWrites ? this.#bytesSinceFlush : 0);
  }

  /** A shared, writable mapping keeps its descriptor, which reads and writes. */
  get mayBeMapped(): boolean {
    return [...this.descriptors].some(({ hold }) => hold.access === Share.both);
  }

  /** Takes in what was written through mappings. */
  async collectMappedWrites(): Promise<void> {
    if (this.mayBeMapped) await this.inode.kernel.writeBack();
  }

  /**
   * Flushes, but lets be what other users wrote before `mark`, if it waits for a Kerberos ticket. The kernel sends a mapped
   * page through any descriptor, so that may be this user's whoever seems to have written it.
   */
  async flushFor(hold: Hold, mark?: number): Promise<void> {
    await (this.#mayHaveMappedWrites && hold.access === Share.both ? this.io.flush() : this.io.flushFor(hold, mark));
    await this.inode.kernel.recallLentAttributes();
  }

  /** Afterwards stat(2) shows the final times. */
  async flush(): Promise<void> {
    await this.io.flush();
    await this.inode.kernel.recallLentAttributes();
  }

  /** Resolves when the server has all that was written here, by whatever means. */
  async save(): Promise<void> {
    await this.collectMappedWrites();
    await this.flush();
  }

  dropReadAhead(): void {
    for (const descriptor of this.descriptors) descriptor.dropReadAhead();
  }

  enter(): void {
    this.#users++;
  }

  /** `finish` is what the user has still to do. It must not reject. */
  async leave(finish?: () => Promise<void>): Promise<void> {
    this.#users--;
    this.#leaving++;
    await finish?.();
    if (--this.#leaving === 0 && this.#users === 0) {
      await this.onClosed(this);
      this.#isClosed = true;
    }
    this.#left.notify();
  }

  /** Resolves once the file is either in use or wholly closed. */
  async settled(): Promise<void> {
    while (this.isClosing && !this.#isClosed) await this.#left.wait();
  }
}
