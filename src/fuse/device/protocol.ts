/** The numbers of the kernel's FUSE protocol (linux/fuse.h). */

export const MAJOR_VERSION = 7;
export const MINOR_VERSION = 39;
/** Linux 4.20, the first to take requests of 1 MiB. */
export const OLDEST_MINOR_VERSION = 28;

export const IN_HEADER_SIZE = 40;
export const OUT_HEADER_SIZE = 16;
/** Where a WRITE's payload starts. */
export const WRITE_HEADERS_SIZE = IN_HEADER_SIZE + 40;

export enum Opcode {
  LOOKUP = 1,
  FORGET = 2,
  GETATTR = 3,
  SETATTR = 4,
  READLINK = 5,
  SYMLINK = 6,
  MKNOD = 8,
  MKDIR = 9,
  UNLINK = 10,
  RMDIR = 11,
  RENAME = 12,
  LINK = 13,
  OPEN = 14,
  READ = 15,
  WRITE = 16,
  STATFS = 17,
  RELEASE = 18,
  FSYNC = 20,
  SETXATTR = 21,
  GETXATTR = 22,
  LISTXATTR = 23,
  REMOVEXATTR = 24,
  FLUSH = 25,
  INIT = 26,
  OPENDIR = 27,
  RELEASEDIR = 29,
  GETLK = 31,
  SETLK = 32,
  SETLKW = 33,
  ACCESS = 34,
  CREATE = 35,
  INTERRUPT = 36,
  IOCTL = 39,
  BATCH_FORGET = 42,
  FALLOCATE = 43,
  READDIRPLUS = 44,
  RENAME2 = 45,
  LSEEK = 46,
  COPY_FILE_RANGE = 47,
}

export const Notification = { invalidateInode: 2, invalidateEntry: 3, store: 4 } as const;

/** The fields of a SETATTR that count. */
export const Changed = {
  mode: 1 << 0,
  uid: 1 << 1,
  gid: 1 << 2,
  size: 1 << 3,
  atime: 1 << 4,
  mtime: 1 << 5,
  handle: 1 << 6,
  atimeNow: 1 << 7,
  mtimeNow: 1 << 8,
} as const;

export const OpenFlag = { directIo: 1 << 0, keepCache: 1 << 1, parallelDirectWrites: 1 << 6 } as const;

export const IoFlag = { fromPageCache: 1 << 0, hasLockOwner: 1 << 1 } as const;

export const GETATTR_HAS_HANDLE = 1;
export const LOCK_IS_FLOCK = 1;

/** In the order of F_RDLCK, F_WRLCK and F_UNLCK. */
export const LOCK_TYPES = ['read', 'write', 'unlock'] as const;

/** The last byte of a lock that reaches to the end of any file. */
export const OFFSET_MAX = 2n ** 63n - 1n;

export const Whence = { data: 3, hole: 4 } as const;
