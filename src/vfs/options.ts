/** The mount options that shape the file system, and their defaults. */
import { MAX_IO } from '../support/slab.js';

/** How long attributes are trusted: the shortest time after a change, doubling up to the longest while none is seen. */
export interface CacheTime {
  readonly minMs: number;
  readonly maxMs: number;
}

/** The mount options that shape the file system. nfs(5) describes most of them. */
export interface FileSystemOptions {
  readonly readOnly: boolean;
  /** `rsize` and `wsize`. The server's limits lower them. */
  readonly readSize: number;
  readonly writeSize: number;
  /** `acregmin` and `acregmax`. `noac` is all four times at 0, with `syncWrites`. */
  readonly fileCacheTime: CacheTime;
  /** `acdirmin` and `acdirmax`. */
  readonly directoryCacheTime: CacheTime;
  /** False for `nocto`. */
  readonly closeToOpen: boolean;
  readonly lookupCache: 'all' | 'positive' | 'none';
  /** `sync`. */
  readonly syncWrites: boolean;
  /** `local_lock`: the kinds of lock that the server never hears of. `nolock` is `all`. */
  readonly localLocks: 'none' | 'flock' | 'posix' | 'all';
  /** `allow_other`. */
  readonly allowOther: boolean;
  /** `default_permissions`: the kernel checks each caller against modes, before the server does. */
  readonly kernelChecksModes: boolean;
  /** The domain of owners that arrive as `name@domain`. Left out, it is that of idmapd.conf, or of the host's name. */
  readonly domain?: string;
  /** Counts the file systems met on all the servers of a mount, so that their inode numbers differ. */
  readonly volumeCounter?: { count: number };
}

export const DEFAULT_OPTIONS: FileSystemOptions = {
  readOnly: false,
  readSize: MAX_IO,
  writeSize: MAX_IO,
  fileCacheTime: { minMs: 3000, maxMs: 60_000 },
  directoryCacheTime: { minMs: 30_000, maxMs: 60_000 },
  closeToOpen: true,
  lookupCache: 'all',
  syncWrites: false,
  localLocks: 'none',
  allowOther: false,
  kernelChecksModes: false,
};
