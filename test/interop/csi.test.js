/** The CSI plugin in a container, its mounter outside, and this test as kubelet. */
import { readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { open, readFile, statfs, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import t from 'tap';
import { AWKWARD, CONTAINER, call, decode, initOf, textMap, useService, within } from '../deploy/support.js';
import { BIN, daemonsOf, killMount } from '../support/mount.js';
import { useMountNamespace } from '../support/namespace.js';
import { eventually, run } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const Mode = { singleNodeWriter: 1, multiNodeReader: 3, multiNodeWriter: 5 };
const OK = { code: 'OK' };

const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles' }], graceSeconds: 1 });
await sandbox.makeDirectory(AWKWARD);
await sandbox.writeFile(`${AWKWARD}/hello`, 'from the server');
const source = `${sandbox.source}/${AWKWARD}`;

const node = await useMountNamespace(t);
await node.inside('mount', ['-t', 'tmpfs', '--make-shared', 'pods', node.dir]);
const target = (name) => join(node.dir, name);
const seen = (name, file = '') => `/proc/${node.pid}/root${join(target(name), file)}`;
const hello = (name) => readFile(seen(name, 'hello'), 'utf8');
const targets = () => readdirSync(seen('')).sort();

const [endpoint, mounterEndpoint] = ['csi', 'mounter'].map((name) => `unix://${join(node.home, name)}.sock`);
const env = { PNFS_MOUNT_RUNTIME_DIR: join(node.home, 'run'), CSI_ENDPOINT: endpoint };

async function start(where, ...args) {
  const service = useService(t, [...within(node.pid), ...where, process.execPath, BIN, ...args], env);
  await service.logged('serving CSI');
  return service;
}
const startPlugin = () => start(CONTAINER, 'csi', '--node-id', 'node-7', '--mounter', mounterEndpoint);
const startMounter = (where = []) => start(where, 'csi-mounter', '--endpoint', mounterEndpoint);

const identity = (method) => call(endpoint, `/csi.v1.Identity/${method}`);
const ask = (method, request) => call(endpoint, `/csi.v1.Node/${method}`, request);
const unpublish = (name, id = 'volume') => ask('NodeUnpublishVolume', { 1: id, 2: target(name) });
const stats = (name, id = 'volume') => ask('NodeGetVolumeStats', { 1: id, 2: target(name) });

/** The message of the volume's condition, if that is abnormal. */
async function ailment(name) {
  const { 1: [abnormal] = [], 2: message } = decode((await stats(name)).reply[2][0]);
  return abnormal ? String(message) : undefined;
}

/** `fields` replaces whole fields of the request. */
function publish(name, { mode = Mode.multiNodeWriter, flags = [], group, context = { source }, ...fields } = {}) {
  const mountFlags = [...sandbox.mountOptions, `logfile=${node.logFile}`, 'stoptimeo=2', ...flags];
  return ask('NodePublishVolume', {
    1: 'volume',
    4: target(name),
    5: { 2: { 2: mountFlags, 3: group }, 3: { 1: mode } },
    8: textMap(context),
    ...fields,
  });
}

let plugin = await startPlugin();
let mounter;

t.test('identity, and a mounter that is missing', async (t) => {
  t.equal(String((await identity('GetPluginInfo')).reply[1]), 'pnfs-mount.csi');
  t.strictSame(decode(decode((await identity('GetPluginCapabilities')).reply[1][0])[1][0]), { 1: [1] });
  t.equal(String((await ask('NodeGetInfo')).reply[1]), 'node-7');
  const capabilities = (await ask('NodeGetCapabilities')).reply[1].map((each) => decode(decode(each)[1][0])[1][0]);
  t.strictSame(capabilities, [2, 5, 4, 6]);
  t.match(await ask('NodeStageVolume'), { code: 'UNIMPLEMENTED' });
  t.match(await identity('Probe'), { code: 'FAILED_PRECONDITION' });
  t.match(await publish('a'), { code: 'UNAVAILABLE', details: /csi-mounter/ });
  t.equal(statSync(join(node.home, 'csi.sock')).mode & 0o777, 0o600);

  mounter = await startMounter();
  t.strictSame(decode((await identity('Probe')).reply[1][0]), { 1: [1] });
});

t.test('bad requests', async (t) => {
  const bad = [
    [{ 1: '' }, /volume_id/],
    [{ 4: '' }, /target_path/],
    [{ 4: 'relative' }, /absolute/],
    [{ 5: undefined }, /volume_capability/],
    [{ 5: { 1: {}, 3: { 1: 1 } } }, /block/],
    [{ 5: { 2: { 1: 'ext4' }, 3: { 1: 1 } } }, /fs_type/],
    [{ mode: 0 }, /access_mode/],
    [{ mode: 99 }, /access_mode/],
    [{ context: {} }, /volume_context/],
    [{ context: { source: '--help' } }, /not an export/],
    [{ context: { source, subdri: 'a' } }, /unknown key "subdri"/],
    [{ context: { source, subdir: 'a/../..' } }, /within its share/],
    [{ context: { source, subdir: 'a', subDir: 'b' } }, /two values/],
    [{ context: { source, mountOptions: 'nconect=2' } }, /nconnect/],
    [{ context: { source, mountPermissions: 'rwx' } }, /octal/],
    [{ group: 'staff' }, /volume_mount_group/],
    [{ 7: { 1: 'keytab', 2: 'not a keytab!' } }, /base64/],
    [{ flags: ['nconect=2'] }, /nconnect/],
  ];
  for (const [change, details] of bad) t.match(await publish('a', change), { code: 'INVALID_ARGUMENT', details });
  t.match(await unpublish('a', ''), { code: 'INVALID_ARGUMENT' });
  t.match(await stats('a', ''), { code: 'INVALID_ARGUMENT' });
  t.match(await stats('a'), { code: 'NOT_FOUND' });
  t.match(await publish('a', { context: { source: `${sandbox.source}/absent` } }), { code: 'NOT_FOUND' });
  t.match(await publish(''), { code: 'ALREADY_EXISTS', details: /tmpfs/ });
  t.match(await unpublish(''), { code: 'FAILED_PRECONDITION', details: /tmpfs/ });
  t.strictSame(targets(), []);
});

t.test("csi-driver-nfs's attributes", async (t) => {
  const share = { server: sandbox.host, share: `${sandbox.exportPath}/tenants` };
  for (const path of ['tenants', 'tenants/ann', 'tenants/bob']) await sandbox.makeDirectory(path);
  await sandbox.writeFile('tenants/ann/hello', 'for Ann');
  t.afterEach(() => unpublish('t'));

  await t.test('subdir and mountOptions, in any letter case', async (t) => {
    const context = { ...share, SUBDIR: '/ann/', mountoptions: 'ro', 'csi.storage.k8s.io/pv/name': 'pv' };
    t.match(await publish('t', { context, flags: ['rw'] }), OK);
    t.strictSame(readdirSync(seen('t')), ['hello']);
    await t.rejects(writeFile(seen('t', 'new'), ''), { code: 'EROFS' });
    t.match(await publish('t', { context: { ...context, SUBDIR: 'bob' }, flags: ['rw'] }), { code: 'ALREADY_EXISTS' });
  });

  await t.test('a symbolic link does not lead a subdir out of its share', async (t) => {
    t.match(await publish('t', { context: share }), OK);
    symlinkSync('..', seen('t', 'up'));
    await unpublish('t');
    for (const subdir of ['up', 'up/tenants']) {
      t.match(await publish('t', { context: { ...share, subdir } }), { code: 'NOT_FOUND' }, subdir);
    }
  });

  await t.test('mountPermissions and fsGroup', async (t) => {
    t.match(await publish('t', { context: { ...share, subdir: 'bob', mountPermissions: '0700' }, group: '2000' }), OK);
    t.match(statSync(seen('t')), { gid: 2000, mode: 0o42770 });
    const asPod = ['--reuid=1234', '--regid=1234', '--clear-groups', 'sh', '-c', 'echo mine >file'];
    await run('setpriv', asPod, { cwd: seen('t') });
    t.equal(String(await sandbox.readFile('tenants/bob/file')), 'mine\n');
  });
});

t.test('publishing is idempotent, and heeds the access mode', async (t) => {
  const racing = await Promise.all([publish(AWKWARD), publish(AWKWARD)]);
  t.strictSame(racing.map(({ code }) => code).sort(), ['ABORTED', 'OK']);
  t.match(await publish(AWKWARD), OK);
  t.equal(daemonsOf(target(AWKWARD)).length, 1);
  t.equal(await hello(AWKWARD), 'from the server');
  t.match(await publish(AWKWARD, { 6: 1 }), { code: 'ALREADY_EXISTS' });
  t.match(await publish(AWKWARD, { 1: 'other' }), { code: 'ALREADY_EXISTS' });
  t.match(await unpublish(AWKWARD, 'other'), { code: 'NOT_FOUND' });
  t.match(await publish('b', { mode: Mode.singleNodeWriter }), { code: 'FAILED_PRECONDITION' });

  const context = { server: sandbox.host, share: `${sandbox.exportPath}/${AWKWARD}` };
  t.match(await publish('b', { context, flags: ['rw'], 6: 1 }), OK);
  await t.rejects(writeFile(seen('b', 'new'), ''), { code: 'EROFS' });

  const [bytes, inodes] = (await stats('b')).reply[1].map(decode);
  const { bsize, blocks, files } = await statfs(seen('b'));
  t.strictSame([bytes[4], bytes[2], inodes[4], inodes[2]], [[1], [bsize * blocks], [2], [files]]);
  t.equal(await ailment('b'), undefined);
  t.match(await stats('b', 'other'), { code: 'NOT_FOUND' });
});

t.test("mounts outlive the plugin's pid namespace, and a mounter on the host", async (t) => {
  process.kill(await initOf(plugin), 'SIGKILL');
  mounter.kill('SIGTERM');
  await Promise.all([plugin.ended, mounter.ended]);
  await writeFile(seen(AWKWARD, 'alone'), 'with no plugin');
  t.equal(await readFile(seen('b', 'alone'), 'utf8'), 'with no plugin');

  // The first release kept no request in its ledger.
  const ledger = join(env.PNFS_MOUNT_RUNTIME_DIR, 'csi');
  for (const path of readdirSync(ledger).map((name) => join(ledger, name))) {
    t.equal(statSync(path).mode & 0o777, 0o600, 'an entry may hold secrets');
    await writeFile(path, JSON.stringify({ ...JSON.parse(readFileSync(path)), request: undefined }));
  }
  [plugin, mounter] = await Promise.all([startPlugin(), startMounter()]);
  t.match(await publish(AWKWARD), OK);
  t.match(await publish(AWKWARD, { mode: Mode.multiNodeReader }), { code: 'ALREADY_EXISTS' });
});

t.test('unpublishing saves open files, and leaves the other target', async (t) => {
  const file = await open(seen(AWKWARD, 'open'), 'w');
  await file.write('still open');
  for (const round of [1, 2]) t.match(await unpublish(AWKWARD), OK, `round ${round}`);
  t.equal(String(await sandbox.readFile(`${AWKWARD}/open`)), 'still open');
  await file.close().catch(() => {});
  t.strictSame(targets(), ['b']);
  t.equal(await hello('b'), 'from the server');
});

t.test('publishing again replaces a mount whose daemon and keeper have died', async (t) => {
  killMount(target('b'));
  await eventually('the mount to die', async () => /not connected/.test(await ailment('b')));
  t.match(await publish('b'), OK);
  t.equal(await hello('b'), 'from the server');
});

t.test('with the server gone, unpublish finishes and the other calls say to try again', async (t) => {
  const file = await open(seen('b', 'at risk'), 'w');
  await sandbox.kill('mds');
  t.teardown(() => sandbox.restart());
  await file.write('never arrives');
  t.match(await ailment('b'), /does not answer/);
  t.match(await unpublish('b'), OK);
  await file.close().catch(() => {});
  t.match(readFileSync(node.logFile, 'utf8'), /written to: \/?at risk/);
  t.match(await publish('b'), { code: 'UNAVAILABLE', details: /cannot reach/ });
  t.strictSame(targets(), []);
});

t.test('a mounter in a container saves the files of its mounts before it ends', async (t) => {
  mounter.kill('SIGTERM');
  await mounter.ended;
  mounter = await startMounter(CONTAINER);
  t.match(await publish('c'), OK);
  const file = await open(seen('c', 'last'), 'w');
  await file.write('saved in time');
  process.kill(await initOf(mounter), 'SIGTERM');
  t.equal(await mounter.ended, 0);
  await file.close().catch(() => {});
  t.equal(String(await sandbox.readFile(`${AWKWARD}/last`)), 'saved in time');
});
