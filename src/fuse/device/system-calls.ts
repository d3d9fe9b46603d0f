/**
 * Tells what a thread wants from the system call that it is in, which /proc/PID/syscall shows.
 *
 * The kernel sends the same LOOKUP before mkdir(2) as before stat(2), and the same GETATTR for a forced statx(2) as for
 * a plain one, yet a cache may answer only the second of each. Whatever is not recognised here is `unknown`, for which
 * the server is asked. So a gap in these tables costs a request, and never gives a wrong answer.
 */
import { constants, readFileSync, readlinkSync } from 'node:fs';
import { release } from 'node:os';
import type { Purpose } from '../../vfs/file-system.js';

interface CallNumbers extends Readonly<Record<'stat' | 'use' | 'create' | 'opensWithoutFlags', readonly number[]>> {
  /** For each call that opens, the index of its flags. */
  readonly open: Readonly<Record<number, number>>;
  readonly statx: number;
  readonly fcntl: number;
}

const span = (first: number, last: number): number[] => Array.from({ length: last - first + 1 }, (_, at) => first + at);

const CALLS_BY_ARCHITECTURE: Readonly<Record<string, CallNumbers>> = {
  x64: {
    stat: [4, 5, 6, 262], // stat, fstat, lstat, newfstatat
    use: [
      ...[21, 269, 439, 80, 81, 89, 267], // access and its kin, chdir, fchdir, readlink, readlinkat
      ...[137, 76], // statfs, truncate
      ...[82, 264, 84, 87, 263], // rename, renameat, rmdir, unlink, unlinkat
      ...[...span(90, 94), 260, 268, 280], // chmod, chown and their kin, utimensat
      ...span(188, 199), // extended attributes
    ],
    create: [83, 258, 133, 259, 86, 265, 88, 266, 316], // mkdir, mknod, link, symlink and their kin, renameat2
    open: { 2: 1, 257: 2 },
    opensWithoutFlags: [59, 322, 85], // execve, execveat, creat
    statx: 332,
    fcntl: 72,
  },
  arm64: {
    stat: [79, 80], // newfstatat, fstat
    use: [
      ...[48, 439, 49, 50, 78], // faccessat, faccessat2, chdir, fchdir, readlinkat
      ...[43, 45, 38, 35], // statfs, truncate, renameat, unlinkat
      ...[...span(52, 55), 88], // chmod, chown and their kin, utimensat
      ...span(5, 16), // extended attributes
    ],
    create: [34, 33, 37, 36, 276], // mkdirat, mknodat, linkat, symlinkat, renameat2
    open: { 56: 2 },
    opensWithoutFlags: [221, 281], // execve, execveat
    statx: 291,
    fcntl: 25,
  },
};

const AT_STATX_FORCE_SYNC = 0x2000;
const O_PATH = 0o10000000;
/** F_GETLK, F_SETLK and F_SETLKW, and their OFD forms. */
const LOCK_COMMANDS = { processLock: span(5, 7), descriptionLock: span(36, 38) };
const STACK_POINTER = 6;

/** `line` is a number, six arguments, the stack pointer and the program counter (proc(5)). */
export function purposeIn(line: string, architecture: string): Purpose {
  const calls = CALLS_BY_ARCHITECTURE[architecture];
  const [first, ...words] = line.trim().split(' ');
  // A 32-bit program numbers its calls differently, and has no address as long as a 64-bit stack's.
  if (calls === undefined || (words[STACK_POINTER]?.length ?? 0) <= '0xffffffff'.length) return 'unknown';
  const number = Number(first);
  const has = (index: number, flag: number): boolean => (BigInt(words[index] ?? 0) & BigInt(flag)) !== 0n;
  const openFlags = calls.open[number];
  if (openFlags !== undefined && has(openFlags, O_PATH)) return 'use';
  if (openFlags !== undefined) return has(openFlags, constants.O_EXCL) ? 'create' : 'open';
  if (calls.opensWithoutFlags.includes(number)) return 'open';
  if (number === calls.statx) return has(2, AT_STATX_FORCE_SYNC) ? 'forcedStat' : 'stat';
  if (number === calls.fcntl) {
    const kinds = ['processLock', 'descriptionLock'] as const;
    return kinds.find((kind) => LOCK_COMMANDS[kind].includes(Number(words[1]))) ?? 'unknown';
  }
  return (['stat', 'use', 'create'] as const).find((purpose) => calls[purpose].includes(number)) ?? 'unknown';
}

/** Before Linux 5.7, reading the file waits for a lock that execve(2) holds while it waits for this daemon. */
const [major = 0, minor = 0] = release().split('.').map(Number);
const IS_SAFE_TO_READ = (major > 5 || (major === 5 && minor >= 7)) && isOwnProc();

/** The /proc of another pid namespace would show another thread under the same number. */
function isOwnProc(): boolean {
  try {
    return readlinkSync('/proc/self') === String(process.pid);
  } catch {
    return false;
  }
}

/** A thread that woke this daemon may have lost its CPU to it before it could go to sleep. */
const NAP = { times: 3, ms: 0.02, on: new Int32Array(new SharedArrayBuffer(4)) };

/** Only while the thread waits for its answer. It takes the right to trace the thread. */
export function purposeOf(pid: number): Purpose {
  if (pid === 0 || !IS_SAFE_TO_READ) return 'unknown';
  try {
    for (let naps = 0; ; naps++) {
      const line = readFileSync(`/proc/${pid}/syscall`, 'utf8');
      if (!line.startsWith('running') || naps === NAP.times) return purposeIn(line, process.arch);
      Atomics.wait(NAP.on, 0, 0, NAP.ms);
    }
  } catch {
    return 'unknown';
  }
}
