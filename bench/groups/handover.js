/** What it costs that a mount can outlive its daemon, and how long the pause then is. */
import { join } from 'node:path';
import { writeSeededFile } from '../../test/support/data-checks.js';
import { BIN, makeMountPoint } from '../../test/support/mount.js';
import { run } from '../../test/support/process.js';
import { alternate, GiB, onFreshMount, ratioRow, sequentialIo, timed } from '../measure.js';

const SIDES = ['keeper', 'nokeeper'];
const ENTRIES = 30_000;
const milliseconds = async (work) => ({ value: 1000 * (await timed(work)).seconds });

const SLICES = 15;

/** One slice of each work. `$1` is the side's own directory, `$2` the slice's number, and the mount is `$1/..`. */
const SLICE_BY_WORK = {
  '60,000 writes of 4 KiB': `dd if=/dev/zero of=$1/pieces bs=4k count=${60_000 / SLICES} conv=fsync status=none; rm $1/pieces`,
  'Making and removing 1,500 small files': `mkdir $1/small; for ((n = 0; n < ${1500 / SLICES}; n++)); do echo $n >$1/small/$n; done; rm -r $1/small`,
  'Listing 30,000 entries': 'ls -l $1/../many/$2 >/dev/null',
};

/**
 * The machine's speed drifts by more than the cost that is sought. So both mounts stand at once, and take turns at slices of
 * the work, in the order ABBA. Gives a sample for each side.
 */
async function inTurns(mounts, slice) {
  const script = `slice() { ${slice}; }
    sides=("$@") spent=(0 0)
    mkdir "$@"
    for ((turn = 0; turn < ${2 * SLICES}; turn++)); do
      side=$(((turn + 1) / 2 % 2)) start=\${EPOCHREALTIME/[.,]}
      slice \${sides[side]} $((turn / 2))
      spent[side]=$((spent[side] + \${EPOCHREALTIME/[.,]} - start))
    done
    rmdir "$@"
    echo \${spent[@]}`;
  const directories = mounts.map((mount, side) => mount.path(SIDES[side]));
  const spent = await run('bash', ['-ec', script, 'bash', ...directories], { timeout: 300_000 });
  return spent.split(' ').map((microseconds) => ({ value: microseconds / 1000 }));
}

const onBothSides = (source, work) =>
  onFreshMount(source, SIDES[0], (kept) => onFreshMount(source, SIDES[1], (plain) => work([kept, plain])));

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
  await exec(
    `for n in $(seq 0 ${SLICES - 1}); do mkdir -p many/$n; (cd many/$n; seq ${ENTRIES / SLICES} | xargs touch); done`,
  );
  const writers = SIDES.map((options) => sequentialIo({ source, options, path: 'mds', input, size: GiB }).write);
  const stream = { work: '1 GiB write and fsync', baseline: 'nokeeper', target: { atLeast: 0.95 } };
  const rows = [ratioRow(stream, ...(await alternate(pairs, writers)))];
  for (const [work, slice] of Object.entries(SLICE_BY_WORK)) {
    const [both] = await alternate(pairs, [() => onBothSides(source, (mounts) => inTurns(mounts, slice))]);
    const samples = SIDES.map((_, side) => both.map((pair) => pair[side]));
    rows.push(ratioRow({ work, baseline: 'nokeeper', unit: 'ms', target: { atMost: 1.05 } }, ...samples));
  }
  const [mounts, idle, full] = await alternate(pairs, [
    () => mounting(source),
    pauseAfter(source, 'ls'),
    pauseAfter(source, 'ls -lR many >/dev/null'),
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
