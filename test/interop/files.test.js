import t from 'tap';
import { checkData, sha256OnLab } from '../support/data-checks.js';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';

const lab = await useLab(t, 'files');

for (const [seed, version] of ['4.1', '4.2'].entries()) {
  await t.test(`the data tests pass directly on Ganesha's files layout, over NFSv${version}`, (t) =>
    checkData(t, {
      mount: () => useMount(t, lab.source, `vers=${version},layouts=files,smallfile=0`),
      sha256OnServer: sha256OnLab(lab),
      path: 'files',
      seed,
    }),
  );
}
