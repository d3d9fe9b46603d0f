/** Through the MDS, beside libnfs, which is C and has no mount to pay for. */
import { join } from 'node:path';
import { writeSeededFile } from '../../test/support/data-checks.js';
import { run } from '../../test/support/process.js';
import { alternate, GiB, moving, onFreshMount, ratioRow, sequentialIo } from '../measure.js';

export async function measure({ lab, pairs, scratch }) {
  const input = join(scratch, 'input');
  await writeSeededFile(input, GiB);
  await run('sync', [input]);
  const ours = sequentialIo({ source: lab.source, options: [], path: 'mds', input, size: GiB });
  const url = (name) =>
    `nfs://${lab.NFS_HOST}${lab.MOUNT3_EXPORT}/${name}?nfsport=${lab.NFS_PORT}&mountport=${lab.MOUNT3_PORT}`;

  const nfsCp = async () => {
    await onFreshMount(lab.source, [], (mount) => run('rm', ['-f', mount.path('copy')]));
    return moving(GiB, () => run('nfs-cp', [input, url('copy')]));
  };
  const nfsCat = () => moving(GiB, () => run('sh', ['-c', 'exec nfs-cat "$0" >/dev/null', url('big')]));

  const writes = await alternate(pairs, [ours.write, nfsCp]);
  const reads = await alternate(pairs, [ours.read, nfsCat]);
  return [
    ratioRow({ work: 'Cold 1 GiB read through the MDS', baseline: 'nfs-cat', target: { atLeast: 1 } }, ...reads),
    ratioRow({ work: '1 GiB write and fsync through the MDS', baseline: 'nfs-cp', target: { atLeast: 1 } }, ...writes),
  ];
}
