/** `npm run bench -- [--json] [--pairs N] [--chart FILE] [GROUP...]`. The method is in docs/performance.md. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { Command } from 'commander';
import { LAB, startLab } from '../test/support/lab.js';
import { run } from '../test/support/process.js';
import { drawChart } from './chart.js';
import { formatRow } from './report.js';

/** Each group is a module in groups/, and needs this lab server, if any. */
const PROFILE_BY_GROUP = {
  mds: 'ganesha',
  release: 'ganesha',
  tls: 'ganesha-tls',
  block: 'block',
  stripes: undefined,
  requests: 'block',
  trees: 'block',
  scale: 'ganesha',
  memory: 'ganesha',
  handover: 'ganesha',
  extents: 'block',
  kerberos: 'ganesha-krb5',
  parity: undefined,
  metastripe: undefined,
};

const command = new Command('bench')
  .argument('[group...]', Object.keys(PROFILE_BY_GROUP).join(', '))
  .option('--json', 'print the results as JSON')
  .option('--pairs <count>', 'runs of each side', Number, 5)
  .option('--chart <file>', 'draw the results as SVG')
  .parse();
const { json, pairs, chart } = command.opts();
const groups = command.args.length > 0 ? command.args : Object.keys(PROFILE_BY_GROUP);
const unknown = groups.find((group) => !(group in PROFILE_BY_GROUP));
if (unknown !== undefined) command.error(`there is no group named ${unknown}`);

/** A group runs in the lab's network namespace, where no relay stands between it and the server. */
async function measure(group) {
  const profile = PROFILE_BY_GROUP[group];
  const lab = profile && (await startLab(profile, { LAB_DISK_SIZE: '24G', LAB_LEASE: '30' }));
  try {
    const worker = [process.execPath, join(import.meta.dirname, 'worker.js'), JSON.stringify({ group, pairs, lab })];
    const [program, ...args] = lab ? [LAB, 'net', ...worker] : worker;
    const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'inherit'] });
    const [output, [code]] = await Promise.all([text(child.stdout), once(child, 'exit')]);
    if (code !== 0) throw new Error(`the group ${group} failed`);
    return JSON.parse(output);
  } finally {
    await lab?.stop();
  }
}

await run(LAB, ['install'], { timeout: 900_000 });
const machine = `${cpus().length} cores of ${cpus()[0].model}, Linux ${release()}, Node ${process.versions.node}`;
if (!json) console.log(machine);
const rows = [];
for (const group of groups) {
  const measured = await measure(group);
  rows.push(...measured.map((row) => ({ group, ...row })));
  if (!json) console.log(`\n${measured.map(formatRow).join('\n')}`);
}
if (json) console.log(JSON.stringify({ machine, pairs, rows }, undefined, 2));
if (chart) writeFileSync(chart, drawChart(rows));
