/** Every way to the MDS, where it holds no data: it refuses I/O, or it keeps a separate copy and gives no error. */
import { constants } from 'node:fs';
import { copyFile, open, readFile, stat, writeFile } from 'node:fs/promises';
import t from 'tap';
import { KiB, sha256 } from '../support/data-checks.js';
import { useExport } from '../support/export.js';
import { outcome, pathCalls } from '../support/file-system.js';
import { pnfsMount, useMount } from '../support/mount.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';
import { data, FILES } from './cluster.js';

t.jobs = 2;

const BLOCK = { kind: 'block' };
const FLEX = { kind: 'flexfiles', stripes: 1, onError: 'keep' };
const small = data.subarray(0, 10 * KiB);
const TRY_LATER = { operation: 'layoutGet', status: 'LAYOUTTRYLATER', detail: false };

async function useCluster(t, layout, { options = [], ...settings } = {}) {
  const sandbox = await useSandbox(t, { habits: ['mdsHoldsNoData'], layouts: [layout], ...settings });
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, options].flat());
  const atMds = async () => (await sandbox.counters()).mds;
  return {
    sandbox,
    mount,
    served: async (operation) => (await atMds()).operations[operation] ?? 0,
    writtenToMds: async () => (await atMds()).written,
    saves: async (name, bytes = data) => {
      await writeFile(mount.path(name), bytes);
      return (await sandbox.sha256(name)) === sha256(bytes);
    },
    reads: async (name, bytes) => {
      await sandbox.writeFile(name, bytes);
      return bytes.equals(await readFile(mount.path(name)));
    },
  };
}

for (const layout of [FLEX, FILES, { kind: 'objects' }])
  t.test(`small files take their ${layout.kind} layout`, async (t) => {
    const { sandbox, mount, served, reads } = await useCluster(t, layout);
    t.ok(await reads('given', small));
    const file = await open(mount.path('growing'), constants.O_WRONLY | constants.O_CREAT | constants.O_SYNC);
    for (let at = 0; at < 64 * KiB; at += 8 * KiB) await file.write(data, at, 8 * KiB);
    await file.close();
    t.equal(await sandbox.sha256('growing'), sha256(data.subarray(0, 64 * KiB)));
    t.same([await served('read'), await served('write')], [0, 0]);
  });

for (const [first, operation] of Object.entries({ saves: 'write', reads: 'read' }))
  t.test(`a refused ${operation} takes a layout, and so do all small files after it`, async (t) => {
    const cluster = await useCluster(t, BLOCK);
    t.ok(await cluster[first]('first', small));
    t.ok((await cluster.served(operation)) > 0);
    await cluster.sandbox.resetCounters();
    t.ok(await cluster.saves('written', small));
    t.ok(await cluster.reads('read', small));
    t.same([await cluster.served('read'), await cluster.served('write')], [0, 0]);
  });

for (const [choice, settings, fault] of [
  ['smallfile=', { options: 'smallfile=32k' }, { operation: 'write', status: 'NOTSUPP' }],
  ['mdsthreshold', { thresholds: { writeFileSize: 32 * KiB } }, { operation: 'write', status: 'ACCESS' }],
])
  t.test(`${choice} gives way to ${fault.status}`, async (t) => {
    const { sandbox, served, saves } = await useCluster(t, FILES, { habits: [], ...settings });
    await sandbox.inject('mds', { ...fault, times: Infinity });
    t.ok(await saves('file', small));
    t.equal(await served('write'), 1);
  });

t.test('a file system that refuses does not count against another', async (t) => {
  const { saves, writtenToMds } = await useCluster(t, BLOCK, { otherLayouts: [] });
  t.ok(await saves('here', small));
  t.ok(await saves('other/there', small));
  t.equal(await writtenToMds(), small.length);
});

