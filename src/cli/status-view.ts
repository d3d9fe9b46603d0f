/** The text of `pnfs-mount status`. */
import type { SurveyedMount } from '../control/survey.js';
import type { MountStatus } from '../mount/inspection.js';
import type { DeviceTotals, IoTotals, PathName } from '../pnfs/statistics.js';
import { describeProtection, type KerberosUser } from '../rpc/protection.js';
import { type Earlier, renderOperations, renderRpcs } from './calls-view.js';
import { counted, formatBytes, formatShare, table, wrapped } from './format.js';
import { brokenReferrals, referredServers } from './referral-view.js';

const NOTHING: IoTotals = { operations: 0, bytes: 0, elapsedMs: 0 };

export function renderStatus(status: MountStatus, earlier?: Earlier): string[] {
  const sections = [
    summary(status, earlier === undefined),
    paths(status),
    devices(status, earlier),
    fallbacks(status.fallbacks, 'WENT THROUGH THE MDS BECAUSE'),
    referredServers(status),
    brokenReferrals(status),
    renderOperations(status, earlier),
    renderRpcs(status, earlier),
    metadataServers(status),
    fallbacks(status.metastripe?.fallbacks ?? {}, 'THE MDS STOOD IN BECAUSE'),
  ];
  return sections.filter((lines) => lines.length > 0).flatMap((lines, index) => (index > 0 ? ['', ...lines] : lines));
}

export function renderMounts(mounts: readonly SurveyedMount[]): string[] {
  if (mounts.length === 0) return ['Nothing is mounted by pnfs-mount.'];
  const rows = mounts.map(({ source, mountPoint, status, problem = '' }) => {
    if (status === undefined) return [mountPoint, source, '-', '-', '-', problem];
    const { read, written } = status.bytes;
    const all = sumOf(read) + sumOf(written);
    const share = formatShare(all - read.mds - written.mds, all);
    const health = status.serversDown.length > 0 ? `DOWN: ${status.serversDown.join(', ')}` : stateOf(status);
    return [mountPoint, source, formatBytes(sumOf(read)), formatBytes(sumOf(written)), share, health];
  });
  const [heading = '', ...lines] = table('llrrrl', [
    ['MOUNT POINT', 'SOURCE', 'READ', 'WRITTEN', 'DIRECT', 'STATE'],
    ...rows,
  ]);
  const optionsOf = (index: number): string[] =>
    wrapped(mounts[index]?.status?.options ?? [], ',', 96).map((line) => `    ${line}`);
  return [heading, ...lines.flatMap((line, index) => [line, ...optionsOf(index)])];
}

const sumOf = (bytes: Record<PathName, number>): number => Object.values(bytes).reduce((sum, count) => sum + count, 0);

const stateOf = ({ server, serversDown }: MountStatus): string =>
  server.connected && !serversDown.includes(server.address) ? 'connected' : 'NOT RESPONDING';

/** One line a user, though they may have contexts under several flavours. */
function kerberosLines(users: readonly KerberosUser[]): string[] {
  const describe = ({ principal, secondsLeft, problem }: KerberosUser): string =>
    principal === '' ? problem : `${principal}, for ${Math.ceil(secondsLeft / 60)} more min`;
  const known = users.filter(({ principal, problem }) => principal !== '' || problem !== '');
  return [...new Map(known.map((user) => [user.uid, `uid ${user.uid}: ${describe(user)}`])).values()];
}

function summary(status: MountStatus, withOptions: boolean): string[] {
  const { source, mountPoint, pid, server, protection, layouts, recalls, state, memory } = status;
  const recovered = server.recoveries > 0 ? `, state recovered ${counted(server.recoveries, 'time')}` : '';
  const offered = layouts.offered.join(', ') || 'none';
  return [
    `${source} on ${mountPoint}, process ${pid}`,
    ...table('ll', [
      ['Server', `${server.address}, NFS ${server.nfsVersion}, ${stateOf(status)}`],
      ...status.serversDown.map((address) => ['DOWN', `${address} does not answer`]),
      // A daemon that was started before an upgrade does not tell.
      ...(protection ? [['Security', describeProtection(protection)]] : []),
      ...kerberosLines(protection?.kerberos?.users ?? []).map((line) => ['', line]),
      ['Lease', `${server.leaseRemainingSeconds} s left of ${server.leaseSeconds} s${recovered}`],
      ['Layouts', `${offered} offered; ${layouts.held} held, ${counted(recalls, 'recall')}`],
      ...Object.values(layouts.barred).map((reason) => ['', `not used: ${reason}`]),
      ['Files', `${state.opens} open, ${formatBytes(memory.unsavedBytes)} not yet saved`],
      ...(withOptions ? wrapped(status.options, ',', 68) : []).map((line, index) => [
        index === 0 ? 'Options' : '',
        line,
      ]),
    ]),
  ];
}

function paths({ bytes: { read, written } }: MountStatus): string[] {
  const direct = (Object.keys(read) as PathName[]).filter((path) => path !== 'mds' && read[path] + written[path] > 0);
  const row = (path: PathName): string[] => [path, formatBytes(read[path]), formatBytes(written[path])];
  const share = (bytes: Record<PathName, number>): string => formatShare(sumOf(bytes) - bytes.mds, sumOf(bytes));
  return table('lrr', [
    ['PATH', 'READ', 'WRITTEN'],
    ...direct.map(row),
    row('mds'),
    ['went direct', share(read), share(written)],
  ]);
}

function devices(status: MountStatus, earlier: Earlier | undefined): string[] {
  const used = status.devices.filter(({ read, written, errors }) => read.operations + written.operations + errors > 0);
  if (used.length === 0) return [];
  const before = new Map(earlier?.status.devices.map((device) => [device.name, device]));
  const cells = (now: IoTotals, then: IoTotals = NOTHING): string[] => {
    const [bytes, operations] = [now.bytes - then.bytes, now.operations - then.operations];
    return [
      earlier === undefined ? formatBytes(bytes) : `${formatBytes((1000 * bytes) / earlier.agoMs)}/s`,
      operations === 0 ? '-' : `${((now.elapsedMs - then.elapsedMs) / operations).toFixed(1)} ms`,
    ];
  };
  const row = ({ name, read, written, errors }: DeviceTotals): string[] => [
    name,
    ...cells(read, before.get(name)?.read),
    ...cells(written, before.get(name)?.written),
    String(errors),
  ];
  return table('lrrrrr', [['DEVICE', 'READ', 'LATENCY', 'WRITTEN', 'LATENCY', 'ERRORS'], ...used.map(row)]);
}

function metadataServers({ metastripe }: MountStatus): string[] {
  if (metastripe === undefined) return [];
  const { layoutsHeld, recalls, servers } = metastripe;
  const rows = servers.map(({ address, requests, outages, connected, leaseRemainingSeconds }) => [
    address,
    String(requests),
    String(outages),
    connected ? `${leaseRemainingSeconds} s left` : 'not connected',
  ]);
  return [
    `Metadata striping: ${counted(layoutsHeld, 'layout')} held, ${counted(recalls, 'recall')}`,
    ...(rows.length > 0 ? table('lrrl', [['METADATA SERVER', 'REQUESTS', 'OUTAGES', 'LEASE'], ...rows]) : []),
  ];
}

function fallbacks(countByReason: MountStatus['fallbacks'], heading: string): string[] {
  const reasons = Object.entries(countByReason).sort(([, a], [, b]) => b - a);
  if (reasons.length === 0) return [];
  const rows = reasons.map(([reason, count]) => [String(count), reason]);
  return table('rl', [['TIMES', heading], ...rows]);
}
