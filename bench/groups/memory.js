/** The daemon's peak memory while it streams far more than it may hold. */
import { MiB } from '../../test/support/data-checks.js';
import { run } from '../../test/support/process.js';
import { startSandbox } from '../../test/support/sandbox.js';
import { dd, figureRow, GiB, onFreshMount, peakMemoryMiB, writeZeros } from '../measure.js';

const STREAM = 10 * GiB;
const SLOW_RATE = 100;

async function streamingRow(work, source, options) {
  const peak = await onFreshMount(source, options, async (mount) => {
    const file = mount.path('stream');
    await writeZeros(file, STREAM);
    await dd(`if=${file}`, 'iflag=nocache', 'count=0');
    await run('cmp', [`--bytes=${STREAM}`, file, '/dev/zero'], { timeout: 900_000 });
    await run('rm', [file]);
    return peakMemoryMiB(mount.pid);
  });
  return figureRow({ work, unit: 'MiB of memory', target: { atMost: 256 } }, peak);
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
  return [await streamingRow('Writing and reading 10 GiB', lab.source, []), await slowStreamingRow()];
}