for (const layout of [BLOCK, FLEX])
  t.test(`${layout.kind}: a busy server is waited for`, async (t) => {
    const { sandbox, mount, saves, writtenToMds } = await useCluster(t, layout);
    for (const name of ['the first file', 'a later one']) {
      await sandbox.inject('mds', { ...TRY_LATER, times: 9 });
      t.ok(await saves(name), name);
    }
    await copyFile(mount.path('a later one'), mount.path('copy'));
    t.equal(await sandbox.sha256('copy'), sha256(data));
    t.equal(await writtenToMds(), 0);

    await sandbox.inject('mds', { operation: 'layoutGet', status: 'NOSPC', times: Infinity });
    await t.rejects(saves('full'), { code: 'ENOSPC' }, 'a full one is not');
  });

t.test('a data server that fails is not replaced by a separate copy', async (t) => {
  const { sandbox, mount, saves, reads, writtenToMds } = await useCluster(t, FLEX);
  await sandbox.inject('ds0', { operation: 'write', status: 'IO', times: 2 });
  t.ok(await saves('first'), 'before anything is known of the MDS');

  await sandbox.kill('ds0');
  const done = Promise.all([saves('during'), reads('given', data)]);
  await eventually('the finding', () => /does not hold the data/.test(mount.log()));
  await sandbox.restart('ds0');
  t.same(await done, [true, true], 'an outage is waited out');

  await sandbox.inject('ds0', { operation: 'write', status: 'IO', times: Infinity });
  await t.rejects(saves('broken'), { code: 'EIO' }, 'a lasting error reaches the writer');
  t.equal(await writtenToMds(), 0);
});

t.test('a slip of the MDS does not send the first file to its separate copy', async (t) => {
  const sandbox = await useSandbox(t, { habits: ['mdsHoldsNoData'], layouts: [FLEX] });
  for (const operation of ['layoutGet', 'getDeviceInfo']) {
    const mount = await useExport(t, sandbox.source, sandbox.mountOptions);
    await sandbox.inject('mds', { operation, status: 'SERVERFAULT' });
    await mount.writeFile(operation, small);
    t.equal(await sandbox.sha256(operation), sha256(small), operation);
  }
});

for (const habits of [['mdsHoldsNoData'], []])
  t.test(`a mount's first copy or search for holes goes to an MDS only if it has the data: ${habits}`, async (t) => {
    const sandbox = await useSandbox(t, { habits, layouts: [FLEX] });
    await sandbox.writeFile('source', small);
    for (const operation of ['copy', 'seek']) {
      const { fileSystem, open, create } = await useExport(t, sandbox.source, sandbox.mountOptions);
      const [{ handle: from }, { handle: to }] = [await open('source'), await create(operation)];
      const range = { from, fromOffset: 0, to, toOffset: 0, length: small.length };
      await outcome(operation === 'copy' ? fileSystem.copyRange(range) : fileSystem.seek(from, 0, 'hole'));
      t.equal((await sandbox.counters()).mds.operations[operation] ?? 0, 1 - habits.length, operation);
    }
  });

t.test("the byte that drops a program's privileges does not hide a separate copy", async (t) => {
  const { sandbox, mount, saves } = await useCluster(t, FLEX);
  await writeFile(mount.path('program'), small, { mode: 0o755 });
  await sandbox.kill('ds0');
  const saved = saves('during');
  await Promise.race([saved, eventually('the finding', () => /does not hold the data/.test(mount.log()))]);
  await sandbox.restart('ds0');
  t.ok(await saved);
});

t.test('an MDS that has the data stands in, though the file that was sampled has been zeroed', async (t) => {
  const { sandbox, mount, saves, writtenToMds } = await useCluster(t, FLEX, { habits: [] });
  t.ok(await saves('zeroed'));
  await eventually('the close', async () => (await mount.status()).state.opens === 0);
  await sandbox.writeFile('zeroed', Buffer.alloc(data.length));
  await sandbox.kill('ds0');
  t.ok(await saves('file'));
  t.equal(await writtenToMds(), data.length);
});

