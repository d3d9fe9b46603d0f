/** What the two front ends have in common. */
import type { Ledger } from '../handover/ledger.js';
import { ERRNO_NUMBERS, ErrnoError, messageOf } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import type { DeviceNumber, FileSystem } from '../vfs/file-system.js';
import type { CallMonitor } from './call-monitor.js';
import type { Leftover } from './device/journal.js';

export const SUBTYPE = 'pnfs-mount';

/** The generic options of mount(8), with their bits in mount(2). */
export const MOUNT_FLAGS = {
  ro: 1,
  nosuid: 2,
  nodev: 4,
  noexec: 8,
  sync: 16,
  dirsync: 128,
  nosymfollow: 256,
  noatime: 1024,
  nodiratime: 2048,
  relatime: 1 << 21,
  strictatime: 1 << 24,
  lazytime: 1 << 25,
} as const;

export type MountFlag = keyof typeof MOUNT_FLAGS;

export interface FuseOptions {
  /** An absolute path with no symbolic link in it, or /dev/fd/N for a FUSE descriptor that someone else has mounted. */
  readonly mountPoint: string;
  /** Shown by findmnt. */
  readonly source: string;
  readonly flags: readonly MountFlag[];
  readonly allowOther: boolean;
  /** `default_permissions`. */
  readonly kernelChecksModes?: boolean;
  readonly extraGroup?: number;
  /** The kernel's own read-ahead. Only root can raise it above 128 KiB. */
  readonly readAheadBytes?: number;
  readonly monitor?: CallMonitor;
  /** Where requests are recorded, on a mount that can outlive its daemon. */
  readonly ledger?: Ledger | undefined;
  /** The connection of a daemon that has died, to be served in the place of a new one. */
  readonly inherited?:
    | (Pick<FuseConnection, 'fd' | 'kernelMinorVersion'> & {
        readonly device: string | undefined;
        readonly leftovers: readonly Leftover[];
      })
    | undefined;
  readonly log: Logger;
}

/** What a successor needs of the default front end. */
export interface FuseConnection {
  readonly fd: number;
  readonly kernelMinorVersion: number;
  /** Leaves every new request to the successor. Resolves when those under way have ended. */
  pause(): Promise<void>;
  resume(): void;
  /** A thread is telling the kernel something. It may wait for a request, and the process cannot end before it does. */
  isNotifying(): boolean;
}

export interface FuseMount {
  /** Only with a `ledger`. */
  readonly connection?: FuseConnection | undefined;
  /** Resolves once the kernel sends no more requests: after umount, umount -f, an abort or `unmount`. */
  readonly ended: Promise<void>;
  /** Whether it was umount(2) that ended it, where the front end can tell. */
  wasUnmounted?(): boolean;
  /** Detaches the mount even if it is busy, and fails the calls that are still waiting. Never rejects. */
  unmount(): Promise<void>;
}

/** Resolves once the kernel's INIT has been answered. Fails with a UserError, and then leaves nothing mounted. */
export type FrontEnd = (fileSystem: FileSystem, options: FuseOptions) => Promise<FuseMount>;

export const isDescriptorPath = (mountPoint: string): boolean => /^\/dev\/fd\/\d{1,9}$/.test(mountPoint);

const causesOf = (error: unknown): string =>
  error instanceof Error && error.cause !== undefined ? `${error.message}: ${causesOf(error.cause)}` : messageOf(error);

/**
 * The errno that an application gets for a failure. EIO and ENOMEM tell it nothing, so the reason is logged, with the
 * server's status if there was one. Anything but an ErrnoError is a bug.
 */
export function errnoOf(error: unknown, operation: string, log: Logger): number {
  if (error instanceof ErrnoError) {
    if (error.errno === 'EIO' || error.errno === 'ENOMEM')
      log.warn({ operation, reason: causesOf(error) }, `a call failed with ${error.errno}`);
    return ERRNO_NUMBERS[error.errno];
  }
  log.error({ err: error, operation }, 'a request failed unexpectedly');
  return ERRNO_NUMBERS.EIO;
}

/** The kernel's 32-bit form of a device number: the minor's low byte, 12 bits of major, the rest of the minor. */
export const packDevice = ({ major, minor }: DeviceNumber): number =>
  ((minor & 0xff) | ((major & 0xfff) << 8) | ((minor & ~0xff) << 12)) >>> 0;

export const unpackDevice = (packed: number): DeviceNumber => ({
  major: (packed >>> 8) & 0xfff,
  minor: (packed & 0xff) | ((packed >>> 12) & 0xfff00),
});

const NUL = Buffer.alloc(1);

/** As listxattr(2) gives them. */
export const xattrList = (names: readonly Buffer[]): Buffer => Buffer.concat(names.flatMap((name) => [name, NUL]));
