import type { StatusName } from '../nfs4/wire/status.js';
import { KiB, MiB } from '../support/range.js';
import { checkHabits, type Habit } from './habits.js';

/** Names a provider. Its other fields are that provider's options. */
export interface LayoutConfig {
  readonly kind: string;
  readonly [option: string]: unknown;
}

/** `mdsthreshold`, in bytes (RFC 5661, section 5.12.6). */
export interface Thresholds {
  readonly readFileSize?: number;
  readonly writeFileSize?: number;
  readonly readIoSize?: number;
  readonly writeIoSize?: number;
}

export const DEFAULTS = {
  /** The MDS's port: any free one if 0. */
  port: 0,
  /** The layout types of the export. The first one stores the bytes. None makes a plain NFS server. */
  layouts: [] as readonly LayoutConfig[],
  /** If set, `other` in the export is a second file system with these types. */
  otherLayouts: undefined as readonly LayoutConfig[] | undefined,
  /** Ways of real servers to take on, by their names in habits.ts. */
  habits: [] as readonly Habit[],
  returnOnClose: false,
  thresholds: undefined as Thresholds | undefined,
  minorVersions: [1, 2] as readonly number[],
  leaseSeconds: 30,
  /** Grace ends sooner once every client of the last instance has sent RECLAIM_COMPLETE. */
  graceSeconds: 10,
  slots: 64,
  maxOperations: 32,
  maxCachedResponse: 4 * KiB,
  /** The largest READ and WRITE. Requests and replies may be 4 KiB longer. */
  maxIo: MiB,
  backChannel: true,
  delegations: false,
  /** For an OPEN for reading and writing. As on Linux 6.12, other clients' opens for reading do not prevent one. */
  writeDelegations: false,
  /** OPEN says that a file outlives its last name, across restarts too. */
  preservesUnlinked: false,
  rootSquash: false,
  /** With a domain, owners travel as `name@domain`. An id without a name here is `user1234` or `group1234`. */
  domain: undefined as string | undefined,
  uidByName: { root: 0, nobody: 65534 } as Readonly<Record<string, number>>,
  gidByName: { root: 0, nogroup: 65534 } as Readonly<Record<string, number>>,
  /** Operations answered with NOTSUPP and attributes left out, by their names in nfs4/wire: `copy`, `layoutHint`. */
  unsupported: [] as readonly string[],
  /** The most that the sizes of all files may add up to. */
  quotaBytes: Infinity,
  quotaStatus: 'NOSPC' as StatusName,
  /** Added to every file id. */
  fileIdBase: 0n,
};

export type Config = typeof DEFAULTS;

export function configured(wanted: Partial<Config>): Config {
  const unknown = Object.keys(wanted).find((name) => !(name in DEFAULTS));
  if (unknown !== undefined) throw new Error(`the sandbox has no setting named ${unknown}`);
  const config = { ...DEFAULTS, ...wanted };
  checkHabits(config);
  return config;
}
