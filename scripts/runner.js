/**
 * Runs test files side by side, and reports them as subtests. tap's own runner takes files in alphabetical order, a
 * fixed number at a time, and loads coverage hooks into each even when coverage is off.
 */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism, cpus } from 'node:os';
import { resolve } from 'node:path';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import t, { TapFile } from 'tap';
import { ROOT } from './project.js';

const CORES = availableParallelism();
const LOOK_MS = 300;
const SLOWEST_SHOWN = 10;

/** One file uses a server and one is ready for it. Any more would only wait, while their time limits run. */
const FILES_PER_SERVER = 2;

async function runFile(file, { seconds, envOf }) {
  const startedAt = performance.now();
  const child = spawn(process.execPath, [resolve(ROOT, file)], {
    cwd: ROOT,
    env: { ...process.env, ...envOf?.(file), TAP_TIMEOUT: String(seconds) },
    stdio: ['ignore', 'pipe', 'inherit'],
    // The file ends itself at its time limit, unless it is stuck in a system call.
    timeout: 1500 * seconds,
    killSignal: 'SIGKILL',
  });
  const [output, [code, signal]] = await Promise.all([text(child.stdout), once(child, 'exit')]);
  t.sub(TapFile, { name: file, tapStream: Readable.from([output]), at: null, stack: '' });
  if (code !== 0) t.fail(`${file} ended with ${code ?? signal}`, { diagnostic: false });
  else if (!/^1\.\.[1-9]/m.test(output)) t.fail(`${file} ran no test`, { diagnostic: false });
  return { file, ms: performance.now() - startedAt };
}

/** Whether a good part of a core had nothing to do during a short while. */
async function hasIdleCore() {
  const idleMs = () => cpus().reduce((sum, { times }) => sum + times.idle, 0);
  const before = idleMs();
  await sleep(LOOK_MS);
  return idleMs() - before > LOOK_MS / 5;
}

/** Starts the files in their order, one for each core. Many files mostly wait, so more start while a core is idle. */
export async function runFiles(files, suite) {
  t.setTimeout(0);
  suite.prepare?.();
  const queue = files.map((file) => ({ file, servers: suite.serversOf?.(file) ?? [] }));
  const running = new Map();
  const timings = [];
  const isFree = (server) =>
    [...running.keys()].filter(({ servers }) => servers.includes(server)).length < FILES_PER_SERVER;
  let isIdle = false;
  while (queue.length > 0) {
    const next = queue.findIndex(({ servers }) => servers.every(isFree));
    if (next >= 0 && running.size < CORES * (isIdle ? suite.jobsPerCore : 1)) {
      const [job] = queue.splice(next, 1);
      const ended = runFile(job.file, suite).then((timing) => {
        timings.push(timing);
        running.delete(job);
      });
      running.set(job, ended);
      isIdle = false;
    } else isIdle = await Promise.race([hasIdleCore(), ...running.values()]);
  }
  await Promise.all(running.values());
  for (const { file, ms } of timings.sort((a, b) => b.ms - a.ms).slice(0, SLOWEST_SHOWN))
    t.comment(`${Math.round(ms / 1000)} s ${file}`);
}
