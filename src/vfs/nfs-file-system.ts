import { constants } from 'node:fs';
import type { StateCounts } from '../nfs4/state/client-state.js';
import type { LayoutMap } from '../pnfs/router.js';
import { ignore, within } from '../support/async.js';
import { ErrnoError } from '../support/errors.js';
import { DirectoryReader } from './directory-reader.js';
import { findExport } from './export-root.js';
import type * as fs from './file-system.js';
import { type Caller, type HandleId, type NodeId, ROOT_NODE } from './file-system.js';
import type { Inode, Place } from './inode.js';
import { requireLocksOf, setLock, testLock, unlockAll } from './locking.js';
import { checkAccess, getAttributes, readLink, setAttributes, usageOf } from './metadata.js';
import { NameServer, type NewObject } from './name-server.js';
import { Names } from './names.js';
import { Namespace } from './namespace.js';
import { OpenFiles } from './open-files.js';
import { copyRange, fallocate, seek } from './ranges.js';
import { credentialOf, type FileSystemParts, Remote } from './remote.js';
import { statOf } from './stat.js';
import { getXattr, listXattrs, removeXattr, setXattr } from './xattrs.js';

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
  readonly #remote: Remote;
  readonly #names: Names;
  readonly #namespace: Namespace;
  readonly #files: OpenFiles;
  readonly #readersByHandle = new Map<HandleId, DirectoryReader>();
  #lastHandle = 0;

  private constructor(remote: Remote) {
    this.#remote = remote;
    this.#names = new Names(remote, new NameServer(remote));
    this.#namespace = new Namespace(remote, this.#names);
    this.#files = new OpenFiles(remote, this.#names, this.#namespace, () => ++this.#lastHandle);
  }

  /** Fails with the server's Nfs4Error, or with ENOTDIR. */
  static async open(parts: FileSystemParts, exportPath: string): Promise<NfsFileSystem> {
    const remote = new Remote(parts);
    await findExport(remote, exportPath);
    return new NfsFileSystem(remote);
  }

  /**
   * Closes every file and gives all state back, for at most `limitMs`. Gives the paths of the files that have lost
   * writes, or still hold some that are not safe. Never rejects.
   */
  async shutdown(limitMs: number): Promise<string[]> {
    const { client, state } = this.#remote;
    const done = this.#files.releaseAll().then(() => state.returnAll());
    // State runs out with the lease, so only data is worth waiting for a silent server.
    if (!client.isConnected && !this.#files.hasUnsafeWrites) return this.unsavedFiles();
    await within(limitMs, done, () => new ErrnoError('ETIMEDOUT')).catch(ignore);
    return this.unsavedFiles();
  }

  /** The `fs_layout_type` of the export's root. */
  get layoutTypes(): readonly number[] {
    return this.#inode(ROOT_NODE).volume.traits?.layoutTypes ?? [];
  }

  unsavedFiles(): string[] {
    return this.#files.unsavedPaths;
  }

  counts(): FileSystemCounts {
    const { inodes, state } = this.#remote;
    return { inodes: inodes.size, handles: this.#files.size + this.#readersByHandle.size, ...state.counts() };
  }

  /** Where the bytes of a file live. */
  layoutOf(caller: Caller, path: Buffer): Promise<LayoutMap & { readonly size: number }> {
    return this.withInodeAt(caller, path, async ({ node }) => {
      const { handle } = await this.open(caller, node, constants.O_RDONLY | constants.O_DIRECT);
      try {
        const { file, hold } = this.#files.get(handle);
        return { ...(await file.io.layoutMap(hold)), size: file.io.size };
      } finally {
        await this.release(handle);
      }
    });
  }

  /** `path` starts at the root of the mount, and holds no symbolic link. */
  async withInodeAt<T>(caller: Caller, path: Buffer, use: (inode: Inode) => Promise<T>): Promise<T> {
    const walked: NodeId[] = [];
    try {
      for (const name of path.toString('latin1').match(/[^/]+/g) ?? []) {
        const { node } = await this.lookup(caller, walked.at(-1) ?? ROOT_NODE, Buffer.from(name, 'latin1'));
        if (node === undefined) throw new ErrnoError('ENOENT');
        walked.push(node);
      }
      return await use(this.#inode(walked.at(-1) ?? ROOT_NODE));
    } finally {
      for (const node of walked) this.forget(node, 1);
    }
  }

  attachKernel(caches: fs.KernelCaches): void {
    this.#remote.inodes.kernel.attach(caches);
  }

  async lookup(caller: Caller, parent: NodeId, name: Buffer): Promise<fs.Entry | fs.Absence> {
    return this.#names.lookup(this.#place(parent, name), credentialOf(caller), caller.pid);
  }

  forget(node: NodeId, references: number): void {
    this.#remote.inodes.forget(node, references);
  }

  async getattr(caller: Caller, node: NodeId, handle?: HandleId): Promise<fs.CachedStat> {
    return getAttributes(this.#remote, caller, this.#inode(node), this.#files.find(handle));
  }

  async setattr(caller: Caller, node: NodeId, changes: fs.StatChanges, handle?: HandleId): Promise<fs.CachedStat> {
    const inode = this.#inode(node);
    await setAttributes(this.#remote, credentialOf(caller), inode, changes, this.#files.find(handle));
    return statOf(this.#remote, inode);
  }

  async access(caller: Caller, node: NodeId, mask: number): Promise<void> {
    return checkAccess(this.#remote, caller, this.#inode(node), mask);
  }

  async statfs(caller: Caller, node: NodeId): Promise<fs.Usage> {
    return usageOf(this.#remote, caller, this.#inode(node));
  }

  mkdir(caller: Caller, parent: NodeId, name: Buffer, mode: number): Promise<fs.Entry> {
    return this.#make(caller, parent, name, { kind: 'directory' }, mode);
  }

  async mknod(caller: Caller, parent: NodeId, name: Buffer, mode: number, device: fs.DeviceNumber): Promise<fs.Entry> {
    const kind = SPECIAL_KINDS.get(mode & constants.S_IFMT);
    if (kind !== undefined) return this.#make(caller, parent, name, { kind, device }, mode);
    const created = await this.create(caller, parent, name, mode, constants.O_WRONLY | constants.O_EXCL);
    await this.release(created.handle);
    return created;
  }

  symlink(caller: Caller, parent: NodeId, name: Buffer, target: Buffer): Promise<fs.Entry> {
    return this.#make(caller, parent, name, { kind: 'symlink', target }, 0o777);
  }

  async readlink(caller: Caller, node: NodeId): Promise<Buffer> {
    return readLink(this.#remote, caller, this.#inode(node));
  }

  async link(caller: Caller, node: NodeId, newParent: NodeId, newName: Buffer): Promise<fs.Entry> {
    return this.#namespace.link(this.#inode(node), this.#place(newParent, newName), credentialOf(caller));
  }

  async unlink(caller: Caller, parent: NodeId, name: Buffer): Promise<void> {
    return this.#namespace.remove(this.#place(parent, name), credentialOf(caller));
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
    return this.#namespace.rename(this.#place(parent, name), this.#place(newParent, newName), credentialOf(caller));
  }

  async opendir(caller: Caller, node: NodeId): Promise<HandleId> {
    const reader = await DirectoryReader.open(this.#remote, this.#names, this.#inode(node), credentialOf(caller));
    this.#readersByHandle.set(++this.#lastHandle, reader);
    return this.#lastHandle;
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
    this.#readersByHandle.delete(handle);
  }

  async open(caller: Caller, node: NodeId, flags: number): Promise<fs.Opened> {
    return this.#files.open(this.#inode(node), flags, credentialOf(caller));
  }

  async create(
    caller: Caller,
    parent: NodeId,
    name: Buffer,
    mode: number,
    flags: number,
  ): Promise<fs.Entry & fs.Opened> {
    return this.#files.create(this.#place(parent, name), mode, flags, credentialOf(caller));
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
      if (descriptor.hold.canWrite) await descriptor.sync();
    } finally {
      if (lockOwner !== undefined) await unlockAll(this.#remote, descriptor, lockOwner);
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
    return testLock(this.#remote, this.#files.get(handle), request);
  }

  async setLock(handle: HandleId, request: fs.LockRequest, wait?: AbortSignal): Promise<void> {
    return setLock(this.#remote, this.#files.get(handle), request, wait);
  }

  async fallocate(handle: HandleId, mode: number, offset: number, length: number): Promise<void> {
    return fallocate(this.#remote, this.#files.get(handle), mode, offset, length);
  }

  async seek(handle: HandleId, offset: number, what: 'data' | 'hole'): Promise<number> {
    return seek(this.#remote, this.#files.get(handle), offset, what);
  }

  async copyRange(request: fs.CopyRequest): Promise<number> {
    return copyRange(this.#remote, this.#files.get(request.from), this.#files.get(request.to), request);
  }

  async getxattr(caller: Caller, node: NodeId, name: Buffer): Promise<Buffer> {
    return getXattr(this.#remote, caller, this.#inode(node), name);
  }

  async setxattr(caller: Caller, node: NodeId, name: Buffer, value: Buffer, flags: number): Promise<void> {
    return setXattr(this.#remote, caller, this.#inode(node), name, value, flags);
  }

  async listxattr(caller: Caller, node: NodeId): Promise<Buffer[]> {
    return listXattrs(this.#remote, caller, this.#inode(node));
  }

  async removexattr(caller: Caller, node: NodeId, name: Buffer): Promise<void> {
    return removeXattr(this.#remote, caller, this.#inode(node), name);
  }

  #inode(node: NodeId): Inode {
    return this.#remote.inodes.get(node);
  }

  #place(parent: NodeId, name: Buffer): Place {
    return this.#names.place(this.#inode(parent), name);
  }

  async #make(caller: Caller, parent: NodeId, name: Buffer, object: NewObject, mode: number): Promise<fs.Entry> {
    return this.#namespace.make(this.#place(parent, name), object, mode, credentialOf(caller));
  }
}
