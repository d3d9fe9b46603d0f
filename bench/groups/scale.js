/** What must not grow faster than the work: the cost of many entries and many open files. */
import { stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { BIN, makeMountPoint } from '../../test/support/mount.js';
import { run } from '../../test/support/process.js';
import { timeListing, timeOpenFiles } from '../../test/support/scale.js';
import {
  alternate,
  figureRow,
  GiB,
  median,
  onFreshMount,
  ratioRow,
  tenfoldRow,
  timed,
  writeZeros,
} from '../measure.js';

/** With `actimeo=0`, each stat goes to the server. */
const promptnessRows = (source) =>
  onFreshMount(source, 'actimeo=0', async (mount) => {
    await run('touch', [mount.path('bystander')]);
    let isWriting = true;
    const writing = writeZeros(mount.path('bulk'), 2 * GiB).finally(() => {
      isWriting = false;
    });
    const latencies = [];
    for (; isWriting; await sleep(10)) {
      const startedAt = performance.now();
      await stat(mount.path('bystander'));
      latencies.push(performance.now() - startedAt);
    }
    await writing;
    return Object.entries({ median: median(latencies), worst: Math.max(...latencies) }).map(([which, ms]) =>
      figureRow({ work: `stat during a bulk write, ${which}`, unit: 'ms' }, ms),
    );
  });

/** Node reads these certificates at every start, which would flatter the ratio. */
const runNode = (...args) => run(process.execPath, args, { env: { NODE_EXTRA_CA_CERTS: undefined } });

const milliseconds = async (work) => ({ value: 1000 * (await timed(work)).seconds });

async function mounting(source) {
  const { dir, logFile, remove } = makeMountPoint();
  try {
    return await milliseconds(() => runNode(BIN, source, dir, '-o', `logfile=${logFile}`));
  } finally {
    await remove();
    // The daemon's start and end must not be charged to the next sample.
    await sleep(1000);
  }
}

export async function measure({ lab, pairs }) {
  const startUp = await alternate(pairs, [() => mounting(lab.source), () => milliseconds(() => runNode('-e', '0'))]);
  return [
    ratioRow({ work: 'Mounting', baseline: 'node -e 0', unit: 'ms', target: { atMost: 8 } }, ...startUp),
    ...(await promptnessRows(lab.source)),
    await tenfoldRow('Listing 100,000 entries', 100_000, pairs, (entries) => timeListing(lab, entries)),
    await tenfoldRow('Holding 10,000 files open', 10_000, pairs, (files) => timeOpenFiles(lab, files)),
  ];
}
