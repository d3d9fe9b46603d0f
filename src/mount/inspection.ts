/** What a mount says of itself. These shapes are those of src/control/control.proto, and of every `--json`. */

import type { CallMonitor, OperationStatistics } from '../fuse/call-monitor.js';
import { keeperPid } from '../handover/keeper.js';
import type { DirectoryLayout, MetastripeStatus } from '../metastripe/metastripe.js';
import { LayoutType } from '../nfs4/wire/types.js';
import type { IoStatistics } from '../pnfs/statistics.js';
import type { Protection } from '../rpc/protection.js';
import { type RpcStatistics, rpcStatistics, serversDown } from '../rpc/statistics.js';
import { Slab } from '../support/slab.js';
import { type NodeId, ROOT_NODE } from '../vfs/file-system.js';
import type { OpenExport } from './export.js';
import type { MountRequest } from './mount.js';
import { describeOptions } from './options/describe.js';
import { barredLayouts, protectionOf } from './protection.js';
import type { ReferralStatus } from './referral-status.js';

export interface MountStatus extends IoStatistics {
  readonly pid: number;
  /** 0 if the mount would die with this process. */
  readonly keeperPid: number;
  /** How many daemons have been started for the mount before this one. */
  readonly handovers: number;
  readonly source: string;
  readonly mountPoint: string;
  readonly frontEnd: string;
  /** ISO 8601. */
  readonly startedAt: string;
  readonly server: {
    readonly address: string;
    readonly nfsVersion: string;
    /** There is a live session with a server that answers. */
    readonly connected: boolean;
    readonly leaseSeconds: number;
    readonly leaseRemainingSeconds: number;
    /** How often the server has forgotten us: by a restart, or because the lease ran out. */
    readonly recoveries: number;
  };
  readonly protection: Protection;
  readonly layouts: {
    /** By the file systems that the mount has used. */
    readonly offered: readonly string[];
    /** By `layouts=`. */
    readonly allowed: readonly string[];
    readonly held: number;
    /** The types that are offered and allowed, but would go round the protection, each with the reason. */
    readonly barred: Readonly<Record<string, string>>;
  };
  /** The mount options in effect. */
  readonly options: readonly string[];
  /** How long the daemon's one thread of decisions has worked. */
  readonly eventLoopBusyMs: number;
  /** The calls that the kernel has passed on, by the operation. */
  readonly operations: Readonly<Record<string, OperationStatistics>>;
  readonly rpcs: readonly RpcStatistics[];
  /** The addresses of those that refuse connections, or leave calls unanswered. */
  readonly serversDown: readonly string[];
  readonly state: Readonly<Record<'inodes' | 'handles' | 'opens' | 'locks' | 'delegations', number>>;
  readonly memory: {
    readonly residentBytes: number;
    readonly peakResidentBytes: number;
    /** Holding writes that the server has not yet made safe. */
    readonly unsavedBytes: number;
    readonly buffers: number;
  };
  /** Only with `-o metastripe`. */
  readonly metastripe?: MetastripeStatus;
  /** Only once a referral has been met. */
  readonly referrals?: ReferralStatus;
}

export interface FileLayout {
  readonly size: number;
  /** The layout type, or `mds` if the file has no layout. */
  readonly layout: string;
  /** Why it has none; otherwise empty. */
  readonly reason: string;
  readonly ranges: readonly FileRange[];
  /** Only for a directory, with `-o metastripe`. It has no stripes if the layout is `mds`. */
  readonly directory?: DirectoryLayout;
}

export interface FileRange {
  readonly offset: number;
  /** Up to the end of the file, however far the layout reaches. */
  readonly length: number;
  readonly kind: string;
  readonly stripeUnit?: number;
  readonly mirrors: readonly { readonly stripes: readonly { readonly device: string; readonly offset?: number }[] }[];
}

export const layoutTypeName = (type: number): string =>
  Object.entries(LayoutType).find(([, number]) => number === type)?.[0] ?? `0x${type.toString(16)}`;

export const offeredLayouts = ({ fileSystem, metastripe }: OpenExport): string[] =>
  fileSystem.layoutTypes.map((type) => (type === metastripe?.layoutType ? 'metastripe' : layoutTypeName(type)));

export function statusOf(
  { source, mountPoint, options }: MountRequest,
  opened: OpenExport,
  since: Date,
  monitor: CallMonitor,
): MountStatus {
  const { client, pnfs, fileSystem } = opened;
  const offered = offeredLayouts(opened);
  const protection = protectionOf(client);
  return {
    pid: process.pid,
    keeperPid: keeperPid() ?? 0,
    handovers: opened.shared.ledger?.arena.generation ?? 0,
    source: source.text,
    mountPoint,
    frontEnd: options.frontEnd,
    startedAt: since.toISOString(),
    server: {
      address: client.name,
      nfsVersion: `4.${client.registration.minorVersion}`,
      connected: client.isConnected,
      leaseSeconds: Math.round(client.lease.durationMs / 1000),
      leaseRemainingSeconds: Math.round(client.lease.remainingMs / 1000),
      recoveries: client.epoch,
    },
    protection,
    layouts: {
      offered,
      allowed: options.layouts,
      held: pnfs.layoutsHeld,
      barred: barredLayouts(offered, protection, options),
    },
    ...pnfs.statistics.snapshot(),
    options: describeOptions(options, client.registration.minorVersion),
    eventLoopBusyMs: performance.eventLoopUtilization().active,
    operations: monitor.statistics(),
    rpcs: rpcStatistics(),
    serversDown: serversDown(),
    state: fileSystem.counts(),
    memory: {
      residentBytes: process.memoryUsage.rss(),
      peakResidentBytes: process.resourceUsage().maxRSS * 1024,
      unsavedBytes: pnfs.unsafeBytes,
      buffers: Slab.outstanding,
    },
    metastripe: opened.metastripe?.status(),
  };
}

/** Asks, as the mount's owner, for the layout of a file or of a striped directory. */
export async function layoutOf(opened: OpenExport, path: Buffer, from: NodeId = ROOT_NODE): Promise<FileLayout> {
  return (await directoryLayoutOf(opened, path, from)) ?? fileLayoutOf(opened, path, from);
}

async function directoryLayoutOf(
  { client, fileSystem, metastripe }: OpenExport,
  path: Buffer,
  from: NodeId,
): Promise<FileLayout | undefined> {
  if (metastripe === undefined) return undefined;
  const { credential } = client.options.identity;
  return fileSystem.withInodeAt(
    credential,
    path,
    async (inode) => {
      if (!inode.isDirectory) return undefined;
      const found = await metastripe.describe(inode, credential);
      return typeof found === 'string'
        ? { size: 0, layout: 'mds', reason: found, ranges: [], directory: { hash: '', stripes: [] } }
        : { size: 0, layout: 'metastripe', reason: '', ranges: [], directory: found };
    },
    from,
  );
}

/** Opens the file for reading. */
async function fileLayoutOf({ client, fileSystem }: OpenExport, path: Buffer, from: NodeId): Promise<FileLayout> {
  const map = await fileSystem.layoutOf(client.options.identity.credential, path, from);
  const { size } = map;
  if (map.layout === undefined) return { size, layout: 'mds', reason: map.reason, ranges: [] };
  const ranges = map.placements
    .filter(({ start }) => start < Math.max(size, 1))
    .map(({ start, end, kind, stripeUnit, mirrors }) => ({
      offset: start,
      length: Math.min(end, size) - start,
      kind,
      stripeUnit,
      mirrors: mirrors.map((stripes) => ({ stripes })),
    }));
  return { size, layout: map.layout, reason: '', ranges };
}
