/** Opens, creates and releases regular files, and finds their descriptors by handle. */

import { constants } from 'node:fs';
import type { Attempt } from '../../handover/attempt.js';
import type { Hold } from '../../nfs4/state/hold.js';
import { Share } from '../../nfs4/wire/state-operations.js';
import type { Credential } from '../../rpc/message.js';
import { ignore, within } from '../../support/async.js';
import { ErrnoError } from '../../support/errors.js';
import { setAttributes } from '../attributes/metadata.js';
import type { Caller, Entry, HandleId, Opened } from '../file-system.js';
import { shareOf } from '../flags.js';
import type { Inode, Place } from '../inodes/inode.js';
import { OpenFile } from '../inodes/open-file.js';
import type { DirectoryWriter } from '../names/directory-writer.js';
import type { Resolver } from '../names/resolver.js';
import type { NewMode } from '../server/new-mode.js';
import type { Server } from '../server/server.js';
import { Descriptor } from './descriptor.js';
import { flushForOwners } from './locking.js';
import { OpenAhead } from './open-ahead.js';
import { type Opening, openExisting, openNew } from './open-requests.js';

const MAX_LOST_PATHS = 1000;

/** The kernel can send the pages of mappings only while its requests are served. */
export type SaveScope = 'withMappings' | 'acceptedWrites';

/** The regular files that are open, and their descriptors. */
export class DescriptorTable {
  readonly #descriptorsByHandle = new Map<HandleId, Descriptor>();
  readonly #files = new Set<OpenFile>();
  readonly #releases = new Set<Promise<void>>();
  /** Files that lost writes after their last close, when there was nobody left to tell. */
  readonly #lostPaths = new Set<string>();
  readonly #ahead: OpenAhead;

  constructor(
    private readonly server: Server,
    private readonly names: Resolver,
    private readonly writer: DirectoryWriter,
    private readonly newHandle: () => HandleId,
  ) {
    this.#ahead = new OpenAhead(server, names);
  }

  get size(): number {
    return this.#descriptorsByHandle.size;
  }

