/** The daemon's peak memory while it streams far more than it may hold. */
import { MiB } from '../../test/support/data-checks.js';
import { run } from '../../test/support/process.js';
import { startSandbox } from '../../test/support/sandbox.js';
import { dd, figureRow, GiB, onFreshMount, peakMemoryMiB, writeZeros } from '../measure.js';

const STREAM = 10 * GiB;
const SLOW_RATE = 100;
const READERS = 64;

const memoryRow = (work, peak) => figureRow({ work, unit: 'MiB of memory', target: { atMost: 256 } }, peak);

async function streamingRow(work, source, options) {
  const peak = await onFreshMount(source, options, async (mount) => {
    const file = mount.path('stream');
    await writeZeros(file, STREAM);
    await dd(`if=${file}`, 'iflag=nocache', 'count=0');
    await run('cmp', [`--bytes=${STREAM}`, file, '/dev/zero'], { timeout: 900_000 });
    await run('rm', [file]);
    return peakMemoryMiB(mount.pid);
  });
  return memoryRow(work, peak);
}

async function crowdedRow(source) {
  const peak = await onFreshMount(source, [], async (mount) => {
    const [read, written] = [mount.path('read'), mount.path('written')];
    await writeZeros(read, 2 * GiB);
    await dd(`if=${read}`, 'iflag=nocache', 'count=0');
    const count = (2 * GiB) / MiB / READERS;
    const readPart = (_, index) => dd(`if=${read}`, 'of=/dev/null', `skip=${index * count}`, `count=${count}`);
    await Promise.all([writeZeros(written, 2 * GiB), ...Array.from({ length: READERS }, readPart)]);
    await run('rm', [read, written]);
    return peakMemoryMiB(mount.pid);
  });
  return memoryRow(`${READERS} readers beside a bulk writer`, peak);
}

async function slowStreamingRow() {
  const sandbox = await startSandbox();
  try {
    await sandbox.limitRate('mds', SLOW_RATE * MiB);
    return await streamingRow(`The same with a server of ${SLOW_RATE} MiB/s`, sandbox.source, sandbox.mountOptions);
  } finally {
    await sandbox.stop();
  }
}

export async function measure({ lab }) {
  return [
    await streamingRow('Writing and reading 10 GiB', lab.source, []),
    await slowStreamingRow(),
    await crowdedRow(lab.source),
  ];
}
