/** A reader's fetches of 4 MiB, when the layout that allowed them gives way to one that takes only 1 MiB. */
import t from 'tap';
import { MiB, sha256 } from '../support/data-checks.js';
import { useMount } from '../support/mount.js';
import { eventually, run } from '../support/process.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

t.test('a change of layout type in mid-read', async (t) => {
  const sandbox = await useSandbox(t, {
    layouts: [{ kind: 'objects' }, { kind: 'flexfiles', stripes: 1, mirrors: 1 }],
  });
  const data = seeded('large reads').bytes(16 * MiB - 777);
  await sandbox.writeFile('large', data, { mode: 0o644 });
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, 'layouts=flexfiles:objects']);
  await sandbox.inject('mds', { operation: 'layoutGet', after: 1, times: 1, status: 'UNKNOWN_LAYOUTTYPE' });
  await sandbox.inject('ds0', { operation: 'read', after: 8, times: 1, status: 'STALE' });

  t.match(await run('sha256sum', [mount.path('large')]), sha256(data));
  const { read } = (await mount.status()).bytes;
  t.ok(read.flexfiles > 0 && read.objects > 0 && read.mds === 0, JSON.stringify(read));
  await t.resolves(
    eventually('only the next request to have a slab', async () => (await mount.status()).memory.buffers === 1),
  );
});