  get hasUnsafeWrites(): boolean {
    return [...this.#files].some(({ io }) => io.hasUnsafeWrites);
  }

  get unsavedPaths(): string[] {
    const open = [...this.#files].filter((file) => file.isUnsaved).map(({ inode }) => inode.path);
    return [...new Set([...this.#lostPaths, ...open])];
  }

  find(handle: HandleId | undefined): Descriptor | undefined {
    return handle === undefined ? undefined : this.#descriptorsByHandle.get(handle);
  }

  /** For any request but GETATTR. */
  get(handle: HandleId): Descriptor {
    const descriptor = this.find(handle);
    if (descriptor === undefined) throw new ErrnoError('EBADF');
    descriptor.noteRequest();
    return descriptor;
  }

  async open(inode: Inode, flags: number, credential: Credential, { pid: thread, attempt }: Caller): Promise<Opened> {
    const openedBy = this.names.kernelNames.usedBy(thread, inode);
    if (inode.type !== 'file') throw new ErrnoError(inode.isDirectory ? 'EISDIR' : 'EINVAL');
    if (shareOf(flags) & Share.write) this.server.requireWritable();
    const traits = await this.server.traitsOf(inode, credential);
    const opening = await this.#ahead.around(inode, flags, credential, async (early) => {
      const file = this.#enter(inode, traits);
      try {
        const request = { inode, traits, flags, credential, openedBy, early, wasAdmitted: attempt?.mayBeDone };
        return await openExisting(this.server, this.names, request);
      } catch (error) {
        await file.leave();
        throw error;
      }
    });
    const file = inode.file as OpenFile;
    const opened = await this.#begin(file, opening, flags, (flags & constants.O_TRUNC) !== 0, attempt);
    this.get(opened.handle).openedBy = openedBy;
    return opened;
  }

  /** `made` is the file, pinned and open, if an earlier daemon has made it for this request. */
  async create(
    place: Place,
    mode: NewMode,
    flags: number,
    credential: Credential,
    attempt: Attempt | undefined,
    made?: { inode: Inode; hold: Hold; wasEmpty: boolean },
  ): Promise<Entry & Opened> {
    const { server, names } = this;
    const traits = await server.traitsOf(place.parent, credential);
    const { inode, hold } = made ?? (await openNew(server, names, place, { mode, flags }, credential));
    try {
      const file = this.#enter(inode, inode.volume.traits ?? traits);
      // Whatever has been written to a new file since is another client's.
      const wasEmpty = (flags & constants.O_EXCL) !== 0 || made?.wasEmpty === true || file.io.size === 0;
      const opened = await this.#begin(file, { hold }, flags, (flags & constants.O_TRUNC) !== 0 && !wasEmpty, attempt);
      inode.pins++;
      const entry = await names.handOver(place, inode);
      this.get(opened.handle).openedBy = [names.kernelNames.at(place)].filter((name) => name !== undefined);
      return { ...entry, ...opened };
    } finally {
      server.inodes.unpin(inode);
    }
  }

  /** Takes up a file that an earlier daemon had open. It stays so until the caller leaves it. */
  inheritFile(inode: Inode, traits: OpenFile['fileSystem']): OpenFile {
    return this.#enter(inode, traits);
  }

  /** Takes up one of its descriptors. */
  inherit(file: OpenFile, hold: Hold, flags: number, handle: HandleId): Descriptor {
    file.enter();
    return this.#add(file, hold, flags, handle);
  }

  /** A file has lost writes, and nobody is left to tell. `isKept` if a successor knows that already. */
  noteLost(path: string, isKept = false): void {
    if (this.#lostPaths.size === MAX_LOST_PATHS || this.#lostPaths.has(path)) return;
    this.#lostPaths.add(path);
    if (!isKept) this.server.inodes.ledger?.lostPaths.add(path);
  }

  /** Never rejects. */
  async release(handle: HandleId): Promise<void> {
    const descriptor = this.#descriptorsByHandle.get(handle);
    if (descriptor === undefined) return;
    const { file, hold } = descriptor;
    this.#descriptorsByHandle.delete(handle);
    file.descriptors.delete(descriptor);
    descriptor.noteRequest();
    descriptor.dropReadAhead();
    descriptor.locks.noteLastClose(hold);
    const isLast = file.descriptors.size === 0;
    const released = file.leave(async () => {
      const owners = descriptor.locks.owners.filter(({ users }) => users.has(hold));
      if (hold.canWrite || owners.length > 0) await flushForOwners(descriptor, owners);
      await descriptor.locks.releaseAll(hold);
      if (isLast) await file.io.releaseLayout();
      if (hold.canWrite) file.inode.writeDelegation?.notePause();
      hold.release();
      descriptor.row?.remove();
    });
    this.#releases.add(released);
    await released;
    this.#releases.delete(released);
  }

  async saveAll(limitMs: number, scope: SaveScope): Promise<string[]> {
    const files = [...this.#files];
    const waiting = new Set(files);
    const save = (file: OpenFile): Promise<void> => (scope === 'withMappings' ? file.save() : file.io.flush());
    const flushed = Promise.all(files.map((file) => save(file).then(() => waiting.delete(file))));
    await within(limitMs, flushed, () => new ErrnoError('ETIMEDOUT')).catch(ignore);
    const failed = files.filter(
      (file) => waiting.has(file) || (file.io.lastFailure?.serial ?? 0) > file.reportedFailure,
    );
    return [...new Set([...this.#lostPaths, ...failed.map(({ inode }) => inode.path)])];
  }

  async releaseAll(): Promise<void> {
    for (const handle of [...this.#descriptorsByHandle.keys()]) void this.release(handle);
    await Promise.all([...this.#releases, this.#ahead.stop()]);
  }

  #enter(inode: Inode, traits: OpenFile['fileSystem']): OpenFile {
    if (inode.file === undefined) {
      inode.file = new OpenFile(
        this.server.pnfs,
        inode,
        traits,
        (file) => this.#onClosed(file),
        this.server.inodes.ledger,
      );
      inode.pins++;
      this.#files.add(inode.file);
    }
    inode.file.enter();
    return inode.file;
  }

  #add(file: OpenFile, hold: Hold, flags: number, handle: HandleId): Descriptor {
    const descriptor = new Descriptor(this.server, file, hold, flags, handle);
    this.#descriptorsByHandle.set(handle, descriptor);
    file.descriptors.add(descriptor);
    return descriptor;
  }

  async #begin(
    file: OpenFile,
    { hold, contents }: Opening,
    flags: number,
    truncates: boolean,
    attempt: Attempt | undefined,
  ): Promise<Opened> {
    const { inode } = file;
    const handle = this.newHandle();
    const descriptor = this.#add(file, hold, flags, handle);
    // With O_TRUNC the kernel drops everything itself, and holds locks meanwhile.
    const admission = flags & constants.O_TRUNC ? false : inode.kernel.admitOpener(descriptor);
    if (contents !== undefined) this.server.smallFiles.keep(inode, contents);
    try {
      if (truncates) await setAttributes(this.server, hold.credential, inode, { size: 0 }, descriptor, attempt);
    } catch (error) {
      await this.release(handle);
      throw error;
    }
    const keepCache = (await admission) && this.server.inodes.kernelCaches !== undefined;
    return { handle, keepCache, bypassCache: (flags & constants.O_DIRECT) !== 0 };
  }

  async #onClosed(file: OpenFile): Promise<void> {
    const { inode } = file;
    inode.file = undefined;
    this.#files.delete(file);
    if (file.isUnsaved && file.hiddenNames.length === 0) this.noteLost(inode.path);
    file.failureRow?.remove();
    // The kernel's pages hold bytes that the server never got.
    if (file.io.lastFailure !== undefined) inode.kernel.noteOwnChange();
    for (const hidden of file.hiddenNames) await this.writer.removeHidden(file, hidden);
    this.server.inodes.unpin(inode);
  }
}
