/** The soak's table: a column for each cluster, over all its rounds that passed. */
import { formatBytes, table } from '../../dist/cli/format.js';
import { isKill } from './kills.js';

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const highest = (numbers) => Math.max(...numbers);

export const faultsIn = ({ faults }, isCounted = () => true) =>
  sum(Object.entries(faults).map(([kind, count]) => (isCounted(kind) ? count : 0)));

function writtenTo({ counters }, isCounted) {
  return sum(Object.entries(counters).map(([server, { written }]) => (isCounted(server) ? written : 0)));
}

export function report(rounds) {
  const names = [...new Set(rounds.map(({ name }) => name))].sort();
  const columns = [...names.map((name) => rounds.filter((round) => round.name === name)), rounds];
  const kinds = [...new Set(rounds.flatMap(({ faults }) => Object.keys(faults)))].sort();
  const row = (title, numberOf, format = String, combine = sum) => [
    title,
    ...columns.map((column) => format(combine(column.map(numberOf)))),
  ];
  const peak = (title, gauge, format) => row(`  ${title}`, ({ peaks }) => peaks[gauge], format, highest);
  return table(`l${'r'.repeat(columns.length)}`, [
    ['', ...names, 'all'],
    row('calls', ({ steps }) => steps),
    row('bytes verified', ({ bytesVerified }) => bytesVerified, formatBytes),
    row('written to the MDS', (round) => writtenTo(round, (server) => server === 'mds'), formatBytes),
    row('written to other servers', (round) => writtenTo(round, (server) => server !== 'mds'), formatBytes),
    row('LAYOUTCOMMITs', ({ counters }) => counters.mds.operations.layoutCommit ?? 0),
    row('faults injected', (round) => faultsIn(round)),
    ...kinds.map((kind) => row(`  ${kind}`, ({ faults }) => faults[kind] ?? 0)),
    row('kills of any kind', (round) => faultsIn(round, isKill)),
    ['peak', ...columns.map(() => '')],
    row('  seconds of one step', ({ longestStepMs }) => Math.round(longestStepMs / 1000), String, highest),
    peak('memory of a daemon', 'daemonBytes', formatBytes),
    peak('descriptors of a daemon', 'daemonDescriptors'),
    peak('memory of a keeper', 'keeperBytes', formatBytes),
    peak('descriptors of a keeper', 'keeperDescriptors'),
    peak('shared state of a mount', 'sharedBytes', formatBytes),
    peak('its records at the end', 'records'),
    peak('clients at the MDS', 'clients'),
    peak('sessions at the MDS', 'sessions'),
    peak('stateids at the MDS', 'states'),
  ]);
}
