/** A separate process that makes system calls on a test's behalf. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { getSystemErrorMap } from 'node:util';
import { within } from '../../../dist/support/async.js';
import { eventually, run } from '../process.js';

export const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_DIRECTORY } = constants;
export const { O_NOFOLLOW, O_SYNC, O_DIRECT, O_NONBLOCK, R_OK, W_OK, X_OK } = constants;
export const { S_IFMT, S_IFREG, S_IFDIR, S_IFLNK, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK } = constants;
export const Seek = { set: 0, current: 1, end: 2, data: 3, hole: 4 };
export const Fcntl = {
  setFlags: 4,
  getLock: 5,
  setLock: 6,
  waitLock: 7,
  getOfdLock: 36,
  setOfdLock: 37,
  waitOfdLock: 38,
};
export const Flock = { shared: 1, exclusive: 2, noWait: 4, unlock: 8 };
export const NOW = [0, 2 ** 30 - 1];
export const OMIT = [0, 2 ** 30 - 2];

const HERE = -100;
const AT = { noFollow: 0x100, removeDirectory: 0x200, emptyPath: 0x1000 };
const LOCK_TYPES = ['read', 'write', 'unlock'];
const CALL_LIMIT_MS = 60_000;

const ERRNO_NAMES = new Map([
  ...[...getSystemErrorMap()].map(([number, [name]]) => [number, name]),
  [-37, 'ENOLCK'],
  [-95, 'EOPNOTSUPP'],
  [-116, 'ESTALE'],
  [-122, 'EDQUOT'],
]);

let compiled;

async function compile() {
  const folder = mkdtempSync(join(tmpdir(), 'pnfs-syscalls-'));
  process.on('exit', () => rmSync(folder, { recursive: true }));
  const program = join(folder, 'syscalls');
  await run(process.env.CC || 'cc', ['-O1', '-o', program, fileURLToPath(new URL('syscalls.c', import.meta.url))]);
  return program;
}

const out = (size) => ({ word: `o${size}` });
const inOut = (bytes) => ({ word: `b${bytes.toString('hex')}` });
const longs = (...values) => Buffer.from(BigInt64Array.from(values, BigInt).buffer);

function encode(argument) {
  if (typeof argument === 'string' || Buffer.isBuffer(argument)) return `i${Buffer.from(argument).toString('hex')}`;
  return argument.word ?? String(argument);
}

function parseStatx(bytes) {
  const time = (at) => [Number(bytes.readBigInt64LE(at)), bytes.readUInt32LE(at + 8)];
  const mode = bytes.readUInt16LE(28);
  return {
    nlink: bytes.readUInt32LE(16),
    uid: bytes.readUInt32LE(20),
    gid: bytes.readUInt32LE(24),
    type: mode & S_IFMT,
    mode: mode & ~S_IFMT,
    ino: bytes.readBigUInt64LE(32),
    size: Number(bytes.readBigUInt64LE(40)),
    blocks: Number(bytes.readBigUInt64LE(48)),
    atime: time(64),
    ctime: time(96),
    mtime: time(112),
    rdev: [bytes.readUInt32LE(128), bytes.readUInt32LE(132)],
  };
}

function parseDirents(bytes) {
  const entries = [];
  for (let at = 0; at < bytes.length; at += bytes.readUInt16LE(at + 16)) {
    const name = bytes.subarray(at + 19, bytes.indexOf(0, at + 19));
    entries.push({
      ino: bytes.readBigUInt64LE(at),
      next: bytes.readBigInt64LE(at + 8),
      type: bytes[at + 18] << 12,
      name,
    });
  }
  return entries;
}

/** Each method is the call of its name. A failure rejects with an Error whose `code` is the errno's name. */
export class Application {
  #child;
  #answers;

  /** Starts in `directory`, with no umask. Only root can name a `user`: `{ uid, gid, groups }`. */
  static async start(directory, user) {
    compiled ??= compile();
    const app = new Application(spawn(await compiled, { stdio: ['pipe', 'pipe', 'inherit'] }));
    try {
      await app.umask(0);
      await app.call('chdir', directory);
      if (user !== undefined) await app.#become(user);
    } catch (error) {
      void app.kill();
      throw error;
    }
    return app;
  }

