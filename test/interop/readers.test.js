/** Many readers of one file, on a server that allows READs larger than the kernel's requests. */
import t from 'tap';
import { MiB } from '../support/data-checks.js';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { run } from '../support/process.js';

t.setTimeout(300_000);

const READERS = 8;
const PART_MIB = 24;

t.test('each of eight readers gets its own part', async (t) => {
  const lab = await useLab(t, 'ganesha');
  const mount = await useMount(t, lab.source, []);
  const sumsOf = (file) => `
    for part in $(seq 0 ${READERS - 1}); do
      echo $part $(dd if=${file} bs=1M skip=$((part * ${PART_MIB})) count=${PART_MIB} status=none | cksum) &
    done | sort`;
  const size = READERS * PART_MIB * MiB - 1234;
  const truth = await lab.exec(`head -c ${size} /dev/urandom >crowded; ${sumsOf('crowded')}`);
  t.equal(truth.trim().split('\n').length, READERS);
  t.equal((await run('sh', ['-c', sumsOf('crowded')], { cwd: mount.dir })).trim(), truth.trim());
  await lab.exec('rm crowded');
});
