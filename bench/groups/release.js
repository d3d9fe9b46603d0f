/** Beside the first release, through the MDS: small I/O, one call at a time, and streams. */
import { join } from 'node:path';
import { MiB, writeSeededFile } from '../../test/support/data-checks.js';
import { run } from '../../test/support/process.js';
import { buildFirstRelease } from '../first-release.js';
import { alternate, assertPath, onFreshMount, ratioRow, sequentialIo } from '../measure.js';

const SIZE = 512 * MiB;
const SECONDS = 4;

/** The file is made of 4 KiB blocks that each hold their own offset, and fio checks every one that it reads. */
const PATTERN = ['--bs=4k', `--size=${SIZE}`, '--verify=pattern', '--verify_pattern=%o', '--verify_state_save=0'];

const WORKS = [
  { work: '4 KiB random direct reads through the MDS', atLeast: 1.5, how: ['--rw=randread', '--direct=1'] },
  {
    work: '4 KiB random reads and writes, 7 to 3',
    atLeast: 1.75,
    how: ['--rw=randrw', '--rwmixread=70', '--end_fsync=1'],
  },
];

const fio = async (file, how) =>
  JSON.parse(await run('fio', ['--name=small', `--filename=${file}`, '--output-format=json', ...PATTERN, ...how]));

export async function measure({ lab, pairs, scratch }) {
  const sides = [undefined, { bin: await buildFirstRelease(scratch) }];
  const beside = (work, unit, atLeast) => ({ work, unit, baseline: 'the first release', target: { atLeast } });
  const rows = [];

  await onFreshMount(lab.source, [], (mount) => fio(mount.path('blocks'), ['--rw=write', '--do_verify=0']));
  for (const { work, atLeast, how } of WORKS) {
    const sample = async (mount) => {
      const { jobs } = await fio(mount.path('blocks'), [...how, '--time_based', `--runtime=${SECONDS}`]);
      await assertPath(mount, 'mds');
      return { value: jobs[0].read.iops + jobs[0].write.iops };
    };
    const samplers = sides.map((settings) => () => onFreshMount(lab.source, [], sample, settings));
    rows.push(ratioRow(beside(work, 'a second', atLeast), ...(await alternate(pairs, samplers, { warmUp: false }))));
  }
  await onFreshMount(lab.source, [], (mount) => fio(mount.path('blocks'), ['--rw=read']));

  const input = join(scratch, 'input');
  await writeSeededFile(input, SIZE);
  const streams = sides.map((settings) =>
    sequentialIo({ source: lab.source, options: [], path: 'mds', input, size: SIZE, settings }),
  );
  for (const verb of ['write', 'read']) {
    const samples = await alternate(
      pairs,
      streams.map((stream) => stream[verb]),
    );
    rows.push(ratioRow(beside(`Sequential ${verb} through the MDS`, 'MiB/s', 1), ...samples));
  }
  return rows;
}
