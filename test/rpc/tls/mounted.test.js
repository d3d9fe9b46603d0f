/** Mounts over TLS, against the sandbox. */
import { copyFileSync, writeFileSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import t from 'tap';
import { diagnose } from '../../../dist/mount/diagnosis.js';
import { parseOptions } from '../../../dist/mount/options/parse.js';
import { parseSource } from '../../../dist/mount/source.js';
import { useCertificates } from '../../support/certificates.js';
import { MiB } from '../../support/data-checks.js';
import { pnfsMount, useMount, useMountPoint } from '../../support/mount.js';
import { useApplication } from '../../support/posix/application.js';
import { eventually } from '../../support/process.js';
import { seeded } from '../../support/random.js';
import { useSandbox } from '../../support/sandbox.js';
import { useTappedRelay } from '../../support/tapped-relay.js';

const issue = useCertificates(t);
const [ca, stranger] = [await issue('ca'), await issue('stranger')];
const server = await issue('server', { by: ca, names: 'IP:127.0.0.1' });
const client = await issue('client', { by: ca });
const demanding = { ...server, ca: ca.cert, requestCert: true };

const TLS = `xprtsec=tls,cafile=${ca.certFile}`;
const mutual = ({ certFile, keyFile }) => `xprtsec=mtls,cafile=${ca.certFile},certfile=${certFile},keyfile=${keyFile}`;
const DATA = seeded(1).bytes(2 * MiB);

const doctor = (sandbox, options, source = sandbox.source) =>
  diagnose(parseSource(source), parseOptions([...sandbox.mountOptions, options]));
const serverCheck = async (...args) => (await doctor(...args)).checks.find(({ name }) => name === 'server');

t.test('which servers are accepted, and what is said of the others', async (t) => {
  const sandbox = await useSandbox(t);
  const named = await issue('named', { by: ca, names: 'DNS:nas.test' });
  const middle = await issue('middle', { by: ca, isAuthority: true });
  const leaf = await issue('leaf', { by: middle, names: 'IP:127.0.0.1' });
  const ours = (name, settings) => issue(name, { by: ca, names: 'IP:127.0.0.1', ...settings });

  for (const [what, config, options, source] of [
    ['an address', server, TLS],
    ['no ALPN', { ...server, ALPNProtocols: undefined }, TLS],
    ['a chain', { ...leaf, cert: leaf.cert + middle.cert }, TLS],
    ['an intermediate authority in cafile', leaf, `xprtsec=tls,cafile=${middle.certFile}`],
    ['tlsname', named, `${TLS},tlsname=NAS.test`],
    ['the name in the source, whatever is dialled', named, `${TLS},addr=127.0.0.1`, 'nas.test:/export'],
    ['a client certificate', demanding, mutual(client)],
  ]) {
    await sandbox.useTls('mds', config);
    t.match(await serverCheck(sandbox, options, source), { outcome: 'ok', finding: /under xprtsec=m?tls/ }, what);
  }

  for (const [config, options, finding, remedy, source] of [
    [undefined, TLS, /does not offer TLS/, /tlshd/],
    [server, 'ro', /in clear text, and offers TLS/, /xprtsec=tls/],
    [server, 'xprtsec=tls', /not signed by a trusted authority/, /cafile=/],
    [server, `xprtsec=tls,cafile=${stranger.certFile}`, /not signed by a trusted authority/, /cafile=/],
    [leaf, TLS, /not signed by a trusted authority/, /intermediate/],
    [await ours('old', { days: -1 }), TLS, /has expired/, /clock/],
    [named, TLS, /is for nas\.test, not for 127\.0\.0\.1/, /tlsname=/],
    [server, `${TLS},addr=127.0.0.1`, /is for 127\.0\.0\.1, not for nas\.test/, /tlsname=/, 'nas.test:/export'],
    [await ours('wild', { names: 'DNS:*.lab.test' }), `${TLS},tlsname=a.lab.test`, /no wildcards/, /tlsname=/],
    [await issue('nas.test', { by: ca }), `${TLS},tlsname=nas.test`, /no subjectAltName/, /issued/],
    [await ours('mail', { extensions: ['extendedKeyUsage=emailProtection'] }), TLS, /not made out/, /serverAuth/],
    [{ ...server, minVersion: 'TLSv1.2', maxVersion: 'TLSv1.2' }, TLS, /does not speak TLS 1\.3/, /1\.3/],
    [{ ...server, ALPNProtocols: ['h2'] }, TLS, /no application protocol/, /server/],
    [demanding, TLS, /demands a client certificate/, /xprtsec=mtls/],
  ]) {
    await sandbox.useTls('mds', config);
    await sandbox.resetCounters();
    t.match(await serverCheck(sandbox, options, source), { outcome: 'failure', finding, remedy }, finding.source);
    t.same((await sandbox.counters()).mds.operations, {}, 'and no call reached the server');
  }

  await sandbox.useTls('mds', server);
  const mounting = [sandbox.source, useMountPoint(t).dir, '-o', `port=${sandbox.port},xprtsec=tls`];
  t.match(
    await pnfsMount(mounting, { env: { NODE_TLS_REJECT_UNAUTHORIZED: '0' } }),
    { code: 32, stderr: /trusted authority/ },
    'a mount fails at once, whatever the environment says',
  );
  t.match(await pnfsMount(mounting, { env: { SSL_CERT_FILE: ca.certFile } }), { code: 0 }, "the system's authorities");
});

t.test('one mount, through trouble', async (t) => {
  const sandbox = await useSandbox(t);
  await sandbox.useTls('mds', demanding);
  const tap = await useTappedRelay(t, sandbox);
  const home = t.testdir();
  const files = { certFile: join(home, 'me.pem'), keyFile: join(home, 'me.key') };
  const install = (identity) => Object.keys(files).map((name) => copyFileSync(identity[name], files[name]));
  install(client);
  const mount = await useMount(t, sandbox.source, [`port=${tap.port}`, mutual(files)]);
  const logged = (text) => eventually(text, () => mount.log().includes(text));

  await t.test('status tells the protection', async (t) => {
    t.has((await mount.status()).protection, { transport: 'mtls', flavor: 'sys' });
    t.match((await pnfsMount(['status', mount.dir])).stdout, /^Security +xprtsec=mtls, sec=sys$/m);
  });

  await t.test('a changed byte is refused, and the read is made again', async (t) => {
    await sandbox.writeFile('spoilt', DATA);
    await sandbox.resetCounters();
    tap.spoilAfter(MiB + 5000);
    t.ok((await readFile(mount.path('spoilt'))).equals(DATA));
    t.ok((await sandbox.counters()).mds.connections > 0, 'on a new connection');
  });

  await t.test('a server that comes back without TLS is waited for, and gets nothing', async (t) => {
    const app = await useApplication(t, mount.dir);
    t.teardown(() => sandbox.useTls('mds', demanding));
    const fd = await app.create('kept');
    await sandbox.useTls('mds');
    await sandbox.resetConnections();
    await sandbox.resetCounters();
    const saved = app.write(fd, DATA).then(() => app.close(fd));
    await logged('it does not offer TLS');
    t.same((await sandbox.counters()).mds.operations, {});
    await sandbox.useTls('mds', demanding);
    await saved;
    t.ok((await sandbox.readFile('kept')).equals(DATA));
  });

  await t.test('a renewed certificate is shown on the next connection', async (t) => {
    writeFileSync(files.keyFile, stranger.key);
    await sandbox.resetConnections();
    await writeFile(mount.path('half-way'), 'a');
    t.match(mount.log(), /does not belong.*going on with the certificates read earlier/);

    install(await issue('renewed', { by: stranger }));
    await sandbox.useTls('mds', { ...demanding, ca: stranger.cert });
    await sandbox.resetConnections();
    await writeFile(mount.path('renewed'), 'b');
    t.equal(String(await sandbox.readFile('renewed')), 'b');
  });

  await t.test('neither data nor names were in clear', async (t) => {
    const captured = tap.captured();
    t.ok(captured.length > 2 * DATA.length && captured.includes('STARTTLS'), 'the tap saw it all');
    for (const secret of [DATA.subarray(0, 16), DATA.subarray(-16), 'renewed']) t.notOk(captured.includes(secret));
  });
});

t.test('a call that times out is sent again under TLS', async (t) => {
  const sandbox = await useSandbox(t);
  await sandbox.useTls('mds', server);
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, TLS, 'timeo=10,retrans=20']);
  await sandbox.inject('mds', { operation: 'write', reply: 'drop' });
  await writeFile(mount.path('a'), DATA);
  t.ok((await sandbox.readFile('a')).equals(DATA));
});

