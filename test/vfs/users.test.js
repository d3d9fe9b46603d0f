import t from 'tap';
import { IdMap, NOBODY } from '../../dist/vfs/inodes/id-map.js';
import { outcome, useFileSystem } from '../support/file-system.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, {});
const OWNER = { uid: 10, gid: 10 };
const MEMBER = { uid: 11, gid: 11, groups: [3, 10] };
const STRANGER = { uid: 11, gid: 11 };

t.test('what one user has cached is no use to another', async (t) => {
  await sandbox.makeDirectory('private', { ...OWNER, mode: 0o750 });
  await sandbox.writeFile('private/file', 'secret', { ...OWNER, mode: 0o644 });
  await sandbox.writeFile('guarded', 'secret', { ...OWNER, mode: 0o640 });
  const mount = await useFileSystem(t, sandbox, { allowOther: true });
  const attempts = (user) => {
    const { list, lookup, readFile } = mount.as(user);
    return Promise.all(
      [list('private'), lookup('private/file'), lookup('private/none'), readFile('guarded')].map(outcome),
    );
  };
  for (let round = 0; round < 2; round++) {
    t.same(await attempts(OWNER), ['ok', 'ok', 'ENOENT', 'ok']);
    t.same(await attempts(MEMBER), ['ok', 'ok', 'ENOENT', 'ok']);
    t.same(await attempts(STRANGER), Array(4).fill('EACCES'));
  }
  t.equal((await mount.lookup('private/file')).nameValidMs, 0, 'the kernel may keep no name');
  await mount.as(OWNER).change('private', { mode: 0o700 });
  t.same((await attempts(MEMBER)).slice(0, 3), Array(3).fill('EACCES'), 'chmod takes effect at once');
});

t.test('the kernel may keep names for several users once it checks their modes', async (t) => {
  await sandbox.writeFile('shared', '');
  const mount = await useFileSystem(t, sandbox, { allowOther: true, kernelChecksModes: true });
  t.ok((await mount.lookup('shared')).nameValidMs > 0);
});

t.test('one who may read a directory but not search it gets names and nothing else', async (t) => {
  await sandbox.makeDirectory('names', { ...OWNER, mode: 0o744 });
  await sandbox.writeFile('names/file', '');
  const mount = await useFileSystem(t, sandbox, { allowOther: true });
  t.ok((await mount.as(OWNER).entries('names'))[0].claim());
  const [entry] = await mount.as(STRANGER).entries('names');
  t.same([entry.name.toString(), entry.claim()], ['file', undefined]);
});

t.test('owners travel as names where the server wants them to', async (t) => {
  await sandbox.configure({ domain: 'example.org', uidByName: { root: 0, 'no-such-user': 55 } });
  await sandbox.writeFile('known', '', { uid: 0, gid: 0 });
  await sandbox.writeFile('unknown', '', { uid: 55, gid: 55 });
  const mount = await useFileSystem(t, sandbox, { domain: 'Example.ORG' });
  await mount.list();
  t.match(await mount.stat('known'), { uid: 0, gid: 0 });
  t.match(await mount.stat('unknown'), { uid: NOBODY, gid: NOBODY });
  await mount.change('unknown', { uid: 0, gid: 0 });
  t.match(await sandbox.stat('unknown'), { uid: 0, gid: 0 });
  t.match(await (await useFileSystem(t, sandbox, { domain: 'elsewhere.org' })).stat('known'), { uid: NOBODY });
});

t.test('an owner that is not understood is nobody, never root', async (t) => {
  const ids = new IdMap('example.org');
  const odd = [
    '',
    'root',
    '0@example.org',
    '@example.org',
    '-s@example.org',
    'root\0@example.org',
    'root@other',
    '4294967296',
    '4294967295',
    '-0',
    '0x0',
    ' 0',
    undefined,
  ];
  for (const owner of odd) {
    await ids.learn({ owner, group: owner });
    t.same(ids.idsOf({ owner, group: owner }), { uid: NOBODY, gid: NOBODY }, JSON.stringify(owner));
  }
  t.same(ids.idsOf({ owner: '0', group: '4294967294' }), { uid: 0, gid: 4294967294 });
});
