/** Referrals among sandboxes. */
import {
  chmod,
  copyFile,
  link,
  mkdir,
  open,
  readdir,
  readFile,
  realpath,
  rename,
  rmdir,
  stat,
  unlink,
  writeFile,
} from 'node:fs/promises';
import t from 'tap';
import { useCertificates } from '../support/certificates.js';
import { exerciseFile, MiB } from '../support/data-checks.js';
import { isMounted, pnfsMount, spawnPnfsMount, useMount, useMountPoint } from '../support/mount.js';
import { eventually, run } from '../support/process.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

const DATA = seeded(1).bytes(2 * MiB);
const text = (path) => readFile(path, 'utf8');
const here = (path) => ({ server: '', path });
const on = ({ host, port }, path = '/export') => ({ server: `${host}.${port >> 8}.${port & 255}`, path });

const home = await useSandbox(t);
const away = await useSandbox(t, { layouts: [{ kind: 'files' }] });
const dead = await useSandbox(t);
await dead.kill('mds');

await home.makeDirectory('real');
await home.writeFile('real/marker', 'home');
await away.makeDirectory('sub');
await away.writeFile('sub/marker', 'away');
await away.refer('back', [on(home, '/export/real')]);
await away.refer('pong', [on(home, '/export/ping')]);
for (const [name, locations] of Object.entries({
  same: [here('/export/real')],
  away: [on(away)],
  twin: [on(away)],
  second: [here('/missing'), on(dead), on(away, '/export/sub')],
  chain: [on(away, '/export/back')],
  dangling: [here('/missing'), on(away, '/missing')],
  loop: [here('/export/loop')],
  ping: [on(away, '/export/pong')],
}))
  await home.refer(name, locations);

const mountHome = (t, options = [], source = home.source) =>
  useMount(t, source, [home.mountOptions, 'smallfile=0', options].flat());

t.test('one mount of many referrals', async (t) => {
  const { path, dir, status, layout, unmount } = await mountHome(t);
  t.notOk((await status()).referrals, 'nothing is followed until it is used');

  await t.test('where they lead', async (t) => {
    t.equal((await readdir(dir)).length, 9, 'all are listed');
    for (const [name, marker] of Object.entries({
      same: 'home',
      'away/sub': 'away',
      second: 'away',
      chain: 'home',
      'away/back': 'home',
    }))
      t.equal(await text(path(name, 'marker')), marker, name);
    for (const [name, code] of Object.entries({ dangling: 'ENOENT', loop: 'ELOOP', ping: 'ELOOP' }))
      await t.rejects(readdir(path(name)), { code }, name);
    t.match([await home.state(), await away.state()], [{ clients: 1 }, { clients: 1 }], 'one session a server');
  });

  await t.test('the other server gives layouts of its own', async (t) => {
    const expected = await exerciseFile(path('away/data'), { steps: 60 });
    t.ok((await away.readFile('data')).equals(expected));
    t.equal((await away.counters()).mds.written, 0);
    t.equal((await layout('away/data')).layout, 'files');
    const { referrals, bytes } = await status();
    t.match(referrals.servers, [
      { address: `${away.host}:${away.port}`, connected: true, layouts: { offered: ['files'] } },
    ]);
    t.ok(bytes.written.files > 0, 'which the totals count');
    t.match(referrals.failures, { dangling: /missing.*NOENT/, loop: /loop/ });
    t.match((await pnfsMount(['status', dir])).stdout, /REFERRED TO.*\n.* connected +sec=sys +files.*^dangling /ms);
  });

  await t.test('inode numbers differ, though file ids repeat', async (t) => {
    const names = ['', 'real', 'real/marker', 'away', 'away/sub', 'away/sub/marker', 'away/data'];
    const numbers = await Promise.all(names.map(async (name) => (await stat(path(name), { bigint: true })).ino));
    t.equal(new Set(numbers).size, names.length);
  });

  await t.test('names do not cross, and data does', async (t) => {
    await t.rejects(rename(path('away/data'), path('data')), { code: 'EXDEV' });
    await t.rejects(link(path('real/marker'), path('away/linked')), { code: 'EXDEV' });
    await t.rejects(rmdir(path('away')), { code: 'EBUSY' });
    await t.rejects(rename(path('away'), path('elsewhere')), { code: 'EBUSY' });
    await copyFile(path('away/data'), path('copy'));
    t.ok((await home.readFile('copy')).equals(await away.readFile('data')));
    await mkdir(path('away/made'));
    await rename(path('away/data'), path('away/made/data'));
    await link(path('away/made/data'), path('away/linked'));
    t.equal((await away.stat('linked')).links, 2);
  });

  for (const [first, second] of [
    ['away', 'twin'],
    ['real', 'same'],
    ['same', 'real'],
  ]) {
    await t.test(`${first} and ${second} are one directory`, async (t) => {
      await writeFile(path(first, 'shared'), 'old');
      const [writer, reader] = [await open(path(first, 'shared'), 'r+'), await open(path(second, 'shared'))];
      const peek = async () => String((await reader.read(Buffer.alloc(3), 0, 3, 0)).buffer);
      t.equal(await peek(), 'old');
      await writer.write('new', 0);
      t.equal(await peek(), 'new', 'a write shows at once');
      await Promise.all([writer.close(), reader.close()]);

      await chmod(path(first), 0o1777);
      await unlink(path(first, 'shared'));
      await t.rejects(readFile(path(second, 'shared')), { code: 'ENOENT' });

      await mkdir(path(first, 'inside'), { recursive: true });
      const held = await open(path(first, 'inside'));
      await stat(path(second, 'inside'));
      t.equal(await realpath(`/proc/self/fd/${held.fd}`), path(first, 'inside'), 'each keeps its own path');
      await held.close();
    });
  }

  await unmount();
  t.match(
    [await home.state(), await away.state()],
    [{ clients: 0 }, { clients: 0 }],
    'an unmount says goodbye to both',
  );
});

