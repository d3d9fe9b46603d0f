/** A file of many extents, each of which costs a LAYOUTGET on Linux's server. */
import { sha256OfFile, sha256OnLab } from '../../test/support/data-checks.js';
import { assertPath, onFreshMount, tenfoldRow, timed } from '../measure.js';

const EXTENTS = 10_000;

/** Every other block is a hole, which the server reports as an extent of its own. */
async function makeFragmented(lab, extents) {
  const name = `extents-${extents}`;
  const writes = `seq 0 8192 ${(extents - 1) * 4096} | sed 's/.*/pwrite -q & 4096/'`;
  await lab.exec(`truncate -s ${extents * 4096} ${name} && ${writes} | xfs_io ${name} && sync`);
  return { name, hash: await sha256OnLab(lab)(name) };
}

export async function measure({ lab, pairs }) {
  const fileByExtents = new Map();
  for (const extents of [EXTENTS, EXTENTS / 10]) fileByExtents.set(extents, await makeFragmented(lab, extents));
  const read = (extents) =>
    onFreshMount(lab.source, `layouts=block,device=${lab.DISK_IMAGE}`, async (mount) => {
      const { name, hash } = fileByExtents.get(extents);
      const { seconds, result } = await timed(() => sha256OfFile(mount.path(name)));
      if (result !== hash) throw new Error(`${name} read back wrong`);
      await assertPath(mount, 'block');
      return seconds;
    });
  return [await tenfoldRow('Reading a file of 10,000 extents', EXTENTS, pairs, read)];
}
