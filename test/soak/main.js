/**
 * `npm run soak`: the sweep, and then the model test for as long as asked, on every kind of cluster.
 *
 * That is cut into rounds, each with a new sandbox and new mounts, and an audit at its end. Several run side by side,
 * because a round spends much of its time waiting for a silence to end.
 */
import { mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { runModel } from '../support/model.js';
import { sweepAll } from '../support/sweep.js';
import { SOAKED } from './clusters.js';
import { Gauges } from './gauges.js';
import { kills as killFaults } from './kills.js';
import { faultsIn, report } from './report.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'];
/** On a busy host a takeover can outlast the sandbox's usual grace. That would lose locks, which nothing here excuses. */
const GRACE_SECONDS = 30;
const TRACE_LINES = 20_000;

function minutesIn(text) {
  const minutes = Number(text);
  if (!(minutes > 0 && Number.isFinite(minutes))) throw new InvalidArgumentError('It must be a number above 0.');
  return minutes;
}

const countFrom = (least) => (text) => {
  if (!/^\d+$/.test(text) || Number(text) < least)
    throw new InvalidArgumentError(`It must be a whole number, at least ${least}.`);
  return Number(text);
};

const command = new Command('npm run soak --')
  .description('Makes random calls through two mounts of a sandbox among random faults, and checks every result.')
  .option('--minutes <N>', 'how long to run, shared equally between the layouts', minutesIn, 15)
  .option('--faults <N>', 'run until this many faults have struck, instead of for --minutes', countFrom(1))
  .option('--round <N>', 'with --faults, the most faults that one pair of mounts meets', countFrom(1), 300)
  .option('--kills <N>', 'how often a daemon is killed for every 25 or so other faults', countFrom(0), 3)
  .option('--calls <N>', 'about how many calls come between two faults', countFrom(1), 6)
  .option('--jobs <N>', 'how many rounds run side by side', countFrom(1), 5)
  .option('--seed <S>', 'fixes the calls and the faults', String(Date.now()))
  .addOption(new Option('--layout <NAME...>', 'only these clusters').choices(Object.keys(SOAKED)))
  .option('--sweep', 'only the sweep, which --minutes and --faults leave out')
  .parse();
const { minutes, faults, round: longestRound, kills, calls, jobs, seed, layout, sweep } = command.opts();

let isInterrupted = false;
for (const signal of SIGNALS) process.on(signal, () => (isInterrupted = true));

if (sweep || (command.getOptionValueSource('minutes') === 'default' && faults === undefined)) {
  for (const name of layout ?? [undefined])
    if (!(await sweepAll({ seed, config: SOAKED[name]?.config, isDone: () => isInterrupted }))) process.exitCode = 1;
  if (sweep) process.exit(process.exitCode ?? (isInterrupted ? 130 : 0));
}

const names = layout ?? Object.keys(SOAKED);
const roundsEach = faults === undefined ? 1 : Math.ceil(faults / names.length / longestRound);
const faultsEach = Math.ceil((faults ?? Infinity) / names.length / roundsEach);
const msEach = faults === undefined ? (minutes * 60_000) / Math.ceil(names.length / jobs) : Infinity;

const waiting = Array.from({ length: roundsEach }, (_, index) => (index === 0 ? seed : `${seed}.${index}`)).flatMap(
  (seed) => names.map((name) => ({ name, seed })),
);
const passed = [];
let failures = 0;

function explain({ name, seed }, dealt, error) {
  const file = join(mkdtempSync(join(tmpdir(), 'pnfs-soak-')), `${name}.txt`);
  writeFileSync(file, `${error.cause?.cause?.stack ?? error.cause?.stack}\n\n${error.history}`);
  const again = `--layout ${name} --seed ${seed} --kills ${kills} --calls ${calls} --faults ${dealt} --round ${dealt}`;
  return [
    `${name}: FAILED after ${dealt} faults, with ${error.message}`,
    `  The last calls, the faults and the daemons' logs are in ${file}`,
    `  For the same calls and faults, though not in the same order: npm run soak -- ${again}`,
  ].join('\n');
}

async function play(round) {
  const { name, seed } = round;
  const { config, isReferred, hasParity, extraFaults } = SOAKED[name];
  const [start, gauges] = [performance.now(), new Gauges()];
  let dealt = 1;
  const isDone = ({ saboteur }) => {
    dealt = Math.max(dealt, saboteur.count);
    return isInterrupted || saboteur.count >= faultsEach || performance.now() - start >= msEach;
  };
  try {
    const result = await runModel({
      config: { graceSeconds: GRACE_SECONDS, ...config },
      isReferred,
      seed: `${seed} ${name}`,
      extraFaults: { ...extraFaults, ...killFaults(kills, hasParity) },
      stepsPerFault: calls,
      faultsPerBystanderCheck: 20,
      traceLines: TRACE_LINES,
      gauges,
      isDone,
    });
    passed.push({ name, ...result, peaks: gauges.peaks, counters: gauges.counters });
    const seconds = Math.round((performance.now() - start) / 1000);
    console.log(`${name}: ${faultsIn(result)} faults in ${seconds} s, nothing lost, no state left, no violation`);
  } catch (error) {
    // Ctrl-C at a terminal also ends the processes that make the calls.
    if (isInterrupted) return;
    console.log(explain(round, dealt, error));
    failures++;
    process.exitCode = 1;
  }
}

async function playRounds() {
  while (waiting.length > 0 && !isInterrupted) await play(waiting.shift());
}

const length = faults === undefined ? `${minutes} min` : `${faults} faults`;
console.log(`Soaking for ${length}, in ${waiting.length} rounds, with --seed ${seed}`);
await Promise.all(Array.from({ length: jobs }, playRounds));
if (passed.length > 0) console.log(['', ...report(passed)].join('\n'));
console.log(`\n${passed.length} rounds passed and ${failures} failed, in ${(process.uptime() / 60).toFixed(1)} min.`);
if (isInterrupted) {
  console.log('Interrupted.');
  process.exitCode ??= 130;
}
