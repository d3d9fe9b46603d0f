/** The status of mounts as Prometheus metrics. The daemons do the counting; prom-client writes the text. */
import { createServer, type Server } from 'node:http';
import { AggregatorRegistry } from 'prom-client';
import type { MountStatus } from '../mount/inspection.js';
import type { IoTotals } from '../pnfs/statistics.js';
import { messageOf } from '../support/errors.js';
import { BUCKET_BOUNDS_MS, type Latency } from '../support/latency.js';

const REQUEST_MS = 10_000;
const DIRECTIONS = ['read', 'written'] as const;

type Labels = Readonly<Record<string, string>>;
type Sample = readonly [value: number | Latency, labels?: Labels];

export interface MeasuredMount {
  /** Undefined while nothing is mounted, or if the daemon does not answer. */
  readonly status?: MountStatus;
  /** They tell this mount's samples from those of the others. */
  readonly labels?: Labels;
}

const labelled = (label: string, values: Readonly<Record<string, number>>, more: Labels = {}): Sample[] =>
  Object.entries(values).map(([key, value]) => [value, { ...more, [label]: key }]);

const byDevice =
  (read: (totals: IoTotals) => number) =>
  ({ devices }: MountStatus): Sample[] =>
    devices.flatMap((device) =>
      DIRECTIONS.map((direction): Sample => [read(device[direction]), { device: device.name, direction }]),
    );

const byOperation =
  (read: (totals: MountStatus['operations'][string]) => Sample[0]) =>
  ({ operations }: MountStatus): Sample[] =>
    Object.entries(operations).map(([operation, totals]) => [read(totals), { operation }]);

const byRpc =
  (read: (totals: MountStatus['rpcs'][number]) => Sample[0]) =>
  ({ rpcs }: MountStatus): Sample[] =>
    rpcs.map((totals) => [read(totals), { server: totals.server, operation: totals.operation }]);

type Family = readonly [name: string, help: string, read: (status: MountStatus) => number | Sample[]];

/** These two are 0 for a mount with no status. */
const PRESENCE: readonly Family[] = [
  ['mounted', '1 while the export is mounted.', () => 1],
  ['ready', '1 while the mount has a live session.', ({ server }) => Number(server.connected)],
];

const FAMILIES: readonly Family[] = [
  ...PRESENCE,
  [
    'info',
    'What is mounted.',
    ({ source, mountPoint, server }) => [[1, { source, mount_point: mountPoint, nfs_version: server.nfsVersion }]],
  ],
  [
    'bytes_total',
    'File data moved, through the metadata server or by a layout type.',
    ({ bytes }) => DIRECTIONS.flatMap((direction) => labelled('path', bytes[direction], { direction })),
  ],
  [
    'fallbacks_total',
    'I/O sent to the metadata server, by the reason.',
    ({ fallbacks }) => labelled('reason', fallbacks),
  ],
  [
    'device_operations_total',
    'Reads and writes of each data server and disk.',
    byDevice(({ operations }) => operations),
  ],
  ['device_bytes_total', 'The bytes of those operations.', byDevice(({ bytes }) => bytes)],
  [
    'device_seconds_total',
    'The sum of the latencies of those operations.',
    byDevice(({ elapsedMs }) => elapsedMs / 1000),
  ],
  [
    'device_errors_total',
    'Failures of each data server and disk.',
    ({ devices }) => devices.map(({ name, errors }) => [errors, { device: name }]),
  ],
  ['operation_duration_seconds', 'The time of each call of the file system.', byOperation((totals) => totals)],
  ['operation_errors_total', 'Those calls that failed.', byOperation(({ errors }) => errors)],
  ['rpc_queue_seconds', 'How long each request waited before it was sent.', byRpc(({ queue }) => queue)],
  ['rpc_duration_seconds', 'The round trip of each request that was answered.', byRpc(({ roundTrip }) => roundTrip)],
  ['rpc_retransmissions_total', 'Requests that were sent again.', byRpc(({ retransmissions }) => retransmissions)],
  [
    'server_down',
    '1 for each server that does not answer.',
    ({ serversDown }) => serversDown.map((server) => [1, { server }]),
  ],
  ['lease_remaining_seconds', 'Time until the lease runs out.', ({ server }) => server.leaseRemainingSeconds],
  ['recoveries_total', 'Times that the server forgot this client.', ({ server }) => server.recoveries],
  ['recalls_total', 'Layout recalls.', ({ recalls }) => recalls],
  [
    'held',
    'What the mount holds, by kind.',
    ({ state, layouts }) => labelled('kind', { ...state, layouts: layouts.held }),
  ],
  [
    'unsaved_bytes',
    'Memory that holds writes which the server has not yet made safe.',
    ({ memory }) => memory.unsavedBytes,
  ],
  ['resident_bytes', 'Resident memory of the daemon.', ({ memory }) => memory.residentBytes],
];

function valuesOf(name: string, value: Sample[0], labels: Labels): object[] {
  if (typeof value === 'number') return [{ value, labels }];
  const bounds = [...BUCKET_BOUNDS_MS.map((ms) => ms / 1000), '+Inf'];
  return [
    ...bounds.map((le, index) => ({
      metricName: `${name}_bucket`,
      value: value.buckets[index],
      labels: { ...labels, le },
    })),
    { metricName: `${name}_sum`, value: value.totalMs / 1000, labels },
    { metricName: `${name}_count`, value: value.buckets.at(-1), labels },
  ];
}

function metricOf(family: Family, mounts: readonly MeasuredMount[]): object {
  const [suffix, help, read] = family;
  const name = `pnfs_mount_${suffix}`;
  const values = mounts.flatMap(({ status, labels }) => {
    const found = status ? read(status) : PRESENCE.includes(family) ? 0 : [];
    const samples: Sample[] = typeof found === 'number' ? [[found]] : found;
    return samples.flatMap(([value, own]) => valuesOf(name, value, { ...own, ...labels }));
  });
  const type = name.endsWith('_total') ? 'counter' : /_(duration|queue)_seconds$/.test(name) ? 'histogram' : 'gauge';
  return { name, help, type, values, aggregator: 'first' };
}

/** `aggregate` is how prom-client takes figures that were counted in other processes. */
export const registryOf = (mounts: readonly MeasuredMount[]) =>
  AggregatorRegistry.aggregate([FAMILIES.map((family) => metricOf(family, mounts))]);

export function metricsServer(measure: () => Promise<readonly MeasuredMount[]>): Server {
  // Scrapes that overlap share one measurement, so that callers of this open port cannot multiply the daemons' work.
  let measuring: Promise<[type: string, text: string]> | undefined;
  const scrape = async (): Promise<[string, string]> => {
    const registry = registryOf(await measure());
    return [registry.contentType, await registry.metrics()];
  };
  return createServer(({ method, url = '' }, response) => {
    if (method !== 'GET' && method !== 'HEAD') response.writeHead(405, { allow: 'GET, HEAD' }).end();
    else if (url.split('?')[0] !== '/metrics') response.writeHead(404).end('The metrics are at /metrics.\n');
    else {
      measuring ??= scrape().finally(() => {
        measuring = undefined;
      });
      measuring.then(
        ([type, text]) => response.writeHead(200, { 'content-type': type }).end(text),
        (error: unknown) => response.writeHead(500).end(`${messageOf(error)}\n`),
      );
    }
  }).setTimeout(REQUEST_MS);
}
