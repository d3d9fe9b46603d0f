/** libfuse's operations on paths, in terms of the file system. */
import { constants } from 'node:fs';
import { ErrnoError } from '../../support/errors.js';
import type { Caller, DirectoryEntry, FileSystem, NodeId, StatChanges } from '../../vfs/file-system.js';
import { unpackDevice, xattrList } from '../front-end.js';
import { fromMs, type NarrowFields, narrowIno, narrowStat, narrowUsage } from './conversions.js';
import { OpenFiles } from './open-files.js';
import { bytesOf, Paths } from './paths.js';

/** Gives what goes to fuse-native's callback: the result, which is 0 or a count of bytes, and any values. */
export type Operation = (...args: never[]) => Promise<readonly [number, ...unknown[]] | undefined>;

const UNCHANGED_ID = 2 ** 32 - 1;

/** fuse-native drops the flags. Exclusive is the safe guess: the kernel has just found the name absent. */
const CREATE_FLAGS = constants.O_RDWR | constants.O_CREAT | constants.O_EXCL;

const done = (): undefined => undefined;

function attributeOperations(fs: FileSystem, caller: Caller, paths: Paths): Record<string, Operation> {
  const change = async (path: string, changes: StatChanges): Promise<undefined> =>
    fs.setattr(caller, await paths.node(path), changes).then(done);
  const given = (id: number): number | undefined => (id === UNCHANGED_ID ? undefined : id);
  const fit = (value: Buffer, room: Buffer): [number] => {
    if (room.length > 0 && value.copy(room) < value.length) throw new ErrnoError('ERANGE');
    return [value.length];
  };
  return {
    async getattr(path: string) {
      const node = await paths.node(path);
      return [0, narrowStat((await fs.getattr(caller, node)).stat, node)];
    },
    access: async (path: string, mask: number) => fs.access(caller, await paths.node(path), mask).then(done),
    statfs: async (path: string) => [0, narrowUsage(await fs.statfs(caller, await paths.node(path)))],
    chmod: (path: string, mode: number) => change(path, { mode: mode & 0o7777 }),
    chown: (path: string, uid: number, gid: number) => change(path, { uid: given(uid), gid: given(gid) }),
    truncate: (path: string, size: number) => change(path, { size }),
    // libfuse has turned "now" into a time, which only the owner may set.
    utimens: (path: string, atimeMs: number, mtimeMs: number) =>
      change(path, { atime: fromMs(atimeMs), mtime: fromMs(mtimeMs) }).catch((error: unknown) => {
        if (atimeMs !== mtimeMs || Math.abs(Date.now() - mtimeMs) > 1000) throw error;
        return change(path, { atime: 'now', mtime: 'now' });
      }),
    getxattr: async (path: string, name: string, room: Buffer) =>
      fit(await fs.getxattr(caller, await paths.node(path), bytesOf(name)), room),
    listxattr: async (path: string, room: Buffer) =>
      fit(xattrList(await fs.listxattr(caller, await paths.node(path))), room),
    setxattr: async (path: string, name: string, value: Buffer, _position: number, flags: number) => {
      const copy = Buffer.from(value);
      return fs.setxattr(caller, await paths.node(path), bytesOf(name), copy, flags).then(done);
    },
    removexattr: async (path: string, name: string) =>
      fs.removexattr(caller, await paths.node(path), bytesOf(name)).then(done),
  };
}

/** fuse-native takes a listing in one piece. */
async function listWhole(fs: FileSystem, caller: Caller, node: NodeId): Promise<[number, string[], NarrowFields[]]> {
  const handle = await fs.opendir(caller, node);
  const [names, stats]: [string[], NarrowFields[]] = [[], []];
  let position = 0n;
  const accept = ({ name, ino, type, next }: DirectoryEntry): boolean => {
    names.push(name.toString());
    stats.push({ ino: narrowIno(ino, 0), mode: type });
    position = next;
    return true;
  };
  try {
    for (let before = -1; names.length > before; ) {
      before = names.length;
      await fs.readdir(caller, handle, position, accept);
    }
  } finally {
    fs.releasedir(handle);
  }
  return [0, names, stats];
}

function nameOperations(fs: FileSystem, caller: Caller, paths: Paths): Record<string, Operation> {
  const made = (entry: { node: NodeId }): undefined => void paths.keep(entry);
  return {
    readdir: async (path: string) => listWhole(fs, caller, await paths.node(path)),
    mkdir: async (path: string, mode: number) => fs.mkdir(caller, ...(await paths.place(path)), mode).then(made),
    mknod: async (path: string, mode: number, device: number) =>
      fs.mknod(caller, ...(await paths.place(path)), mode, unpackDevice(device)).then(made),
    symlink: async (target: string, path: string) =>
      fs.symlink(caller, ...(await paths.place(path)), bytesOf(target)).then(made),
    async readlink(path: string) {
      const target = (await fs.readlink(caller, await paths.node(path))).toString();
      return [0, bytesOf(target).toString()];
    },
    link: async (from: string, to: string) =>
      fs.link(caller, await paths.node(from), ...(await paths.place(to))).then(made),
    unlink: async (path: string) => fs.unlink(caller, ...(await paths.place(path))).then(done),
    rmdir: async (path: string) => fs.rmdir(caller, ...(await paths.place(path))).then(done),
    rename: async (from: string, to: string) =>
      fs.rename(caller, ...(await paths.place(from)), ...(await paths.place(to)), 0).then(done),
  };
}

function fileOperations(fs: FileSystem, caller: Caller, paths: Paths): Record<string, Operation> {
  const files = new OpenFiles(fs);
  return {
    async open(path: string, flags: number) {
      const entry = await paths.take(path);
      try {
        return [0, files.add(entry, (await fs.open(caller, entry.node, flags)).handle, flags)];
      } catch (error) {
        paths.keep(entry);
        throw error;
      }
    },
    async create(path: string, mode: number) {
      const created = await fs.create(caller, ...(await paths.place(path)), mode, CREATE_FLAGS);
      return [0, files.add(created, created.handle, constants.O_RDWR)];
    },
    async fgetattr(_path: string, file: number) {
      const { node, handle } = files.get(file);
      return [0, narrowStat((await fs.getattr(caller, node, handle)).stat, node)];
    },
    async ftruncate(_path: string, file: number, size: number) {
      const { node, handle } = files.get(file);
      return fs.setattr(caller, node, { size }, handle).then(done);
    },
    read: async (_path: string, file: number, into: Buffer, _length: number, offset: number) => [
      await files.read(file, into, offset),
    ],
    write: async (_path: string, file: number, bytes: Buffer, _length: number, offset: number) => [
      await files.write(file, bytes, offset),
    ],
    flush: async (_path: string, file: number) => fs.flush(files.get(file).handle).then(done),
    fsync: async (_path: string, _dataOnly: number, file: number) => fs.fsync(files.get(file).handle).then(done),
    release: async (_path: string, file: number) => void files.release(file),
  };
}

export function createOperations(fs: FileSystem, caller: Caller): Record<string, Operation> {
  const paths = new Paths(fs, caller);
  return {
    ...attributeOperations(fs, caller, paths),
    ...nameOperations(fs, caller, paths),
    ...fileOperations(fs, caller, paths),
  };
}
