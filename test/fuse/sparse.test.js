/** Sparse and mapped files on the sandbox. */
import t from 'tap';
import { checkConcurrently, PUNCHERS, sideOf } from '../support/concurrent/checker.js';
import { useMount } from '../support/mount.js';
import { O_RDONLY, Seek, useApplication } from '../support/posix/application.js';
import { useSandbox } from '../support/sandbox.js';
import { checkSparseFiles } from '../support/sparse-checks.js';

t.setTimeout(300_000);
const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles', stripes: 2 }] });
const mount = await useMount(t, sandbox.source, sandbox.mountOptions);

await checkSparseFiles(t, mount, async (name) =>
  String(Buffer.from(await sandbox.readFile(name))).replaceAll('\0', ''),
);

await t.test('a search for data that ends with sr_eof has found none, whatever offset comes with it', async (t) => {
  await sandbox.writeFile('ganesha', 'text');
  const app = await useApplication(t, mount.dir);
  await sandbox.inject('mds', { operation: 'seek', result: { eof: true, offset: 0 } });
  await t.rejects(app.lseek(await app.open('ganesha', O_RDONLY), 1, Seek.data), { code: 'ENXIO' });
  await sandbox.inject('mds', { operation: 'seek', result: { eof: false, offset: 0 } });
  await t.rejects(
    app.lseek(await app.open('ganesha', O_RDONLY), 1, Seek.hole),
    { code: 'EIO' },
    'nor does a seek go back',
  );
});

await t.test('holes are punched beside a mapping and O_DIRECT', (t) =>
  checkConcurrently(t, [sideOf(mount), sideOf(mount)], { roles: PUNCHERS, seconds: 2 }),
);
