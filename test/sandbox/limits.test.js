import { stat } from 'node:fs/promises';
import t from 'tap';
import { KiB, MiB, sha256OfFile, writeSeededFile } from '../support/data-checks.js';
import { useMount } from '../support/mount.js';
import { useSandbox } from '../support/sandbox.js';

t.test('a mount works within the tightest limits, with large file ids and a pattern offset', async (t) => {
  const sandbox = await useSandbox(t, {
    layouts: [{ kind: 'files', dense: true, stripeUnit: 64 * KiB, patternOffset: MiB }],
    slots: 2,
    maxOperations: 8,
    maxIo: 32 * KiB,
    maxCachedResponse: 2 * KiB,
    fileIdBase: 2n ** 62n,
  });
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, 'smallfile=0']);
  const hash = await writeSeededFile(mount.path('b'), 3 * MiB);
  t.equal(await sandbox.sha256('b'), hash);
  t.equal(await sha256OfFile(mount.path('b')), hash);
  t.equal((await stat(mount.path('b'), { bigint: true })).ino, 2n ** 62n + BigInt((await sandbox.stat('b')).id));
  t.ok((await sandbox.counters()).mds.written >= MiB, 'what lies before the pattern goes through the MDS');
  t.same(await sandbox.violations(), []);
});