t.test('a referral that changes is followed afresh', async (t) => {
  const { path } = await mountHome(t, 'actimeo=0');
  await home.refer('moving', [here('/export/real')]);
  t.equal(await text(path('moving/marker')), 'home');
  await home.refer('moving', [on(away, '/export/sub')]);
  t.equal(await text(path('moving/marker')), 'away');
  await home.refer('moving');
  t.same(await readdir(path('moving')), []);
  await rmdir(path('moving'));
});

t.test('a server that is down blocks only its own subtree', async (t) => {
  await home.makeDirectory('hall');
  await home.refer('hall/door', [on(dead)]);
  await dead.writeFile('marker', 'back');
  const { path, status } = await mountHome(t, 'actimeo=0');
  const restWorks = async (name) => {
    t.match(await run('ls', ['-l', path('hall')]), /^d.* door$/m, 'its parent can be listed');
    await writeFile(path('hall', name), 'a');
    t.equal(await text(path('away/sub/marker')), 'away');
  };

  let waiting = run('cat', [path('hall/door/marker')]);
  await eventually('the failure', async () => /cannot reach/.test((await status()).referrals?.failures['hall/door']));
  await restWorks('before');
  await dead.restart();
  t.equal(await waiting, 'back', 'one that was never reached is waited for');

  await dead.freeze('mds');
  waiting = run('cat', [path('hall/door/marker')]);
  await restWorks('after');
  await dead.thaw('mds');
  t.equal(await waiting, 'back', 'and so is one that was');

  await dead.kill('mds');
  const soft = await mountHome(t, 'soft');
  await t.rejects(readdir(soft.path('hall/door')), { code: 'EIO' }, 'but not on a soft mount');
});

t.test('unsaved writes on a referred server, at the end of a mount', async (t) => {
  const stopWhileWriting = async (name, options, meanwhile) => {
    const { dir } = useMountPoint(t);
    const daemon = spawnPnfsMount(t, [
      home.source,
      dir,
      '--foreground',
      '-o',
      `port=${home.port},layouts=none,${options}`,
    ]);
    await eventually('the mount', () => isMounted(dir));
    const file = await open(`${dir}/away/${name}`, 'w');
    await away.freeze('mds');
    await file.write(DATA);
    daemon.kill('SIGTERM');
    await eventually('the unmount', () => !isMounted(dir));
    await meanwhile();
    const code = await daemon.ended;
    await file.close().catch(() => {});
    return { code, stderr: daemon.stderr() };
  };
  t.match(await stopWhileWriting('saved', 'hard', () => away.thaw('mds')), { code: 0 });
  t.ok((await away.readFile('saved')).equals(DATA), 'are saved');
  const lost = await stopWhileWriting('lost', 'stoptimeo=1', () => {});
  await away.thaw('mds');
  t.not(lost.code, 0);
  t.match(lost.stderr, `lost (on ${away.host}:${away.port})`, 'or else are named');
});

t.test('as the source', async (t) => {
  const mount = await mountHome(t, [], `${home.source}/away/sub`);
  t.equal(await text(mount.path('marker')), 'away');
  t.equal((await mount.status()).server.address, `${away.host}:${away.port}`);
  t.equal(await text((await mountHome(t, [], `${home.source}/chain`)).path('marker')), 'home');
  await t.rejects(mountHome(t, [], `${home.source}/dangling`), /32:\n.*is a referral.*has no export \/missing/);
  await t.rejects(mountHome(t, [], `${home.source}/ping`), /32:\n.*is a referral.*loop/);
});

t.test('under TLS, a referred server must have it too', async (t) => {
  const issue = useCertificates(t);
  const ca = await issue('ca');
  const named = await issue('named', { by: ca, names: 'DNS:home.test' });
  await home.useTls('mds', named);
  const options = `xprtsec=tls,cafile=${ca.certFile},tlsname=home.test,allow_clear_layouts`;
  const { path, status } = await mountHome(t, options);
  t.equal(await text(path('same/marker')), 'home');

  await away.resetCounters();
  await t.rejects(readdir(path('away')), { code: 'EACCES' });
  await t.rejects(mountHome(t, options, `${home.source}/away`), /does not offer TLS/);
  await away.useTls('mds', named);
  await t.rejects(readdir(path('away')), { code: 'EACCES' }, 'and a certificate of its own');
  t.match((await status()).referrals.failures.away, /is for home\.test, not for 127\.0\.0\.1/);
  t.notOk((await away.counters()).mds.operations.exchangeId);

  await away.useTls('mds', await issue('away', { by: ca, names: 'IP:127.0.0.1' }));
  t.equal(await text(path('away/sub/marker')), 'away');
  t.match((await status()).referrals.servers, [{ protection: { transport: 'tls' } }]);
});