  constructor(child) {
    this.#child = child;
    this.#answers = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
    child.stdin.on('error', () => {});
    this.pid = child.pid;
    this.ended = once(child, 'exit');
  }

  async #become({ uid, gid, groups = [] }) {
    await this.setgroups(groups);
    await this.call('setgid', gid);
    await this.call('setuid', uid);
  }

  async #exchange(name, args) {
    this.#child.stdin.write(`${[name, ...args.map(encode)].join(' ')}\n`);
    const what = `${name}(${args
      .filter((arg) => typeof arg !== 'object')
      .join(', ')
      .slice(0, 80)})`;
    const { value } = await within(CALL_LIMIT_MS, this.#answers.next(), () => new Error(`${what} never returned`));
    if (value === undefined) throw new Error(`the process ended in ${what}`);
    const [result, hex = ''] = value.split(' ');
    if (result[0] !== '-') return { result: Number(result), bytes: Buffer.from(hex, 'hex') };
    const code = ERRNO_NAMES.get(Number(result)) ?? result;
    throw Object.assign(new Error(`${what} failed with ${code}`), { code });
  }

  call = async (name, ...args) => (await this.#exchange(name, args)).result;

  /** For a call that fills a structure. */
  #struct = async (name, ...args) => (await this.#exchange(name, args)).bytes;

  /** For a call that gives a count of bytes. */
  async #counted(name, ...args) {
    const { result, bytes } = await this.#exchange(name, args);
    return bytes.subarray(0, result);
  }

  /** Resolves once the process has gone, with its files closed. */
  async kill(signal = 'SIGKILL') {
    this.#child.kill(signal);
    await within(CALL_LIMIT_MS, this.ended, () => new Error(`the process outlived ${signal}`));
  }

  /** Resolves once the process sleeps in a call. While it waits for input instead, it has SIGALRM blocked. */
  isBlocked() {
    const status = () => readFileSync(`/proc/${this.pid}/status`, 'utf8');
    return eventually('a call to block', () => /^State:\t[SD].*^SigBlk:\t0+$/ms.test(status()));
  }

  /** Has a handled signal delivered every so many microseconds, or no more with 0. */
  signalEvery = (microseconds) => this.call('setitimer', 0, longs(0, microseconds, 0, microseconds), 0);
  setgroups = (groups) => this.call('setgroups', groups.length, Buffer.from(Uint32Array.from(groups).buffer));
  umask = (mask) => this.call('umask', mask);

  open = (path, flags = O_RDONLY, mode = 0o644) => this.call('openat', HERE, path, flags, mode);
  create = (path, mode, flags = 0) => this.open(path, O_RDWR | O_CREAT | flags, mode);
  close = (fd) => this.call('close', fd);
  read = (fd, length) => this.#counted('read', fd, out(length), length);
  pread = (fd, length, offset) => this.#counted('pread64', fd, out(length), length, offset);
  write = (fd, data) => this.call('write', fd, data, Buffer.byteLength(data));
  pwrite = (fd, data, offset) => this.call('pwrite64', fd, data, Buffer.byteLength(data), offset);
  lseek = (fd, offset, whence = Seek.set) => this.call('lseek', fd, offset, whence);
  fsync = (fd) => this.call('fsync', fd);
  truncate = (path, size) => this.call('truncate', path, size);
  ftruncate = (fd, size) => this.call('ftruncate', fd, size);
  fallocate = (fd, mode, offset, length) => this.call('fallocate', fd, mode, offset, length);
  copyRange = (from, fromOffset, to, toOffset, length) =>
    this.call('copy_file_range', from, longs(fromOffset), to, longs(toOffset), length, 0);

  stat = async (path, flags = 0, fd = HERE) =>
    parseStatx(await this.#struct('statx', fd, path, flags, 0x7ff, out(256)));
  lstat = (path) => this.stat(path, AT.noFollow);
  fstat = (fd) => this.stat('', AT.emptyPath, fd);
  access = (path, mask) => this.call('faccessat', HERE, path, mask);
  chmod = (path, mode) => this.call('fchmodat', HERE, path, mode);
  chown = (path, uid, gid) => this.call('fchownat', HERE, path, uid, gid, AT.noFollow);
  /** Each time is `[seconds, nanoseconds]`, NOW or OMIT. */
  utimens = (path, atime, mtime) => this.call('utimensat', HERE, path, longs(...atime, ...mtime), AT.noFollow);

  mkdir = (path, mode = 0o755) => this.call('mkdirat', HERE, path, mode);
  mknod = (path, mode, device = 0) => this.call('mknodat', HERE, path, mode, device);
  rmdir = (path) => this.call('unlinkat', HERE, path, AT.removeDirectory);
  unlink = (path) => this.call('unlinkat', HERE, path, 0);
  rename = (from, to, flags = 0) => this.call('renameat2', HERE, from, HERE, to, flags);
  link = (from, to) => this.call('linkat', HERE, from, HERE, to, 0);
  symlink = (target, path) => this.call('symlinkat', target, HERE, path);
  readlink = (path) => this.#counted('readlinkat', HERE, path, out(4096), 4096);
  getdents = async (fd, room = 32768) => parseDirents(await this.#counted('getdents64', fd, out(room), room));

  setxattr = (path, name, value, flags = 0) =>
    this.call('setxattr', path, name, value, Buffer.byteLength(value), flags);
  getxattr = (path, name, room = 4096) => this.#counted('getxattr', path, name, out(room), room);
  listxattr = async (path, room = 4096) =>
    String(await this.#counted('listxattr', path, out(room), room)).match(/[^\0]+/g) ?? [];

  getcwd = async () => String(await this.#counted('getcwd', out(4096), 4096)).slice(0, -1);

  flock = (fd, operation) => this.call('flock', fd, operation);

  /** A shared, writable mapping. */
  async mmap(fd, length) {
    const address = await this.call('mmap', 0, length, 3, 1, fd, 0);
    return {
      load: (offset, size) => this.#struct('memcpy', out(size), address + offset, size),
      store: (offset, data) => this.call('memcpy', address + offset, data, Buffer.byteLength(data)),
      sync: () => this.call('msync', address, length, 4),
      unmap: () => this.call('munmap', address, length),
    };
  }

  /** One of fcntl's lock commands. Gives the structure as the kernel left it. */
  async lock(fd, type, start = 0, length = 0, command = Fcntl.setLock) {
    const bytes = await this.#struct('fcntl', fd, command, inOut(longs(LOCK_TYPES.indexOf(type), start, length, 0)));
    const [from, count] = [8, 16].map((at) => Number(bytes.readBigInt64LE(at)));
    return { type: LOCK_TYPES[bytes.readInt16LE(0)], start: from, length: count };
  }

  async statfs(path) {
    const bytes = await this.#struct('statfs', path, out(120));
    const names = ['blockSize', 'blocks', 'free', 'available', 'files', 'freeFiles', 'id', 'maxNameLength'];
    return Object.fromEntries(names.map((name, index) => [name, Number(bytes.readBigUInt64LE(8 + 8 * index))]));
  }

  async writeFile(path, data, mode) {
    const fd = await this.open(path, O_WRONLY | O_CREAT | O_TRUNC, mode);
    if (data.length > 0) await this.write(fd, data);
    await this.close(fd);
  }

  async readFile(path) {
    const fd = await this.open(path);
    const data = await this.read(fd, (await this.fstat(fd)).size + 1);
    await this.close(fd);
    return data;
  }

  readText = async (path) => String(await this.readFile(path));

  /** Every entry from the descriptor's position on. */
  async readEntries(fd) {
    const entries = [];
    for (let more = await this.getdents(fd); more.length > 0; more = await this.getdents(fd)) entries.push(...more);
    return entries;
  }

  /** The names in a directory but `.` and `..`, sorted. */
  async list(path = '.', encoding = 'utf8') {
    const fd = await this.open(path, O_DIRECTORY);
    const names = (await this.readEntries(fd)).map(({ name }) => name).filter((name) => !/^\.\.?$/.test(name));
    await this.close(fd);
    return names.map((name) => name.toString(encoding)).sort();
  }
}

/** An application for the length of a test. */
export async function useApplication(t, directory, user) {
  const app = await Application.start(directory, user);
  t.teardown(() => app.kill());
  return app;
}
