/** What lies beyond a referral survives a handover, and a server that is away in the pause holds up only its own. */
import t from 'tap';
import { useCertificates } from '../support/certificates.js';
import { pnfsMount, useMount } from '../support/mount.js';
import { O_DIRECTORY, O_EXCL, O_RDWR, useApplication } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const env = { NODE_OPTIONS: `--import ${new URL('crash-points.js', import.meta.url)}` };
const on = ({ host, port }, path = '/export') => [{ server: `${host}.${port >> 8}.${port & 255}`, path }];
const textOn = async (sandbox, path) => String(await sandbox.readFile(path));
t.jobs = 3;

/** `far` is beyond a junction of `near`. */
async function useTwo(t, options = [], farConfig = {}) {
  const [near, far] = await Promise.all([useSandbox(t, {}), useSandbox(t, farConfig)]);
  await near.refer('far', on(far));
  const mount = await useMount(t, near.source, [near.mountOptions, 'smallfile=0', options].flat(), { env });
  return { near, far, mount, app: await useApplication(t, mount.dir) };
}

async function leaveUnsafe(app, path, text) {
  const fd = await app.create(path);
  await app.lock(fd, 'write');
  await app.write(fd, text);
  return fd;
}

t.test('files, directories, locks and unsafe writes, through nested referrals', async (t) => {
  const { near, far, mount, app } = await useTwo(t, [], { layouts: [{ kind: 'files' }] });
  const farther = await useSandbox(t, {});
  await near.makeDirectory('real');
  await far.makeDirectory('sub');
  await Promise.all([far.refer('farther', on(farther)), far.refer('back', on(near, '/export/real'))]);
  await near.refer('twin', on(far));

  const homes = [
    ['far/sub/a', far, 'sub/a'],
    ['far/farther/b', farther, 'b'],
    ['far/back/c', near, 'real/c'],
    ['twin/d', far, 'd'],
  ];
  const fds = [];
  for (const [path] of homes) fds.push(await leaveUnsafe(app, path, path));
  const numbers = () => Promise.all(homes.map(async ([path]) => (await app.stat(path)).ino));
  const before = await Promise.all(fds.map(async (fd) => (await app.fstat(fd)).ino));
  const listing = await app.open('far/sub', O_DIRECTORY);
  const worker = await useApplication(t, mount.path('far/farther'));
  for (const fd of fds) await app.write(fd, ' unsafe');

  await mount.crash();
  t.ok(mount.logLines().some(({ unsafeBytes }) => unsafeBytes > 0));
  t.match(await pnfsMount(['restart', mount.dir], { env }), { code: 0 });
  t.strictSame(await numbers(), before, 'inode numbers stay');
  t.match((await app.readEntries(listing)).map(({ name }) => name).join(), /\ba\b/);
  await app.close(listing);

  await worker.close(await worker.create('new@unheard', 0o644, O_EXCL));
  await worker.rename('new@unheard', 'moved');
  t.match(await mount.status(), { handovers: 4, referrals: { servers: [{ layouts: { offered: ['files'] } }, {}] } });
  t.strictSame((await worker.list()).sort(), ['b', 'moved'], 'a change in a working directory happens once');

  const rival = await useApplication(t, (await useMount(t, farther.source, farther.mountOptions)).dir);
  const theirs = await rival.open('b', O_RDWR);
  await t.rejects(rival.lock(theirs, 'write'), { code: 'EAGAIN' });
  for (const [index, [path, server, there]] of homes.entries()) {
    t.equal((await server.locks(there)).length, 1, `${path} is locked`);
    await app.write(fds[index], ' and more');
    await app.close(fds[index]);
    t.equal(await textOn(server, there), `${path} unsafe and more`);
  }
  await rival.lock(theirs, 'write');
  t.equal((await far.counters()).mds.written, 0, 'by its own layouts');

  await Promise.all([app.kill(), worker.kill()]);
  await mount.unmount();
  for (const server of [near, far]) t.match(await server.state(), { clients: 0 });
  for (const server of [near, far, farther]) t.strictSame(await server.violations(), []);
});

