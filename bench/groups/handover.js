/** What it costs that a mount can outlive its daemon, and how long the pause then is. */
import { join } from 'node:path';
import { writeSeededFile } from '../../test/support/data-checks.js';
import { BIN, makeMountPoint } from '../../test/support/mount.js';
import { run } from '../../test/support/process.js';
import { alternate, GiB, onFreshMount, ratioRow, sequentialIo, timed } from '../measure.js';

const SIDES = ['keeper', 'nokeeper'];
const ENTRIES = 30_000;
const milliseconds = async (work) => ({ value: 1000 * (await timed(work)).seconds });

const SCRIPTS = {
  '50,000 writes of 4 KiB': 'dd if=/dev/zero of=pieces bs=4k count=50000 conv=fsync status=none; rm pieces',
  'Making and removing 1,500 small files': 'mkdir small; for n in $(seq 1500); do echo $n >small/$n; done; rm -r small',
  'Listing 30,000 entries': 'ls -l many >/dev/null',
};

async function mounting(source) {
  const { dir, logFile, remove } = makeMountPoint();
  return milliseconds(() => run(process.execPath, [BIN, source, dir, '-o', `logfile=${logFile}`])).finally(remove);
}

const pauseAfter = (source, script) => () =>
  onFreshMount(source, [], async (mount) => {
    await run('sh', ['-ec', script], { cwd: mount.dir });
    return { value: await mount.crash() };
  });

export async function measure({ lab: { source, exec }, pairs, scratch }) {
  const input = join(scratch, 'input');
  await writeSeededFile(input, GiB);
  await exec(`mkdir many && cd many && seq ${ENTRIES} | xargs touch`);
  const writers = SIDES.map((options) => sequentialIo({ source, options, path: 'mds', input, size: GiB }).write);
  const stream = { work: '1 GiB write and fsync', baseline: 'nokeeper', target: { atLeast: 0.95 } };
  const rows = [ratioRow(stream, ...(await alternate(pairs, writers)))];
  for (const [work, script] of Object.entries(SCRIPTS)) {
    const sides = SIDES.map(
      (options) => () =>
        onFreshMount(source, options, ({ dir }) => milliseconds(() => run('sh', ['-ec', script], { cwd: dir }))),
    );
    rows.push(
      ratioRow(
        { work, baseline: 'nokeeper', unit: 'ms', target: { atMost: 1.05 } },
        ...(await alternate(pairs, sides)),
      ),
    );
  }
  const [mounts, idle, full] = await alternate(pairs, [
    () => mounting(source),
    pauseAfter(source, 'ls'),
    pauseAfter(source, 'ls -l many >/dev/null'),
  ]);
  return [
    ...rows,
    ratioRow({ work: 'The pause after a kill', baseline: 'mounting', unit: 'ms', target: { atMost: 2 } }, idle, mounts),
    ratioRow(
      { work: 'The same with 30,000 files known to the kernel', baseline: 'mounting', unit: 'ms' },
      full,
      mounts,
    ),
  ];
}
