/** Finds the inode or descriptor that each call of a front end is about, and hands the call to its room. */

import { constants } from 'node:fs';
import type { Attempt } from '../handover/attempt.js';
import type { Ledger } from '../handover/ledger.js';
import type { StateCounts } from '../nfs4/state/client-state.js';
import type { LayoutMap } from '../pnfs/router.js';
import { ignore, within } from '../support/async.js';
import { ErrnoError } from '../support/errors.js';
import { expireUnlessTrusted } from './attributes/cache-trust.js';
import { checkAccess, getAttributes, readLink, setAttributes, usageOf } from './attributes/metadata.js';
import { getXattr, listXattrs, removeXattr, setXattr } from './attributes/xattrs.js';
import type * as fs from './file-system.js';
import { type Caller, type HandleId, type NodeId, ROOT_NODE } from './file-system.js';
import { DescriptorTable, type SaveScope } from './files/descriptor-table.js';
import { requireLocksOf, setLock, testLock, unlockAll } from './files/locking.js';
import { copyRange, fallocate, seek } from './files/ranges.js';
import type { Inode, Place } from './inodes/inode.js';
import { DirectoryReader } from './names/directory-reader.js';
import { DirectoryWriter } from './names/directory-writer.js';
import { Resolver } from './names/resolver.js';
import { findExport } from './server/export-root.js';
import { NameRequests, type NewObject } from './server/name-requests.js';
import type { NewMode } from './server/new-mode.js';
import { type Referral, referralAt } from './server/referral.js';
import { credentialOf, type FileSystemParts, Server } from './server/server.js';
import { statOf } from './server/stat.js';
import { ChangesOnce } from './succession/changes-once.js';
import { type Estate, Inheritance } from './succession/inheritance.js';

export interface FileSystemCounts extends StateCounts {
  readonly inodes: number;
  /** Open files and directories. */
  readonly handles: number;
}

const SPECIAL_KINDS = new Map<number, 'block' | 'character' | 'fifo' | 'socket'>([
  [constants.S_IFBLK, 'block'],
  [constants.S_IFCHR, 'character'],
  [constants.S_IFIFO, 'fifo'],
  [constants.S_IFSOCK, 'socket'],
]);

/** An export of an NFSv4.1 or 4.2 server, as a POSIX file system. docs/semantics.md says what holds. */
export class NfsFileSystem implements fs.FileSystem {
  readonly #server: Server;
  readonly #names: Resolver;
  readonly #writer: DirectoryWriter;
  readonly #changes: ChangesOnce;
  readonly #files: DescriptorTable;
  readonly #readersByHandle = new Map<HandleId, DirectoryReader>();
  #lastHandle = 0;
  /** Until the kernel is attached. */
  #inheritance: Inheritance | undefined;

  private constructor(server: Server) {
    this.#server = server;
    this.#names = new Resolver(server, new NameRequests(server));
    this.#writer = new DirectoryWriter(server, this.#names);
    this.#files = new DescriptorTable(server, this.#names, this.#writer, () => this.#newHandle());
    this.#changes = new ChangesOnce(server, this.#names, this.#writer, this.#files);
  }

  /** Fails with the server's Nfs4Error, or with ENOTDIR. */
  static async open(parts: FileSystemParts, exportPath: string, confinedNames = 0): Promise<NfsFileSystem> {
    const server = new Server(parts);
    await findExport(server, exportPath, confinedNames);
    return new NfsFileSystem(server);
  }

  /** Takes up what an earlier daemon has left in the ledger. `parts.client` has yet to be resumed. */
  static async inherit(parts: FileSystemParts, estate: Estate): Promise<NfsFileSystem> {
    const heir = new NfsFileSystem(new Server(parts));
    heir.#inheritance = new Inheritance(heir.#server, heir.#names, heir.#files, heir.#readersByHandle, estate);
    await heir.#inheritance.takeUp();
    return heir;
  }

  /** From now on, records all that a successor needs. Before any request. */
  keepIn(ledger: Ledger): void {
    const { inodes, state } = this.#server;
    inodes.ledger = state.ledger = this.#names.kernelNames.ledger = ledger;
    inodes.keep(inodes.get(ROOT_NODE));
  }

