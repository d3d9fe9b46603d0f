/** The tables of `pnfs-mount status` that say where the time goes: calls of the file system, and calls to servers. */
import type { MountStatus } from '../mount/inspection.js';
import { formatMs, table } from './format.js';

/** An earlier status, against which rates are taken. */
export interface Earlier {
  readonly status: MountStatus;
  readonly agoMs: number;
}

/** Rows of each table under `--watch`, where all must fit on a screen. */
const WATCHED_ROWS = 8;

interface Row {
  readonly names: readonly string[];
  readonly count: number;
  readonly totalMs: number;
  readonly rest: readonly string[];
}

/** Those that took the most time come first: since the start, or with `earlier` since then. */
function timed(
  headings: [names: string[], rest: string[]],
  rowsOf: (status: MountStatus) => Row[],
  status: MountStatus,
  earlier?: Earlier,
): string[] {
  const before = new Map(earlier && rowsOf(earlier.status).map((row) => [row.names.join(), row]));
  const rows = rowsOf(status)
    .map((row) => {
      const { count = 0, totalMs = 0 } = before.get(row.names.join()) ?? {};
      return { ...row, newCalls: row.count - count, newMs: row.totalMs - totalMs };
    })
    .sort((a, b) => b.newMs - a.newMs || b.totalMs - a.totalMs)
    .slice(0, earlier && WATCHED_ROWS)
    .map(({ names, count, newCalls, newMs, rest }) => {
      const recent = earlier && [
        ((1000 * newCalls) / earlier.agoMs).toFixed(0),
        newCalls === 0 ? '-' : formatMs(newMs / newCalls),
      ];
      return [...names, ...(recent ?? []), String(count), ...rest];
    });
  const [names, rest] = headings;
  const figures = [...(earlier ? ['A SECOND', 'MEAN NOW'] : []), 'CALLS', ...rest];
  return rows.length === 0
    ? []
    : table('l'.repeat(names.length) + 'r'.repeat(figures.length), [[...names, ...figures], ...rows]);
}

const operationRows = ({ operations }: MountStatus): Row[] =>
  Object.entries(operations).map(([name, { count, errors, totalMs, medianMs, p99Ms }]) => ({
    names: [name],
    count,
    totalMs,
    rest: [String(errors), formatMs(medianMs), formatMs(p99Ms)],
  }));

const rpcRows = ({ rpcs }: MountStatus): Row[] =>
  rpcs.map(({ server, operation, count, retransmissions, queue, roundTrip }) => ({
    names: [server, operation],
    count,
    totalMs: queue.totalMs + roundTrip.totalMs,
    rest: [String(retransmissions), ...[queue.medianMs, roundTrip.medianMs, roundTrip.p99Ms].map(formatMs)],
  }));

export const renderOperations = (status: MountStatus, earlier?: Earlier): string[] =>
  timed([['OPERATION'], ['ERRORS', 'MEDIAN', '99%']], operationRows, status, earlier);

export const renderRpcs = (status: MountStatus, earlier?: Earlier): string[] =>
  timed(
    [
      ['SERVER', 'REQUEST'],
      ['RESENT', 'QUEUED', 'ROUND TRIP', '99%'],
    ],
    rpcRows,
    status,
    earlier,
  );
