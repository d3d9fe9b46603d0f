/** The flags of Linux's system calls that Node does not name. */
import { constants } from 'node:fs';
import { Share } from '../nfs4/wire/state-operations.js';

const O_ACCMODE = 3;

/** The kernel's mark on the open that execve(2) makes. */
export const FMODE_EXEC = 0x20;

export const FALLOC_FL_KEEP_SIZE = 1;
export const FALLOC_FL_PUNCH_HOLE = 2;

export const XATTR_CREATE = 1;
export const XATTR_REPLACE = 2;

export const S_ISUID = 0o4000;
export const S_ISGID = 0o2000;
export const PERMISSION_BITS = 0o7777;

export function shareOf(openFlags: number): number {
  const mode = openFlags & O_ACCMODE;
  if (mode === constants.O_WRONLY) return Share.write;
  return mode === constants.O_RDONLY && !(openFlags & constants.O_TRUNC) ? Share.read : Share.both;
}
