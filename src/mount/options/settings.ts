import { LAYOUT_NAMES, type LayoutName } from '../../pnfs/driver.js';
import type { FlavorName, TransportSecurity } from '../../rpc/protection.js';
import { MiB } from '../../support/range.js';
import { MAX_STREAM_READ } from '../../support/slab.js';

export const FRONT_ENDS = ['dev-fuse', 'fuse-native'] as const;
export const LOG_LEVELS = ['error', 'warn', 'info', 'debug'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** The flags of mount(2) that the kernel acts on by itself. */
export type KernelFlag =
  'ro' | 'nosuid' | 'nodev' | 'noexec' | 'noatime' | 'nodiratime' | 'strictatime' | 'sync' | 'dirsync' | 'nosymfollow';

/** Everything that options can say about a mount. Plain data, so that it can be handed to another process. */
export interface MountOptions {
  readonly flags: readonly KernelFlag[];
  readonly allowOther: boolean;
  /** `default_permissions`. */
  readonly kernelChecksModes: boolean;
  /** Every caller counts as a member of this group: a pod's `fsGroup`, which cannot be seen from outside the pod. */
  readonly extraGroup?: number;
  readonly frontEnd: (typeof FRONT_ENDS)[number];
  /** False for `nokeeper`: the mount then dies with its daemon. */
  readonly keeper: boolean;

  /** Used instead of the source's host. */
  readonly address?: string;
  readonly port?: number;
  readonly family?: 4 | 6;
  readonly reservedPort: boolean;
  readonly connections: number;
  /** `sec=`. Left out, the server's answers decide. */
  readonly flavors?: readonly FlavorName[];
  readonly keytab?: string;
  /** Tried in this order. */
  readonly minorVersions: readonly number[];

  /** `xprtsec`. */
  readonly transportSecurity: TransportSecurity;
  readonly caFile?: string;
  readonly certFile?: string;
  readonly keyFile?: string;
  readonly tlsName?: string;
  readonly allowClearLayouts: boolean;

  readonly soft: boolean;
  readonly timeoutMs: number;
  readonly retransmissions: number;
  /** `bg`. */
  readonly retryInBackground: boolean;
  /** How long to keep trying a server that is down. Left out, it depends on `bg`. */
  readonly retryMs?: number;
  readonly stopTimeoutMs: number;

  readonly readSize: number;
  readonly writeSize: number;
  /** False for `noac`. */
  readonly cacheAttributes: boolean;
  readonly fileCacheMinMs: number;
  readonly fileCacheMaxMs: number;
  readonly directoryCacheMinMs: number;
  readonly directoryCacheMaxMs: number;
  readonly closeToOpen: boolean;
  readonly lookupCache: 'all' | 'positive' | 'none';
  readonly localLocks: 'none' | 'flock' | 'posix' | 'all';
  readonly domain?: string;

  /** In order of preference. */
  readonly layouts: readonly LayoutName[];
  /** If left out, it depends on the layout type. */
  readonly smallFileBytes?: number;
  readonly ioTimeoutMs: number;
  readonly mirrors?: number;
  readonly flexFilesDialect: 'rfc8435' | 'draft02';
  readonly metastripe: boolean;
  readonly directoryStripes?: number;
  readonly allowNosec: boolean;

  /** Absolute paths or globs. */
  readonly devices: readonly string[];
  /** iSCSI URLs. */
  readonly luns: readonly string[];
  readonly initiator?: string;
  readonly chapUser?: string;
  readonly chapFile?: string;

  readonly logFile?: string;
  readonly logLevel: LogLevel;
}

/** Those of nfs(5), where it has one. */
export const DEFAULT_MOUNT_OPTIONS: MountOptions = {
  flags: ['nosuid', 'nodev'],
  allowOther: false,
  kernelChecksModes: false,
  frontEnd: 'dev-fuse',
  keeper: true,
  reservedPort: true,
  connections: 1,
  minorVersions: [2, 1],
  transportSecurity: 'none',
  allowClearLayouts: false,
  soft: false,
  timeoutMs: 60_000,
  retransmissions: 2,
  retryInBackground: false,
  stopTimeoutMs: 20_000,
  readSize: MAX_STREAM_READ,
  writeSize: MiB,
  cacheAttributes: true,
  fileCacheMinMs: 3000,
  fileCacheMaxMs: 60_000,
  directoryCacheMinMs: 30_000,
  directoryCacheMaxMs: 60_000,
  closeToOpen: true,
  lookupCache: 'all',
  localLocks: 'none',
  layouts: LAYOUT_NAMES,
  ioTimeoutMs: 30_000,
  flexFilesDialect: 'rfc8435',
  metastripe: false,
  allowNosec: false,
  devices: [],
  luns: [],
  logLevel: 'info',
};

/** How long to keep trying to mount. The defaults are those of nfs(5). */
export const retryLimitMs = ({ retryMs, retryInBackground }: MountOptions): number =>
  retryMs ?? (retryInBackground ? 10_000 : 2) * 60_000;
