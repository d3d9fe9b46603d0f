/** `npm run soak`: the sweep, and then the model test for as long as asked, on every kind of cluster. */

import { Command, InvalidArgumentError, Option } from 'commander';
import { formatBytes, table } from '../../dist/cli/format.js';
import { daemonKill } from '../support/model/faults.js';
import { CLUSTERS, runModel } from '../support/model.js';
import { sweepAll } from '../support/sweep.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'];

function minutesIn(text) {
  const minutes = Number(text);
  if (!(minutes > 0 && Number.isFinite(minutes))) throw new InvalidArgumentError('It must be a number above 0.');
  return minutes;
}

function countIn(text) {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('It must be a whole number.');
  return Number(text);
}

const command = new Command('npm run soak --')
  .description('Makes random calls through two mounts of a sandbox among random faults, and checks every result.')
  .option('--minutes <N>', 'how long to run, shared equally between the layouts', minutesIn, 15)
  .option('--faults <N>', 'run until this many faults have struck, instead of for --minutes', countIn)
  .option('--kills <N>', 'how often a daemon is killed for every 25 or so other faults', countIn, 3)
  .option('--seed <S>', 'fixes the calls and the faults', String(Date.now()))
  .addOption(new Option('--layout <NAME>', 'only this layout').choices(Object.keys(CLUSTERS)))
  .option('--sweep', 'only the sweep, which --minutes and --faults leave out')
  .parse();
const { minutes, faults, kills, seed, layout, sweep } = command.opts();

let isInterrupted = false;
for (const signal of SIGNALS) process.on(signal, () => (isInterrupted = true));

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

function report(results) {
  const kinds = [...new Set(results.flatMap(({ faults }) => Object.keys(faults)))].sort();
  const row = (title, numberOf, format = String, combine = sum) => {
    const numbers = results.map(numberOf);
    return [title, ...[...numbers, combine(numbers)].map((number) => format(number))];
  };
  const peakOf = (mount) => (result) => result.statuses[mount].memory.peakResidentBytes;
  const highest = (numbers) => Math.max(...numbers);
  return table(`l${'r'.repeat(results.length + 1)}`, [
    ['', ...results.map(({ name }) => name), 'all'],
    row('calls', ({ steps }) => steps),
    row('bytes verified', ({ bytesVerified }) => bytesVerified, formatBytes),
    row('faults injected', ({ faults }) => sum(Object.values(faults))),
    ...kinds.map((kind) => row(`  ${kind}`, ({ faults }) => faults[kind] ?? 0)),
    ...[0, 1].map((mount) => row(`peak memory of daemon ${mount + 1}`, peakOf(mount), formatBytes, highest)),
  ]);
}

if (sweep || (command.getOptionValueSource('minutes') === 'default' && faults === undefined)) {
  if (!(await sweepAll({ seed, config: CLUSTERS[layout]?.config, isDone: () => isInterrupted }))) process.exitCode = 1;
  if (sweep) process.exit(process.exitCode ?? (isInterrupted ? 130 : 0));
}

const names = layout === undefined ? Object.keys(CLUSTERS) : [layout];
const results = [];
console.log(`Soaking for ${faults === undefined ? `${minutes} min` : `${faults} faults`} with --seed ${seed}`);
for (const name of names) {
  if (isInterrupted) break;
  const end = performance.now() + (minutes * 60_000) / names.length;
  const hasHadEnough = ({ saboteur }) =>
    faults === undefined ? performance.now() >= end : sum(Object.values(saboteur.countByKind)) >= faults / names.length;
  const isDone = (run) => isInterrupted || hasHadEnough(run);
  try {
    results.push({
      name,
      ...(await runModel({
        config: CLUSTERS[name].config,
        seed: `${seed} ${name}`,
        extraFaults: daemonKill(kills),
        isDone,
      })),
    });
    console.log(`${name}: nothing lost, no state left, no violation`);
  } catch (error) {
    // Ctrl-C at a terminal also ends the processes that make the calls.
    if (isInterrupted) break;
    console.error(error.history);
    console.log(`${name}: FAILED with ${error.message}`);
    process.exitCode = 1;
  }
}
if (results.length > 0) console.log(['', ...report(results)].join('\n'));
if (isInterrupted) {
  console.log('Interrupted.');
  process.exitCode ??= 130;
}
