/** A mount's status in Prometheus's text format, version 0.0.4. */
import { createServer, type Server } from 'node:http';
import type { MountStatus } from '../mount/inspection.js';
import type { IoTotals } from '../pnfs/statistics.js';

const REQUEST_MS = 10_000;
const DIRECTIONS = ['read', 'written'] as const;

type Sample = readonly [value: number, labels?: Readonly<Record<string, string>>];

/** Servers choose the names of devices and reasons. */
const quoted = (text: string): string => `"${text.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n')}"`;

function family(suffix: string, help: string, samples: number | readonly Sample[]): string {
  const name = `pnfs_mount_${suffix}`;
  const line = ([value, labels = {}]: Sample): string => {
    const pairs = Object.entries(labels).map(([label, text]) => `${label}=${quoted(text)}`);
    return `${name}${pairs.length > 0 ? `{${pairs.join(',')}}` : ''} ${value}\n`;
  };
  const lines = typeof samples === 'number' ? [line([samples])] : samples.map(line);
  return `# HELP ${name} ${help}\n# TYPE ${name} ${name.endsWith('_total') ? 'counter' : 'gauge'}\n${lines.join('')}`;
}

const labelled = (label: string, values: Readonly<Record<string, number>>, more: object = {}): Sample[] =>
  Object.entries(values).map(([key, value]) => [value, { ...more, [label]: key }]);

function ioFamilies({ bytes, fallbacks, devices }: MountStatus): string[] {
  const byPath = DIRECTIONS.flatMap((direction) => labelled('path', bytes[direction], { direction }));
  const byDevice = (read: (totals: IoTotals) => number): Sample[] =>
    devices.flatMap((device) =>
      DIRECTIONS.map((direction): Sample => [read(device[direction]), { device: device.name, direction }]),
    );
  const operations = byDevice((totals) => totals.operations);
  const moved = byDevice((totals) => totals.bytes);
  const seconds = byDevice((totals) => totals.elapsedMs / 1000);
  const errors = devices.map(({ name, errors }): Sample => [errors, { device: name }]);
  return [
    family('bytes_total', 'File data moved, through the metadata server or by a layout type.', byPath),
    family('fallbacks_total', 'I/O sent to the metadata server, by the reason.', labelled('reason', fallbacks)),
    family('device_operations_total', 'Reads and writes of each data server and disk.', operations),
    family('device_bytes_total', 'The bytes of those operations.', moved),
    family('device_seconds_total', 'The sum of the latencies of those operations.', seconds),
    family('device_errors_total', 'Failures of each data server and disk.', errors),
  ];
}

function stateFamilies({ source, mountPoint, server, layouts, recalls, state, memory }: MountStatus): string[] {
  return [
    family('info', 'What is mounted.', [[1, { source, mount_point: mountPoint, nfs_version: server.nfsVersion }]]),
    family('lease_remaining_seconds', 'Time until the lease runs out.', server.leaseRemainingSeconds),
    family('recoveries_total', 'Times that the server forgot this client.', server.recoveries),
    family('recalls_total', 'Layout recalls.', recalls),
    family('held', 'What the mount holds, by kind.', labelled('kind', { ...state, layouts: layouts.held })),
    family('unsaved_bytes', 'Memory that holds writes which the server has not yet made safe.', memory.unsavedBytes),
    family('resident_bytes', 'Resident memory of the daemon.', memory.residentBytes),
  ];
}

/** `status` is undefined while nothing is mounted. */
export function renderMetrics(status: MountStatus | undefined): string {
  return [
    family('mounted', '1 while the export is mounted.', Number(status !== undefined)),
    family('ready', '1 while the mount has a live session.', Number(status?.server.connected ?? false)),
    ...(status === undefined ? [] : [...ioFamilies(status), ...stateFamilies(status)]),
  ].join('');
}

export function metricsServer(status: () => MountStatus | undefined): Server {
  return createServer(({ method, url = '' }, response) => {
    if (method !== 'GET' && method !== 'HEAD') response.writeHead(405, { allow: 'GET, HEAD' }).end();
    else if (url.split('?')[0] !== '/metrics') response.writeHead(404).end('The metrics are at /metrics.\n');
    else {
      response.writeHead(200, { 'content-type': 'text/plain; version=0.0.4; charset=utf-8' });
      response.end(renderMetrics(status()));
    }
  }).setTimeout(REQUEST_MS);
}