const besidesProbes = ({ operations }) => Object.keys(operations).filter((name) => name !== 'null');

/** Writes a file, and gives what then holds. */
async function writeOnce(t, sandbox, options) {
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, 'smallfile=0', options]);
  await sandbox.resetCounters();
  await writeFile(mount.path('a'), DATA);
  t.ok((await sandbox.readFile('a')).equals(DATA), 'the data is there');
  return { mount, status: await mount.status(), counters: await sandbox.counters() };
}

for (const kind of ['files', 'flexfiles']) {
  t.test(`the data servers of ${kind} layouts`, async (t) => {
    const sandbox = await useSandbox(t, { layouts: [{ kind, stripes: 1 }] });
    await sandbox.useTls('mds', server);

    const clear = await writeOnce(t, sandbox, TLS);
    t.same(besidesProbes(clear.counters.ds0), [], 'one without TLS gets nothing');
    t.match(Object.keys(clear.status.fallbacks).join(), /does not offer TLS/);
    await clear.mount.unmount();

    const trusted = await writeOnce(t, sandbox, `${TLS},allow_clear_layouts`);
    t.equal(trusted.counters.mds.written, 0, 'unless the storage network is trusted');
    await trusted.mount.unmount();

    await sandbox.useTls('*', server);
    const { mount, counters } = await writeOnce(t, sandbox, `${TLS},allow_clear_layouts`);
    t.equal(counters.mds.written, 0, 'one with TLS is used');

    const names = Object.keys(sandbox.servers).filter((name) => name !== 'mds');
    await sandbox.useTls(names);
    await sandbox.resetConnections(names);
    await sandbox.resetCounters();
    await writeFile(mount.path('b'), DATA);
    t.same(besidesProbes((await sandbox.counters()).ds0), [], 'and never again without it');
    t.ok((await sandbox.readFile('b')).equals(DATA));
  });
}

t.test('a layout type that cannot be protected', async (t) => {
  const sandbox = await useSandbox(t, { layouts: [{ kind: 'block' }] });
  await sandbox.useTls('mds', server);
  const reason = 'block layouts would go round xprtsec=tls';

  const { mount, status, counters } = await writeOnce(t, sandbox, TLS);
  t.match(counters.mds, { written: DATA.length, operations: { layoutGet: undefined } }, 'is not even asked for');
  t.same([status.layouts.barred, Object.keys(status.fallbacks)], [{ block: reason }, [reason]]);
  t.match((await pnfsMount(['status', mount.dir])).stdout, `not used: ${reason}`);
  const { direct, checks } = await doctor(sandbox, TLS);
  t.equal(direct, 'no');
  t.match(
    checks.find(({ name }) => name === 'layouts'),
    { finding: reason, remedy: /allow_clear_layouts/ },
  );

  const trusted = await writeOnce(t, sandbox, `${TLS},allow_clear_layouts`);
  t.equal(trusted.counters.mds.written, 0, 'but is used if the storage network is trusted');
});