  /**
   * Closes every file and gives all state back, for at most `limitMs`. Gives the paths of the files that have lost
   * writes, or still hold some that are not safe. Never rejects.
   */
  async shutdown(limitMs: number): Promise<string[]> {
    const { client, state } = this.#server;
    const done = this.#files.releaseAll().then(() => state.returnAll());
    // State runs out with the lease, so only data is worth waiting for a silent server.
    if (!client.isConnected && !this.#files.hasUnsafeWrites) return this.unsavedFiles();
    await within(limitMs, done, () => new ErrnoError('ETIMEDOUT')).catch(ignore);
    return this.unsavedFiles();
  }

  /** The `fs_layout_type` of the export's root, and of the file systems below it that have been used. */
  get layoutTypes(): readonly number[] {
    return [...new Set([...this.#server.inodes.volumes].flatMap(({ traits }) => traits?.layoutTypes ?? []))];
  }

  /** Makes safe all that has been written so far, for at most `limitMs`. Gives the paths of the files for which it failed. */
  saveAll(limitMs: number, scope: SaveScope = 'withMappings'): Promise<string[]> {
    return this.#files.saveAll(limitMs, scope);
  }

  unsavedFiles(): string[] {
    return this.#files.unsavedPaths;
  }

  counts(): FileSystemCounts {
    const { inodes, state } = this.#server;
    return { inodes: inodes.size, handles: this.#files.size + this.#readersByHandle.size, ...state.counts() };
  }

  /** Finds a directory by its path from the server's root, as `open` does. Its node comes with one reference. */
  async enter(path: string): Promise<{ node: NodeId; layoutTypes: readonly number[] }> {
    const directory = await findExport(this.#server, path);
    this.#server.inodes.refer(directory);
    this.#server.inodes.unpin(directory);
    return { node: directory.node, layoutTypes: directory.volume.traits?.layoutTypes ?? [] };
  }

  /** For a name whose lookup has failed with NFS4ERR_MOVED. */
  referralAt(caller: Caller, parent: NodeId, name: Buffer): Promise<Referral> {
    return referralAt(this.#server, this.#place(parent, name), credentialOf(caller));
  }

  /** Where the bytes of a file live. */
  layoutOf(caller: Caller, path: Buffer, from = ROOT_NODE): Promise<LayoutMap & { readonly size: number }> {
    return this.withInodeAt(
      caller,
      path,
      async ({ node }) => {
        const { handle } = await this.open(caller, node, constants.O_RDONLY | constants.O_DIRECT);
        try {
          const { file, hold } = this.#files.get(handle);
          return { ...(await file.io.layoutMap(hold)), size: file.io.size };
        } finally {
          await this.release(handle);
        }
      },
      from,
    );
  }

  /** `path` starts at `from`, and holds no symbolic link. */
  async withInodeAt<T>(caller: Caller, path: Buffer, use: (inode: Inode) => Promise<T>, from = ROOT_NODE): Promise<T> {
    const walked: NodeId[] = [];
    try {
      for (const name of path.toString('latin1').match(/[^/]+/g) ?? []) {
        const { node } = await this.lookup(caller, walked.at(-1) ?? from, Buffer.from(name, 'latin1'));
        if (node === undefined) throw new ErrnoError('ENOENT');
        walked.push(node);
      }
      return await use(this.#inode(walked.at(-1) ?? from));
    } finally {
      for (const node of walked) this.forget(node, 1);
    }
  }

  describe(node: NodeId): ReturnType<fs.FileSystem['describe']> {
    const { path, file } = this.#inode(node);
    return { path, routes: file === undefined ? {} : this.#server.pnfs.statistics.routesOf(file) };
  }

  attachKernel(caches: fs.KernelCaches): void {
    this.#server.inodes.kernelCaches = caches;
    this.#inheritance?.distrustKernel();
    this.#inheritance = undefined;
  }

  async lookup(caller: Caller, parent: NodeId, name: Buffer): Promise<fs.Entry | fs.Absence> {
    return this.#names.lookup(this.#place(parent, name), caller);
  }

  forget(node: NodeId, references: number): void {
    this.#names.forget(node, references);
  }

  async getattr(caller: Caller, node: NodeId, handle?: HandleId): Promise<fs.CachedStat> {
    if (handle === undefined) await expireUnlessTrusted(this.#server, caller, this.#inode(node));
    return getAttributes(this.#server, caller, this.#inode(node), this.#files.find(handle));
  }

  async setattr(caller: Caller, node: NodeId, changes: fs.StatChanges, handle?: HandleId): Promise<fs.CachedStat> {
    const inode = this.#inode(node);
    await setAttributes(this.#server, credentialOf(caller), inode, changes, this.#files.find(handle), caller.attempt);
    return statOf(this.#server, inode);
  }

  async access(caller: Caller, node: NodeId, mask: number): Promise<void> {
    return checkAccess(this.#server, caller, this.#inode(node), mask);
  }

  async statfs(caller: Caller, node: NodeId): Promise<fs.Usage> {
    return usageOf(this.#server, caller, this.#inode(node));
  }

  mkdir(caller: Caller, parent: NodeId, name: Buffer, mode: number, umask = 0): Promise<fs.Entry> {
    return this.#make(caller, parent, name, { kind: 'directory' }, { mode, umask });
  }

  async mknod(
    caller: Caller,
    parent: NodeId,
    name: Buffer,
    mode: number,
    device: fs.DeviceNumber,
    umask = 0,
  ): Promise<fs.Entry> {
    const kind = SPECIAL_KINDS.get(mode & constants.S_IFMT);
    if (kind !== undefined) return this.#make(caller, parent, name, { kind, device }, { mode, umask });
    const created = await this.create(caller, parent, name, mode, constants.O_WRONLY | constants.O_EXCL, umask);
    await this.release(created.handle);
    return created;
  }

  symlink(caller: Caller, parent: NodeId, name: Buffer, target: Buffer): Promise<fs.Entry> {
    return this.#make(caller, parent, name, { kind: 'symlink', target }, { mode: 0o777, umask: 0 });
  }

  async readlink(caller: Caller, node: NodeId): Promise<Buffer> {
    return readLink(this.#server, caller, this.#inode(node));
  }

  async link(caller: Caller, node: NodeId, newParent: NodeId, newName: Buffer): Promise<fs.Entry> {
    return this.#changes.link(caller, this.#inode(node), this.#place(newParent, newName));
  }

  async unlink(caller: Caller, parent: NodeId, name: Buffer): Promise<void> {
    return this.#changes.remove(caller, this.#place(parent, name));
  }

  /** One operation removes both files and directories. The kernel has checked which this is. */
  rmdir(caller: Caller, parent: NodeId, name: Buffer): Promise<void> {
    return this.unlink(caller, parent, name);
  }

  async rename(
    caller: Caller,
    parent: NodeId,
    name: Buffer,
    newParent: NodeId,
    newName: Buffer,
    flags: number,
  ): Promise<void> {
    if (flags !== 0) throw new ErrnoError('EINVAL', 'NFS can neither exchange names nor refuse to replace one');
    return this.#changes.rename(caller, this.#place(parent, name), this.#place(newParent, newName));
  }

  async opendir(caller: Caller, node: NodeId): Promise<HandleId> {
    const reader = await DirectoryReader.open(this.#server, this.#names, this.#inode(node), credentialOf(caller));
    const handle = this.#newHandle();
    const { credential, maySearch } = reader;
    reader.row = this.#server.inodes.ledger?.directories.add(
      { handle, node, credential, maySearch },
      caller.attempt?.id,
    );
    this.#readersByHandle.set(handle, reader);
    return handle;
  }

  /** As on a local file system, it is the opener's permission that counts. */
  async readdir(
    _: Caller,
    handle: HandleId,
    position: bigint,
    accept: (entry: fs.DirectoryEntry) => boolean,
  ): Promise<void> {
    const reader = this.#readersByHandle.get(handle);
    if (reader === undefined) throw new ErrnoError('EBADF');
    return reader.read(position, accept);
  }

  releasedir(handle: HandleId): void {
    this.#readersByHandle.get(handle)?.row?.remove();
    this.#readersByHandle.delete(handle);
  }

  async open(caller: Caller, node: NodeId, flags: number): Promise<fs.Opened> {
    return this.#keep(await this.#files.open(this.#inode(node), flags, credentialOf(caller), caller), flags, caller);
  }

  async create(
    caller: Caller,
    parent: NodeId,
    name: Buffer,
    mode: number,
    flags: number,
    umask = 0,
  ): Promise<fs.Entry & fs.Opened> {
    return this.#keep(
      await this.#changes.create(caller, this.#place(parent, name), { mode, umask }, flags),
      flags,
      caller,
    );
  }

  async read(handle: HandleId, request: fs.ReadRequest, deliver: (data: readonly Buffer[]) => void): Promise<void> {
    const descriptor = this.#files.get(handle);
    requireLocksOf(request.caller, descriptor);
    return descriptor.read(request, deliver);
  }

  async write(handle: HandleId, request: fs.WriteRequest): Promise<void> {
    const descriptor = this.#files.get(handle);
    requireLocksOf(request.caller, descriptor);
    return descriptor.write(request);
  }

  async flush(handle: HandleId, lockOwner?: bigint): Promise<void> {
    const descriptor = this.#files.get(handle);
    try {
      if (descriptor.hold.canWrite) await descriptor.flush();
    } finally {
      if (lockOwner !== undefined) await unlockAll(this.#server, descriptor, lockOwner);
    }
  }

  async fsync(handle: HandleId): Promise<void> {
    // The server has made each change to a directory stable before it answered.
    if (!this.#readersByHandle.has(handle)) await this.#files.get(handle).sync();
  }

  release(handle: HandleId): Promise<void> {
    return this.#files.release(handle);
  }

  async testLock(handle: HandleId, request: fs.LockRequest): Promise<fs.Lock | undefined> {
    return testLock(this.#server, this.#files.get(handle), request);
  }

  async setLock(handle: HandleId, request: fs.LockRequest, wait?: AbortSignal): Promise<void> {
    return setLock(this.#server, this.#files.get(handle), request, wait);
  }

  async fallocate(handle: HandleId, mode: number, offset: number, length: number, attempt?: Attempt): Promise<void> {
    return fallocate(this.#server, this.#files.get(handle), mode, offset, length, attempt);
  }

  async seek(handle: HandleId, offset: number, what: 'data' | 'hole'): Promise<number> {
    return seek(this.#server, this.#files.get(handle), offset, what);
  }

  async copyRange(request: fs.CopyRequest): Promise<number> {
    return copyRange(this.#server, this.#files.get(request.from), this.#files.get(request.to), request);
  }

  async getxattr(caller: Caller, node: NodeId, name: Buffer): Promise<Buffer> {
    return getXattr(this.#server, caller, this.#inode(node), name);
  }

  async setxattr(caller: Caller, node: NodeId, name: Buffer, value: Buffer, flags: number): Promise<void> {
    return setXattr(this.#server, caller, this.#inode(node), name, value, flags);
  }

  async listxattr(caller: Caller, node: NodeId): Promise<Buffer[]> {
    return listXattrs(this.#server, caller, this.#inode(node));
  }

  async removexattr(caller: Caller, node: NodeId, name: Buffer): Promise<void> {
    return removeXattr(this.#server, caller, this.#inode(node), name);
  }

  #newHandle(): HandleId {
    return this.#server.inodes.ledger?.arena.nextId() ?? ++this.#lastHandle;
  }

  /** Records a descriptor that the kernel is about to get. */
  #keep<O extends fs.Opened>(opened: O, flags: number, { attempt }: Caller): O {
    const { handle } = opened;
    const descriptor = this.#files.find(handle);
    if (attempt === undefined || descriptor === undefined) return opened;
    const { hold, file } = descriptor;
    const record = {
      handle,
      node: file.inode.node,
      flags,
      credential: hold.credential,
      openOwner: hold.open.owner,
      ofdOwner: undefined,
    };
    descriptor.row = this.#server.inodes.ledger?.descriptors.add(record, attempt.id);
    hold.keptAs = handle;
    return opened;
  }

  #inode(node: NodeId): Inode {
    return this.#server.inodes.get(node);
  }

  #place(parent: NodeId, name: Buffer): Place {
    return this.#names.place(this.#inode(parent), name);
  }

  async #make(caller: Caller, parent: NodeId, name: Buffer, object: NewObject, mode: NewMode): Promise<fs.Entry> {
    return this.#changes.make(caller, this.#place(parent, name), object, mode);
  }
}
