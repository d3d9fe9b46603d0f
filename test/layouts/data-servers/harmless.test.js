/** What data servers and their MDS are spared: reports of sound mirrors, and I/O larger than was allowed. */
import { readFile, writeFile } from 'node:fs/promises';
import t from 'tap';
import { KiB, MiB, sha256 } from '../../support/data-checks.js';
import { useExport } from '../../support/export.js';
import { useMount } from '../../support/mount.js';
import { useApplication } from '../../support/posix/application.js';
import { eventually } from '../../support/process.js';
import { seeded } from '../../support/random.js';
import { useSandbox } from '../../support/sandbox.js';

const DATA = seeded('harmless').bytes(MiB);

t.test('a mirror that lags finishes after a recall and a reconnect, and is not reported', async (t) => {
  const sizes = { maxRead: 16 * KiB, maxWrite: 16 * KiB };
  const layout = { kind: 'flexfiles', stripes: 1, mirrors: 2, versions: ['4.2'], tightlyCoupled: true, ...sizes };
  const sandbox = await useSandbox(t, { habits: ['disablesReportedMirror'], layouts: [layout], slots: 4 });
  const mount = await useMount(t, sandbox.source, sandbox.mountOptions);
  const app = await useApplication(t, mount.dir);
  const fd = await app.create('file');
  await sandbox.inject('ds1', { operation: 'write', reply: 'hold', times: Infinity });
  await app.pwrite(fd, DATA, 0);
  const synced = app.fsync(fd);
  await eventually('one mirror to be done', async () => (await sandbox.counters()).ds0.written >= DATA.length);
  const recalled = sandbox.recall('file');
  await eventually('the recall', async () => (await mount.status()).recalls === 1);
  await sandbox.resetConnections('ds1');
  await sandbox.release();
  await Promise.all([synced, recalled]);
  t.same(await sandbox.reports('error'), []);
  t.same((await sandbox.readMirrors('file')).map(sha256), [DATA, DATA].map(sha256));
});

for (const layout of [
  { kind: 'files', dataServers: 1 },
  { kind: 'flexfiles', stripes: 1 },
])
  t.test(`rsize and wsize bound the I/O of ${layout.kind} data servers`, async (t) => {
    const sandbox = await useSandbox(t, { layouts: [layout] });
    const mount = await useMount(t, sandbox.source, [...sandbox.mountOptions, 'rsize=16k,wsize=8k']);
    await writeFile(mount.path('written'), DATA);
    await sandbox.writeFile('given', DATA);
    t.ok(DATA.equals(await readFile(mount.path('given'))));
    const { read, written, operations } = (await sandbox.counters()).ds0;
    t.equal(written, DATA.length);
    t.ok(read / operations.read <= 16 * KiB && written / operations.write <= 8 * KiB, { operations });
  });

for (const kind of ['objects', 'flexfiles-draft'])
  t.test(`${kind}: a device that the MDS fails to describe is not reported`, async (t) => {
    const sandbox = await useSandbox(t, { layouts: [{ kind }] });
    const mount = await useExport(t, sandbox.source, sandbox.mountOptions);
    await sandbox.inject('mds', { operation: 'getDeviceInfo', status: 'SERVERFAULT', times: 3 });
    await mount.writeFile('file', DATA);
    await eventually('the return', async () => (await sandbox.layouts('file')).length === 0);
    t.ok((await sandbox.counters()).mds.operations.getDeviceInfo > 3);
    t.same(await sandbox.reports('error'), []);
    t.equal(await sandbox.sha256('file'), sha256(DATA));
  });
