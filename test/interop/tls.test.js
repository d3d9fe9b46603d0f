/** RPC over TLS, against Ganesha behind HAProxy. */
import { writeFileSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import t from 'tap';
import { useCertificates } from '../support/certificates.js';
import { checkData, MiB, sha256, sha256OnLab, writeSeededFile } from '../support/data-checks.js';
import { useLab } from '../support/lab.js';
import { pnfsMount, useMount } from '../support/mount.js';
import { useMountNamespace } from '../support/namespace.js';
import { seeded } from '../support/random.js';
import { useTappedRelay } from '../support/tapped-relay.js';

const tls = (lab) => `xprtsec=tls,cafile=${lab.TLS_CA}`;
const mtls = (lab, certFile = lab.TLS_CERT, keyFile = lab.TLS_KEY) =>
  `xprtsec=mtls,cafile=${lab.TLS_CA},certfile=${certFile},keyfile=${keyFile}`;

const dataChecks = (t, lab, options) =>
  checkData(t, { mount: () => useMount(t, lab.source, options), sha256OnServer: sha256OnLab(lab), path: 'mds' });

const doctorSays = async (t, lab, options, stdout) =>
  t.match(await pnfsMount(['doctor', lab.source, '-o', options]), { code: 32, stdout }, stdout.source);

t.test('TLS, with a server that demands ALPN', async (t) => {
  const lab = await useLab(t, 'ganesha-tls', { LAB_REQUIRE_ALPN: '1', LAB_GRACE: '5', LAB_LEASE: '5' });
  await t.test('the data tests', (t) => dataChecks(t, lab, `${tls(lab)},nconnect=2`));

  await t.test('what is said of each mistake', async (t) => {
    await doctorSays(t, lab, 'ro', /offers TLS\.\s+Mount with xprtsec=tls/);
    await doctorSays(t, lab, 'xprtsec=tls', /not signed by a trusted authority/);
    await doctorSays(
      t,
      lab,
      `${tls(lab)},tlsname=other.lab.test`,
      /is for h28\.lab\.test, .* not for other\.lab\.test/,
    );
  });

  await t.test('on the wire', async (t) => {
    const tap = await useTappedRelay(t, { host: lab.NFS_HOST, port: Number(lab.NFS_PORT) });
    const mount = () => useMount(t, lab.source, `${tls(lab)},addr=127.0.0.1,port=${tap.port}`);
    const data = seeded(5).bytes(4 * MiB);
    await writeFile((await mount()).path('secret-name'), data);
    const reader = await mount();
    const handshakes = () => tap.captured().toString('latin1').split('STARTTLS').length - 1;
    t.equal(handshakes(), 2);
    tap.spoilAfter(MiB + 5000);
    t.equal(sha256(await readFile(reader.path('secret-name'))), sha256(data), 'a changed byte does not get through');
    t.equal(handshakes(), 3, 'but ends its connection');

    const captured = tap.captured();
    const pieces = Array.from({ length: 16 }, (_, index) => data.subarray((index * MiB) / 4).subarray(0, 16));
    t.ok(captured.length > 2 * data.length);
    t.same(
      [...pieces, 'secret-name'].filter((piece) => captured.includes(piece)),
      [],
      'nothing is in clear',
    );
  });

  await t.test('from fstab', async (t) => {
    const { home, dir, logFile, inside } = await useMountNamespace(t);
    const options = `${tls(lab)},tlsname=h28.lab.test,_netdev,retry=0,logfile=${logFile}`;
    writeFileSync(join(home, 'fstab'), `${lab.source} ${dir} pnfs ${options} 0 0\n`);
    t.match(await inside('mount', ['-a', '-T', join(home, 'fstab')]), { code: 0 });
    t.match(await inside('/sbin/pnfs-mount', ['status', dir]), { stdout: /Security +xprtsec=tls/ });
    t.match(await inside('umount', [dir]), { code: 0 });
  });

  await t.test('a restart in mid-write loses nothing', async (t) => {
    const mount = await useMount(t, lab.source, tls(lab));
    const afterPiece = (written) => written === 4 * MiB && lab.restart();
    const hash = await writeSeededFile(mount.path('across'), 8 * MiB, { afterPiece });
    t.equal(await sha256OnLab(lab)('across'), hash);
  });
});

t.test('mutual TLS', async (t) => {
  const lab = await useLab(t, 'ganesha-tls', { LAB_XPRTSEC: 'mtls' });
  await t.test('the data tests', (t) => dataChecks(t, lab, mtls(lab)));
  await doctorSays(t, lab, tls(lab), /demands a client certificate\.\s+Mount with xprtsec=mtls/);
  const { certFile, keyFile } = await useCertificates(t)('stranger');
  await doctorSays(t, lab, mtls(lab, certFile, keyFile), /does not trust the authority that signed the client/);
});
