/** The CSI controller against the sandbox: the specification's error codes, and calls that are cut short. */
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { useSandbox } from '../support/sandbox.js';
import { checkController } from './controller-checks.js';
import { call, decode, placeholder, textMap } from './support.js';

const sandbox = await useSandbox(t, { layouts: [] });
const { ask, create, remove, capability, endpoint, path } = await checkController(
  t,
  sandbox.source,
  sandbox.mountOptions,
);

t.test('identity and capabilities', async (t) => {
  const types = ({ reply }) => reply[1].map((each) => decode(decode(each)[1][0])[1][0]);
  t.strictSame(types(await call(endpoint, '/csi.v1.Identity/GetPluginCapabilities')), [1]);
  t.strictSame(types(await ask('ControllerGetCapabilities')), [1, 13]);
  t.match(await call(endpoint, '/csi.v1.Identity/Probe'), { code: 'OK' });
  t.match(await ask('CreateSnapshot'), { code: 'UNIMPLEMENTED' });
  t.match(await call(endpoint, '/csi.v1.Node/NodePublishVolume'), { code: 'UNIMPLEMENTED' });
});

t.test('bad requests make nothing', async (t) => {
  const before = readdirSync(path());
  const bad = [
    [{}, { 1: '' }, /name/],
    [{}, { 3: undefined }, /volume_capabilities/],
    [{}, { 3: { 1: {}, 3: { 1: 1 } } }, /block/],
    [{}, { 6: { 1: { 1: 'snapshot' } } }, /snapshot/],
    [{}, { 8: textMap({ iops: '1' }) }, /mutable/],
    [{ source: '' }, {}, /"server" and "share"/],
    [{ share: `${sandbox.exportPath}/tenant` }, {}, /another in "server" or "share"/],
    [{ subdri: 'a' }, {}, /unknown key/],
    [{ subDir: '../a' }, {}, /within its share/],
    [{ subDir: '.pnfs-mount-volumes/a' }, {}, /own/],
    [{ subDir: placeholder('pvc.metadata.name') }, {}, /extra-create-metadata/],
    [{ subDir: placeholder('pvc.name') }, {}, /unknown placeholder/],
    [{ subDir: 'a/'.repeat(400) }, {}, /too long/],
    [{ onDelete: 'keep' }, {}, /retain/],
    [{ mountOptions: 'nconect=2' }, {}, /nconnect/],
  ];
  for (const [parameters, fields, details] of bad) {
    t.match(await create('bad', parameters, fields), { code: 'INVALID_ARGUMENT', details });
  }
  t.match(await create('bad', {}, { 2: { 1: 2, 2: 1 } }), { code: 'OUT_OF_RANGE' });
  t.match(await create('bad', { source: `${sandbox.source}/absent` }), { code: 'NOT_FOUND' });
  t.match(await remove({ id: '' }), { code: 'INVALID_ARGUMENT' });
  t.strictSame(readdirSync(path()), before);
});

t.test('a name is text, and never a path', async (t) => {
  const volume = await create('../a name/#');
  t.match(volume.context.subDir, /^volume-[0-9a-f]+$/);
  t.match(await remove(volume), { code: 'OK' });
});

t.test('validation', async (t) => {
  const { id } = await create('valid');
  const validate = (fields) => ask('ValidateVolumeCapabilities', { 1: id, 3: capability, ...fields });
  t.equal(decode((await validate()).reply[1][0])[2].length, 1);
  t.strictSame(
    Object.keys((await validate({ 3: { 1: {}, 3: { 1: 1 } } })).reply),
    ['2'],
    'a block volume gets a message',
  );
  t.match(await validate({ 3: undefined }), { code: 'INVALID_ARGUMENT' });
  t.match(await validate({ 1: 'unknown' }), { code: 'NOT_FOUND' });
  await remove({ id });
  t.match(await validate(), { code: 'NOT_FOUND' });
});

t.test('a deletion that failed halfway is finished, and spares the next volume of its name', async (t) => {
  const old = await create('old', { subDir: 'reused' });
  mkdirSync(path('reused/a'));
  for (const name of ['a/1', 'a/2', '3']) writeFileSync(path('reused', name), '');
  await sandbox.inject('mds', { operation: 'remove', status: 'IO', after: 1 });
  t.match(await remove(old), { code: 'INTERNAL', details: /NFS4ERR_IO/ });

  t.match(await create('new', { subDir: 'reused' }), { code: 'OK' });
  t.strictSame(readdirSync(path('reused')), []);
  t.match(await remove(old), { code: 'OK' });
  t.ok(existsSync(path('reused')));
  t.strictSame(
    readdirSync(path()).filter((name) => name.includes('deleting')),
    [],
  );
});

t.test('a creation that failed at any step is finished, and its volume can be deleted', async (t) => {
  const before = readdirSync(path());
  for (const step of [{ operation: 'create' }, { operation: 'create', after: 1 }, { operation: 'rename' }]) {
    await sandbox.inject('mds', { ...step, status: 'NOSPC' });
    t.match(await create('unlucky'), { code: 'RESOURCE_EXHAUSTED' });
    const volume = await create('unlucky');
    writeFileSync(path('unlucky/file'), '');
    t.match(await remove(volume), { code: 'OK' });
    t.strictSame(readdirSync(path()), before);
  }
});

t.test('with the server gone, the caller is told to try again', async (t) => {
  const volume = await create('late');
  await sandbox.kill('mds');
  t.teardown(() => sandbox.restart());
  t.match(await remove(volume), { code: 'UNAVAILABLE' });
  t.match(await create('later'), { code: 'UNAVAILABLE' });
});
