/** Says what limited a piece of work, from what the daemon counted meanwhile. */
import type { MountStatus } from '../../mount/inspection.js';
import type { PathName } from '../../pnfs/statistics.js';
import { formatMs, formatShare } from '../format.js';
import type { Workload } from './workloads.js';

/** One event loop serves a mount, so it cannot use much more than one core. */
const BUSY_SHARE = 0.8;

export interface Measured {
  readonly before: MountStatus;
  readonly after: MountStatus;
  readonly elapsedMs: number;
  readonly amount: number;
}

const growthOf = ({ before, after }: Measured, read: (status: MountStatus) => number): number =>
  read(after) - read(before);

const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

/** The path that most of the bytes took. */
export function pathOf(measured: Measured): PathName | 'cache' {
  const moved = (path: PathName): number => growthOf(measured, ({ bytes }) => bytes.read[path] + bytes.written[path]);
  const [most] = (Object.keys(measured.after.bytes.read) as PathName[]).sort((a, b) => moved(b) - moved(a));
  return most !== undefined && moved(most) > 0 ? most : 'cache';
}

function limitOfStream(measured: Measured): string {
  const { before, after } = measured;
  if (pathOf(measured) === 'mds') {
    const reason = Object.keys(after.fallbacks).findLast((each) => after.fallbacks[each] !== before.fallbacks[each]);
    return `the metadata server or the network, since no I/O went direct${reason ? ` (${reason})` : ''}`;
  }
  const busyMs = (name: string): number =>
    growthOf(measured, ({ devices }) =>
      sum(
        devices.filter((device) => device.name === name).map(({ read, written }) => read.elapsedMs + written.elapsedMs),
      ),
    );
  const [slowest] = after.devices.map(({ name }) => name).sort((a, b) => busyMs(b) - busyMs(a));
  return `the storage or the network; most of the waiting was for ${slowest}`;
}

function limitOfCalls(measured: Measured): string {
  const { amount, elapsedMs } = measured;
  const onDisk = ({ devices, rpcs }: MountStatus) =>
    devices
      .filter(({ name }) => name !== 'mds' && !rpcs.some(({ server }) => server === name))
      .flatMap(({ read, written }) => [read, written]);
  const requests = growthOf(measured, (status) =>
    sum([...status.rpcs.map(({ count }) => count), ...onDisk(status).map(({ operations }) => operations)]),
  );
  const waitedMs = growthOf(measured, (status) =>
    sum([
      ...status.rpcs.map(({ roundTrip }) => roundTrip.totalMs),
      ...onDisk(status).map((totals) => totals.elapsedMs),
    ]),
  );
  if (waitedMs >= elapsedMs / 2)
    return `round trips: ${(requests / amount).toFixed(1)} for each, of ${formatMs(waitedMs / requests)}`;
  return `this host: only ${formatShare(waitedMs, elapsedMs)} of the time went on waiting for servers and disks`;
}

export function limitOf({ unit }: Workload, measured: Measured): string {
  const busyMs = growthOf(measured, ({ eventLoopBusyMs }) => eventLoopBusyMs);
  if (busyMs >= BUSY_SHARE * measured.elapsedMs) {
    return `this host's CPU: the daemon was busy for ${formatShare(Math.min(busyMs, measured.elapsedMs), measured.elapsedMs)} of the time`;
  }
  return unit === 'bytes' ? limitOfStream(measured) : limitOfCalls(measured);
}
