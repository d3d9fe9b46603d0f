import t from 'tap';
import { ROOT_NODE } from '../../dist/vfs/file-system.js';
import { outcome, ROOT, useFileSystem } from '../support/file-system.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, {});
const at = (t, path) => useFileSystem(t, sandbox, { exportPath: `${sandbox.exportPath}/${path}` });

for (const directory of ['real', 'real/inner']) await sandbox.makeDirectory(directory);
await sandbox.writeFile('real/inner/leaf', '');
const { fs } = await at(t, '');
const TARGETS = {
  relative: 'real',
  absolute: `${sandbox.exportPath}/real`,
  deep: 'relative/inner/',
  file: 'deep/leaf',
  dangling: 'nowhere',
  loop: 'loop',
};
for (const [name, target] of Object.entries(TARGETS))
  await fs.symlink(ROOT, ROOT_NODE, Buffer.from(name), Buffer.from(target));

t.test('symbolic links in the export path are followed', async (t) => {
  for (const path of ['relative/inner', 'absolute/inner', 'deep', 'deep/../inner'])
    t.same(await (await at(t, path)).list(), ['leaf'], path);
});

t.test('a link that leads to no directory is refused', async (t) => {
  for (const [path, errno] of Object.entries({ file: 'ENOTDIR', dangling: 'ENOENT', loop: 'ELOOP', 'loop/x': 'ELOOP' }))
    t.equal(await outcome(at(t, path)), errno, path);
});
