/** doctor and status where the root of the source is not the file system that holds the files. */
import { readFile } from 'node:fs/promises';
import t from 'tap';
import { pnfsMount, useMount } from '../support/mount.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, { layouts: [], otherLayouts: [{ kind: 'flexfiles' }] });
await sandbox.writeFile('other/big', Buffer.alloc(2 ** 20, 1));
await sandbox.writeFile('plain', Buffer.alloc(2 ** 20, 1));
const doctor = (source, ...args) => pnfsMount(['doctor', source, '-o', sandbox.mountOptions.join(), ...args]);

t.test('a host alone lists its exports', async (t) => {
  t.match(await doctor(sandbox.host), { code: 0, stdout: /^\/export +none\n\/export\/other +flexfiles\n\nProbably/m });
});

t.test('a file is judged by its own file system', async (t) => {
  const judge = async (file) => JSON.parse((await doctor(`${sandbox.host}:/`, '--file', file, '--json')).stdout);
  t.match(await judge('/export/other/big'), { direct: 'yes', offered: ['flexfiles'] });
  t.match(await judge('export/plain'), { direct: 'no' });

  const mount = await useMount(t, `${sandbox.host}:/`, sandbox.mountOptions);
  await readFile(mount.path('export/other/big'));
  t.match(await mount.status(), { layouts: { offered: ['flexfiles'] }, bytes: { read: { mds: 0 } } });
});
