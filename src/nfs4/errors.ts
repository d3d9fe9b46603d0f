/** The error for an NFSv4 status, and the errno that an application gets for it. */
import { type Errno, ErrnoError } from '../support/errors.js';
import type { StatusName } from './wire/status.js';

/** As Linux's client maps them. Every other status is EIO. */
const ERRNO_BY_STATUS: { readonly [Name in StatusName]?: Errno } = {
  PERM: 'EPERM',
  NOENT: 'ENOENT',
  NXIO: 'ENXIO',
  ACCESS: 'EACCES',
  EXIST: 'EEXIST',
  XDEV: 'EXDEV',
  NOTDIR: 'ENOTDIR',
  ISDIR: 'EISDIR',
  INVAL: 'EINVAL',
  FBIG: 'EFBIG',
  NOSPC: 'ENOSPC',
  ROFS: 'EROFS',
  MLINK: 'EMLINK',
  NAMETOOLONG: 'ENAMETOOLONG',
  NOTEMPTY: 'ENOTEMPTY',
  DQUOT: 'EDQUOT',
  STALE: 'ESTALE',
  BADHANDLE: 'ESTALE',
  FHEXPIRED: 'ESTALE',
  NOTSUPP: 'EOPNOTSUPP',
  ATTRNOTSUPP: 'EOPNOTSUPP',
  OP_ILLEGAL: 'EOPNOTSUPP',
  UNION_NOTSUPP: 'EOPNOTSUPP',
  BADTYPE: 'EPERM',
  DENIED: 'EAGAIN',
  LOCKED: 'EAGAIN',
  SHARE_DENIED: 'EACCES',
  OPENMODE: 'EACCES',
  WRONGSEC: 'EPERM',
  WRONG_CRED: 'EPERM',
  SYMLINK: 'ELOOP',
  WRONG_TYPE: 'EINVAL',
  BADOWNER: 'EINVAL',
  BADCHAR: 'EINVAL',
  BADNAME: 'EINVAL',
  BAD_RANGE: 'EINVAL',
  LOCK_RANGE: 'ENOLCK',
  LOCK_NOTSUPP: 'ENOLCK',
  DEADLOCK: 'EDEADLK',
  FILE_OPEN: 'EBUSY',
  NOXATTR: 'ENODATA',
  XATTR2BIG: 'E2BIG',
};

/** Where in its compound an operation failed. */
export interface FailedAt {
  /** The results of the operations before it, so their number is its index. */
  readonly results: readonly unknown[];
  /** What came with the status: see `failures` in the operation's declaration. */
  readonly detail?: unknown;
  /** An earlier copy went unanswered until its session died. It may have done the work, and so caused this failure. */
  readonly mayBeRepeat?: boolean;
}

/** A status other than OK, from a server or for one. */
export class Nfs4Error extends ErrnoError {
  readonly results: readonly unknown[];
  readonly detail: unknown;
  readonly mayBeRepeat: boolean;

  constructor(
    readonly code: StatusName,
    readonly operation: string = 'the operation',
    at?: FailedAt,
  ) {
    super(ERRNO_BY_STATUS[code] ?? 'EIO', `${operation} failed with NFS4ERR_${code}`);
    this.results = at?.results ?? [];
    this.detail = at?.detail;
    this.mayBeRepeat = at?.mayBeRepeat ?? false;
  }
}

export const hasStatus = (error: unknown, ...statuses: StatusName[]): error is Nfs4Error =>
  error instanceof Nfs4Error && statuses.includes(error.code);

/** The failure is the one that a request meets when an earlier copy of it has succeeded, and there may have been one. */
export const mayBeOwnDoing = (error: unknown, status: 'NOENT' | 'EXIST'): boolean =>
  hasStatus(error, status) && error.mayBeRepeat;

/** The server no longer knows, or no longer honours, the stateid that was shown. */
export const isStateLost = (error: unknown): error is Nfs4Error =>
  hasStatus(error, 'BAD_STATEID', 'STALE_STATEID', 'EXPIRED', 'ADMIN_REVOKED', 'DELEG_REVOKED');