t.test('an MDS that has the data stands in, though this mount has zeroed its own sample', async (t) => {
  const sandbox = await useSandbox(t, { layouts: [FLEX] });
  const file = await (await useExport(t, sandbox.source, sandbox.mountOptions)).create('file');
  const zeros = Buffer.alloc(small.length);
  for (const bytes of [small, zeros]) await file.write(bytes).then(file.sync);
  await sandbox.kill('ds0');
  await file.write(small).then(file.sync);
  t.equal((await sandbox.counters()).mds.written, small.length);
});

for (const layout of [BLOCK, FLEX])
  t.test(`${layout.kind}: an executable or set-id file can be written`, async (t) => {
    const { sandbox, mount, saves } = await useCluster(t, layout);
    for (const mode of [0o755, 0o4755]) {
      await writeFile(mount.path(`${mode}`), '', { mode });
      t.ok(await saves(`${mode}`));
      const kept = process.getuid() === 0 ? mode : 0o755;
      t.equal((await stat(mount.path(`${mode}`))).mode & 0o7777, kept);
    }
    t.same(await sandbox.violations(), []);
  });

t.test("where the MDS refuses WRITE, a user's write takes the set-id bits, or fails", async (t) => {
  const sandbox = await useSandbox(t, { habits: ['mdsHoldsNoData'], layouts: [BLOCK] });
  const { fileSystem } = await useExport(t, sandbox.source, sandbox.mountOptions);
  const user = pathCalls(fileSystem, { uid: 1000, gid: 1000, groups: [] });
  const overwrite = async (name, uid, mode) => {
    await sandbox.writeFile(name, 'old');
    await sandbox.setOwnership(name, { uid, gid: uid, mode });
    const file = await user.open(name, constants.O_WRONLY);
    const result = await outcome(file.write('new').finally(file.close));
    return [result, `${await sandbox.readFile(name)}`, (await sandbox.stat(name)).mode & 0o7777];
  };
  t.same(await overwrite('own', 1000, 0o6755), ['ok', 'new', 0o755]);
  t.same(await overwrite('shared program', 2000, 0o777), ['ok', 'new', 0o777]);
  t.same(await overwrite('shared and set-id', 2000, 0o4777), ['EPERM', 'old', 0o4777]);
});

t.test('the MDS sees the first write to an executable file, unless the file is new', async (t) => {
  const { sandbox, mount, writtenToMds } = await useCluster(t, FLEX, { habits: [] });
  const writeTwice = async (name, flags, mode) => {
    await sandbox.resetCounters();
    const file = await open(mount.path(name), flags, mode);
    await file.write(data);
    await file.write(data);
    await file.close();
    return writtenToMds();
  };
  t.equal(await writeTwice('program', 'wx', 0o755), 0);
  t.equal(await writeTwice('program', 'r+'), 1);
  t.equal(await writeTwice('program', 'w'), 1);
  t.equal(await writeTwice('text', 'w', 0o644), 0);
});

for (const [layout, habits, verdict, finding] of [
  [FLEX, [], 'ok', /reads the same/],
  [FLEX, ['mdsHoldsNoData'], 'warning', /different bytes/],
  [BLOCK, ['mdsHoldsNoData'], 'warning', /does not serve .*INVAL/],
])
  t.test(`doctor finds that ${finding}`, async (t) => {
    const sandbox = await useSandbox(t, { habits, layouts: [layout] });
    await sandbox.writeFile('file', data);
    const { stdout } = await pnfsMount([
      'doctor',
      sandbox.source,
      '-o',
      sandbox.mountOptions.join(),
      '--file',
      'file',
      '--json',
    ]);
    const { direct, checks } = JSON.parse(stdout);
    t.equal(direct, 'yes');
    t.match(checks.at(-1), { name: 'mds', outcome: verdict, finding });
  });