t.test('under TLS, each server is known by its own name again', async (t) => {
  const issue = useCertificates(t);
  const [ca, near, far] = await Promise.all([issue('ca'), useSandbox(t, {}), useSandbox(t, {})]);
  await near.useTls('mds', await issue('near', { by: ca, names: 'DNS:near.test' }));
  await far.useTls('mds', await issue('far', { by: ca, names: 'IP:127.0.0.1' }));
  await near.refer('far', on(far));
  const mount = await useMount(t, near.source, [
    near.mountOptions,
    `xprtsec=tls,cafile=${ca.certFile},tlsname=near.test`,
  ]);
  const app = await useApplication(t, mount.dir);
  const fd = await leaveUnsafe(app, 'far/file', 'unsafe');
  await mount.crash();
  await app.fsync(fd);
  t.strictSame([await textOn(far, 'file'), (await far.locks('file')).length], ['unsafe', 1]);
  t.match((await mount.status()).referrals.servers, [{ protection: { transport: 'tls' } }]);
});

t.test('a referred server that is away', async (t) => {
  const { near, far, mount, app } = await useTwo(t, 'stoptimeo=1');
  const [waiter, doomed] = await Promise.all([1, 2].map(() => useApplication(t, mount.path('far'))));
  await app.mkdir('far/sub');
  const fd = await leaveUnsafe(app, 'far/sub/file', '');
  await far.freeze('mds');
  await app.write(fd, 'unsafe');
  const made = waiter.mkdir('made');
  await waiter.isBlocked();
  await mount.crash();
  await mount.crash();

  await app.writeFile('here', 'works');
  t.equal(await textOn(near, 'here'), 'works', 'holds up nothing else');
  t.match(await mount.status(), {
    memory: { unsavedBytes: 6 },
    referrals: { servers: [{ connected: false, unsavedBytes: 6 }] },
  });
  doomed.statfs('.').catch(() => {});
  await doomed.isBlocked();
  await doomed.kill();

  await far.thaw('mds');
  await made;
  await app.fsync(fd);
  t.equal(await textOn(far, 'sub/file'), 'unsafe', 'and gets its writes, after two deaths');
  t.equal((await far.locks('sub/file')).length, 1);

  await far.freeze('mds');
  await app.write(fd, 'lost');
  await mount.crash();
  process.kill(mount.currentPid(), 'SIGTERM');
  await mount.hasEnded();
  t.match(mount.log(), `written to: sub/file (on ${far.host}:${far.port})`, 'or else they are named');
  await far.thaw('mds');
});

t.test('a mounted server that is away, on a soft mount', async (t) => {
  const { near, far, mount, app } = await useTwo(t, 'soft,timeo=10,retrans=1');
  const [beyond, doomed] = await Promise.all(['far', ''].map((name) => useApplication(t, mount.path(name))));
  const [kept, closed] = [await leaveUnsafe(app, 'kept', 'unsafe'), await leaveUnsafe(app, 'closed', 'too')];
  const shared = await app.call('dup', closed);
  await near.freeze('mds');
  const taken = doomed.statfs('.').catch((error) => error.code);
  await doomed.isBlocked();
  process.kill(mount.currentPid(), 'SIGKILL');
  await doomed.kill();
  t.not(await taken, 'EIO', 'a call that the dead daemon had taken can be killed');

  await beyond.writeFile('there', 'works');
  t.equal(await textOn(far, 'there'), 'works');
  await Promise.all([
    t.rejects(beyond.mkdir('../never'), { code: 'EIO' }),
    t.rejects(app.close(closed), { code: 'EIO' }),
  ]);
  await near.thaw('mds');
  await eventually('the server to be taken up', () => mount.log().includes('took the mount up'));
  await app.fsync(kept);
  t.strictSame([await textOn(near, 'kept'), await textOn(near, 'closed')], ['unsafe', 'too'], 'no write is lost');
  t.strictSame([(await near.locks('kept')).length, (await near.locks('closed')).length], [1, 0]);
  t.notOk(await near.stat('never'), 'and a call that has failed is not made later');
  await app.close(shared);
});
