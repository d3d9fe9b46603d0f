import { randomBytes } from 'node:crypto';
import type { ChangeInfo, FileType } from '../../nfs4/wire/types.js';
import type { Credential } from '../../rpc/message.js';
import { refuse } from '../refusal.js';
import { Inode, May, Mode, type Volume } from './inode.js';

export const EXPORT_NAME = 'export';
export const MAX_NAME = 255;

/** A handle is a tag that no other sandbox has, and the inode's number. */
const TAG_LENGTH = 8;
export const HANDLE_LENGTH = TAG_LENGTH + 4;

/** Cookies 0 to 2 are reserved (RFC 5661, section 18.23.3). */
const FIRST_COOKIE = 3n;

export function checkedName(bytes: Buffer): string {
  const name = bytes.toString('latin1');
  if (name === '') refuse('INVAL');
  if (name.length > MAX_NAME) refuse('NAMETOOLONG');
  return name === '.' || name === '..' || name.includes('/') || name.includes('\0') ? refuse('BADNAME') : name;
}

/** Every inode, and the names that join them. */
export class Tree {
  readonly inodeById = new Map<number, Inode>();
  /** As on Linux, the root is a file system of its own that has no layouts. */
  readonly root: Inode;
  readonly #tag = randomBytes(TAG_LENGTH);
  #nextId = 2;
  #nextCookie = FIRST_COOKIE;

  constructor() {
    this.root = this.#newInode('directory', { id: 0n, providers: [], createStorage: () => refuse('ROFS') });
    Object.assign(this.root, { mode: 0o555, links: 2 });
  }

  /** Bytes after the MDS's own handle are a data server's business. */
  byHandle(handle: Buffer): Inode {
    if (handle.length < HANDLE_LENGTH) refuse('BADHANDLE');
    const isOurs = this.#tag.compare(handle, 0, TAG_LENGTH) === 0;
    return (isOurs ? this.inodeById.get(handle.readUInt32BE(TAG_LENGTH)) : undefined) ?? refuse('STALE');
  }

  /** `path` is within the export. */
  find(path: string | Buffer): Inode | undefined {
    const names = [EXPORT_NAME, ...Buffer.from(path).toString('latin1').split('/')];
    let inode: Inode | undefined = this.root;
    for (const name of names) if (name !== '' && name !== '.') inode = inode?.entryByName.get(name)?.inode;
    return inode;
  }

  at(path: string | Buffer): Inode {
    const inode = this.find(path);
    if (inode === undefined) throw new Error(`the sandbox has no file named ${path}`);
    return inode;
  }

  /** Refuses unless the caller may add this name to the directory. */
  checkNewName(directory: Inode, name: string, credential: Credential): void {
    directory.asDirectory().require(credential, May.execute);
    if (directory.entryByName.has(name)) refuse('EXIST');
    if (directory === this.root) refuse('ROFS');
    directory.require(credential, May.write);
  }

  /** An inode that has no name yet. */
  create(directory: Inode, type: FileType, credential: Credential, volume = directory.volume): Inode {
    const inode = this.#newInode(type, volume);
    const inherits = (directory.mode & Mode.setgid) !== 0;
    inode.uid = credential.uid;
    inode.gid = inherits ? directory.gid : credential.gid;
    if (type === 'directory') Object.assign(inode, { links: 1, mode: 0o755 | (inherits ? Mode.setgid : 0) });
    return inode;
  }

  link(directory: Inode, name: string, inode: Inode): ChangeInfo {
    this.inodeById.set(inode.id, inode);
    directory.entryByName.set(name, { cookie: this.#nextCookie++, inode });
    if (inode.links++ > 0) inode.touch('metadata');
    if (inode.type === 'directory') {
      inode.parent = directory;
      directory.links++;
    }
    return directory.touch('contents');
  }

  unlink(directory: Inode, name: string, inode: Inode): ChangeInfo {
    directory.entryByName.delete(name);
    inode.links--;
    inode.touch('metadata');
    if (inode.type === 'directory') directory.links--;
    return directory.touch('contents');
  }

  /** Frees an inode that has neither a name nor state. */
  collect(inode: Inode): void {
    if (inode.links > (inode.type === 'directory' ? 1 : 0) || inode.states.size > 0) return;
    if (this.inodeById.delete(inode.id) && inode.hasStorage) inode.storage.discard();
  }

  #newInode(type: FileType, volume: Volume): Inode {
    const id = this.#nextId++;
    const handle = Buffer.concat([this.#tag], HANDLE_LENGTH);
    handle.writeUInt32BE(id, TAG_LENGTH);
    const inode = new Inode(id, handle, type, volume);
    if (volume.id === 0n) this.inodeById.set(id, inode);
    return inode;
  }
}
