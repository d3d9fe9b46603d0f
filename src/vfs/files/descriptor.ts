import { constants } from 'node:fs';
import type { Hold } from '../../nfs4/state/hold.js';
import { op } from '../../nfs4/wire/compound.js';
import { ErrnoError } from '../../support/errors.js';
import type { Guest } from '../coherence/shrink-guard.js';
import type { ReadRequest, WriteRequest } from '../file-system.js';

import { S_ISGID, S_ISUID } from '../flags.js';
import type { KernelName } from '../names/kernel-names.js';
import type { Server } from '../server/server.js';
import type { OpenFile } from './open-file.js';
import { ReadAhead } from './read-ahead.js';

/** O_SYNC includes the bit of O_DSYNC. */
const WRITE_THROUGH = constants.O_DSYNC | constants.O_DIRECT;

const SET_GROUP_ON_EXEC = S_ISGID | constants.S_IXGRP;

/** One open file description. */
export class Descriptor implements Guest {
  /** The names by which it may have been opened. None if that is not known. */
  openedBy: readonly KernelName[] = [];
  readonly #readAhead: ReadAhead;
  /** The serials of the last write failures that `write`, and `fsync` or `close`, have reported. */
  #failureSeenByWrite: number;
  #failureSeenBySync: number;
  #awaitingRequest: (() => void)[] | undefined;
  #hasDroppedPrivileges = false;

  constructor(
    private readonly server: Server,
    readonly file: OpenFile,
    readonly hold: Hold,
  ) {
    this.#readAhead = new ReadAhead(file.io);
    this.#failureSeenByWrite = this.#failureSeenBySync = file.reportedFailure;
  }

  async read({ offset, length, flags }: ReadRequest, deliver: (data: readonly Buffer[]) => void): Promise<void> {
    const { file, hold } = this;
    this.#requireState();
    if (flags & constants.O_DIRECT) {
      if (offset + length > file.io.size) await this.server.refresh(file.inode, hold.credential);
      return this.#readAhead.readExactly(hold, offset, length, deliver);
    }
    file.inode.kernel.notePages();
    const { contents } = file.inode;
    if (contents !== undefined && !file.io.hasUnsafeWrites)
      return deliver([contents.subarray(offset, offset + length)]);
    return this.server.watching(file.inode, this.#readAhead.read(hold, offset, length, deliver));
  }

  async write(request: WriteRequest): Promise<void> {
    const { file, hold } = this;
    if (!hold.canWrite) throw new ErrnoError('EBADF');
    this.#requireState();
    // A writer learns of a full disk while it writes, and again when it closes.
    const failure = file.io.lastFailure;
    if (failure !== undefined && failure.serial > this.#failureSeenByWrite) {
      this.#failureSeenByWrite = failure.serial;
      throw failure.error;
    }
    if (request.flags & constants.O_APPEND) await file.appending.run(() => this.#append(request));
    else await this.#writeAt(request.offset, request);
    if (request.flags & WRITE_THROUGH || this.server.options.syncWrites) await this.sync();
  }

  /** Makes the file's writes safe, and reports once that some could not be. */
  async sync(): Promise<void> {
    const { file } = this;
    await file.io.flush();
    const failure = file.io.lastFailure;
    if (failure === undefined || failure.serial <= this.#failureSeenBySync) return;
    this.#failureSeenByWrite = this.#failureSeenBySync = failure.serial;
    if (this.hold.canWrite) file.reportedFailure = failure.serial;
    throw failure.error;
  }

  onNextRequest(callback: () => void): void {
    this.#awaitingRequest = [...(this.#awaitingRequest ?? []), callback];
  }

  noteRequest(): void {
    const callbacks = this.#awaitingRequest;
    this.#awaitingRequest = undefined;
    if (callbacks !== undefined) for (const callback of callbacks) callback();
  }

  dropReadAhead(): void {
    this.#readAhead.drop();
  }

  #requireState(): void {
    const { loss } = this.hold;
    if (loss !== undefined) throw loss;
  }

  /**
   * The kernel's offset comes from the size that it has cached, which may be from before the open. It asks for the size
   * before its next read, and then drops the misplaced pages. An invalidation could make it ignore that answer.
   */
  async #append(request: WriteRequest): Promise<void> {
    const { inode, io } = this.file;
    if (inode.freshMs === 0 && !io.hasUnsafeWrites) {
      await this.server.refresh(inode, this.hold.credential);
      inode.kernel.leaveToKernel();
    }
    await this.#writeAt(io.size, request);
  }

  async #writeAt(offset: number, { data, slab }: WriteRequest): Promise<void> {
    const { file, hold } = this;
    const { mode = 0 } = file.inode.attributes;
    if (offset + data.length > (file.inode.volume.traits?.maxFileSize || Infinity)) throw new ErrnoError('EFBIG');
    const isPrivileged = (mode & S_ISUID) !== 0 || (mode & SET_GROUP_ON_EXEC) === SET_GROUP_ON_EXEC;
    if (isPrivileged && !this.#hasDroppedPrivileges) await this.#dropPrivileges(offset, data);
    if (!isPrivileged) this.#hasDroppedPrivileges = false;
    file.inode.kernel.notePages();
    file.countWrite(data.length);
    await file.io.write(hold, offset, data, slab);
  }

  /** The server clears the set-id bits of a file that is written, but it never sees a direct write. So it gets one byte. */
  async #dropPrivileges(offset: number, data: Buffer): Promise<void> {
    const { server, hold } = this;
    const { inode, io } = this.file;
    await io.exclusively(() =>
      hold.withStateid((stateid) => {
        const write = op.write({ stateid, offset, stability: 'fileSync', data: data.subarray(0, 1) });
        return server.change(inode, write, hold.credential);
      }),
    );
    this.#hasDroppedPrivileges = true;
    await inode.kernel.dropAttributes();
  }
}
