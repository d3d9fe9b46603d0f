/** `pnfs-mount bench DIR`: times a few kinds of work in a scratch directory, with a progress bar. */
import { mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { ControlClient } from '../../control/client.js';
import { messageOf, systemCodeOf, UserError } from '../../support/errors.js';
import { secondsOf } from '../arguments.js';
import { formatBytes, formatMs } from '../format.js';
import { print, printJson } from '../report.js';
import { limitOf, pathOf } from './limits.js';
import { type Workload, workloadsIn } from './workloads.js';

const BAR_WIDTH = 30;
const CLEAR_LINE = '\r\x1b[K';

interface Result extends Pick<Workload, 'name' | 'unit'> {
  readonly amount: number;
  readonly elapsedMs: number;
  readonly perSecond: number;
  readonly path: string;
  readonly limit: string;
}

function showProgress(text: string): void {
  if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE + text);
}

function bar(share: number): string {
  const done = Math.floor(BAR_WIDTH * share);
  return `[${'#'.repeat(done).padEnd(BAR_WIDTH, '.')}] ${Math.floor(100 * share)}%`;
}

async function measure(
  client: ControlClient,
  workload: Workload,
  limitMs: number,
  stop: AbortSignal,
  onProgress: (share: number) => void,
): Promise<Result> {
  const before = await client.status();
  const startedAt = performance.now();
  const share = (): number => Math.min(1, (performance.now() - startedAt) / limitMs);
  const timer = setInterval(() => onProgress(share()), 100);
  const amount = await workload.run(() => share() < 1 && !stop.aborted).finally(() => clearInterval(timer));
  const elapsedMs = performance.now() - startedAt;
  const measured = { before, after: await client.status(), elapsedMs, amount };
  const { name, unit } = workload;
  return {
    name,
    unit,
    amount,
    elapsedMs,
    perSecond: (1000 * amount) / elapsedMs,
    path: pathOf(measured),
    limit: limitOf(workload, measured),
  };
}

function render({ name, unit, perSecond, path, limit }: Result): string[] {
  const rate =
    unit === 'bytes'
      ? `${formatBytes(perSecond)}/s`
      : `${perSecond.toFixed(0)} ${unit}/s, ${formatMs(1000 / perSecond)} each`;
  return [`${name}: ${rate}, via ${path}`, `  Limited by ${limit}.`];
}

export async function bench(directory: string, { seconds, json }: { seconds: string; json?: boolean }): Promise<void> {
  const limitMs = 1000 * secondsOf('--seconds', seconds);
  const client = await ControlClient.open(directory);
  // The first signal lets the scratch files be removed. A second one ends the process, as usual.
  const stop = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stop.abort());
  const results: Result[] = [];
  let scratch: string | undefined;
  try {
    scratch = await mkdtemp(join(directory, '.pnfs-mount-bench-'));
    const workloads = workloadsIn(scratch);
    for (const [index, workload] of workloads.entries()) {
      const onProgress = (share: number): void =>
        showProgress(`${bar((index + share) / workloads.length)} ${workload.name}`);
      const result = await measure(client, workload, limitMs, stop.signal, onProgress).finally(() => showProgress(''));
      if (stop.signal.aborted) throw new UserError('the benchmark was stopped.', 'Its files are removed.');
      results.push(result);
      if (!json) print(render(result));
    }
    if (json) printJson({ results });
  } catch (error) {
    if (systemCodeOf(error) === undefined) throw error;
    throw new UserError(
      `the benchmark failed: ${messageOf(error)}.`,
      'Name a directory that you can write, with 1 GiB free.',
    );
  } finally {
    client.close();
    if (scratch !== undefined) await rm(scratch, { recursive: true, force: true });
  }
}
