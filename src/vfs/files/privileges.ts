/**
 * Sees to it that a file loses its privileges when it is written: its set-id bits, and its capabilities.
 *
 * The server takes them away when it sees a WRITE, but it never sees a direct one. So it gets one byte first. NFS does
 * not show capabilities, so any file that can be executed is taken to have some.
 */
import { constants } from 'node:fs';
import { hasStatus } from '../../nfs4/errors.js';
import type { Hold } from '../../nfs4/state/hold.js';
import { op } from '../../nfs4/wire/compound.js';
import { ANONYMOUS_STATEID } from '../../nfs4/wire/types.js';
import { PERMISSION_BITS, S_ISGID, S_ISUID } from '../flags.js';
import type { OpenFile } from '../inodes/open-file.js';
import type { Server } from '../server/server.js';

const CREATE_NEW = constants.O_CREAT | constants.O_EXCL;
const EXECUTABLE = constants.S_IXUSR | constants.S_IXGRP | constants.S_IXOTH;

/** Without the group's right to execute, S_ISGID gives no privilege. */
const setIdBitsOf = (mode: number): number => mode & (mode & constants.S_IXGRP ? S_ISUID | S_ISGID : S_ISUID);

/** For one descriptor. */
export class Privileges {
  /** The set-id bits that have outlasted a write, as they do root's. */
  #keptBits = 0;
  #mayHaveCapabilities: boolean;

  /** A file that this open has made has no capabilities yet. */
  constructor(
    private readonly server: Server,
    private readonly file: OpenFile,
    private readonly hold: Hold,
    openFlags: number,
  ) {
    const isNew = (openFlags & CREATE_NEW) === CREATE_NEW;
    this.#mayHaveCapabilities = !isNew && server.pnfs.serviceOf(file.fileSystem).home !== 'mds';
  }

  /** Asked before each write. */
  mustDrop(): boolean {
    const mode = this.#mode;
    this.#keptBits &= setIdBitsOf(mode);
    if ((mode & EXECUTABLE) === 0) this.#mayHaveCapabilities = false;
    return this.#mayHaveCapabilities || setIdBitsOf(mode) !== this.#keptBits;
  }

  /** `data` is about to be written at `offset`, by whatever path. */
  async drop(offset: number, data: Buffer): Promise<void> {
    const { server, hold } = this;
    const { inode, io, fileSystem } = this.file;
    await io.exclusively(async () => {
      try {
        await hold.withStateid((stateid) => {
          const write = op.write({ stateid, offset, stability: 'fileSync', data: data.subarray(0, 1) });
          return server.change(inode, write, hold.credential, { mayResize: true });
        });
      } catch (error) {
        // After any other failure the server may well keep capabilities, so the write must not go round it.
        if (!hasStatus(error, 'INVAL', 'NOTSUPP', 'OP_ILLEGAL', 'PNFS_NO_LAYOUT')) throw error;
        server.pnfs.serviceOf(fileSystem).noteRefusal(error);
        await this.#clearSetIdBits();
      }
    });
    this.#keptBits = setIdBitsOf(this.#mode);
    this.#mayHaveCapabilities = false;
    await inode.kernel.dropAttributes();
  }

  get #mode(): number {
    return this.file.inode.attributes.mode ?? 0;
  }

  /** For an MDS that takes no WRITE. Only the file's owner may do this, so anyone else's write fails. */
  async #clearSetIdBits(): Promise<void> {
    const { server, file, hold } = this;
    if (hold.credential.uid === 0) return;
    await server.refresh(file.inode, hold.credential);
    if (setIdBitsOf(this.#mode) === 0) return;
    const mode = this.#mode & PERMISSION_BITS & ~setIdBitsOf(this.#mode);
    await server.change(file.inode, op.setAttr({ stateid: ANONYMOUS_STATEID, attributes: { mode } }), hold.credential);
  }
}
