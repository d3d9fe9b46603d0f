/** The sidecar, CSI and an fstab line under mutual TLS and Kerberos, with their keys given as Kubernetes gives them. */
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { useController } from '../deploy/controller-checks.js';
import { CONTAINER, call, initOf, textMap, useService, within } from '../deploy/support.js';
import { useLab } from '../support/lab.js';
import { BIN } from '../support/mount.js';
import { useMountNamespace } from '../support/namespace.js';

const OK = { code: 'OK' };

/** As in the manifest: a read-only root, a /tmp to write in, and no capabilities. */
const READ_ONLY_ROOT = `mount --bind /tmp /tmp
  mount -o remount,bind,ro /
  exec setpriv --bounding-set=-all --inh-caps=-all --no-new-privs "$@"`;
const confined = (env) => [
  ...['env', ...Object.entries(env).map((pair) => pair.join('='))],
  ...['unshare', '--mount', 'sh', '-ec', READ_ONLY_ROOT, '-'],
];

const secretsIn = (directory) =>
  readdirSync(directory, { recursive: true }).filter((name) => /(keytab|\.crt|\.key)$/.test(name));

/** `files` are the options that name the files with the same keys as `secrets`. */
async function checkDeployments(t, lab, { protection, secrets, files, env = {} }) {
  const node = await useMountNamespace(t);
  await node.inside('mount', ['-t', 'tmpfs', '--make-shared', 'pods', node.dir]);
  const seen = (...names) => `/proc/${node.pid}/root${join(node.dir, ...names)}`;
  const runtime = join(node.home, 'run');
  mkdirSync(runtime, { mode: 0o700 });
  const onNode = { ...env, PNFS_MOUNT_RUNTIME_DIR: runtime };
  const start = (t, where, ...args) =>
    useService(t, [...within(node.pid), ...where, process.execPath, BIN, ...args], onNode);

  await t.test('CSI', async (t) => {
    const endpoint = `unix://${node.home}/csi.sock`;
    const plugin = start(t, [], 'csi', '--endpoint', endpoint);
    const { create, remove, home } = await useController(t, lab.source, [protection], confined(env));
    const given = textMap(secrets);
    t.not((await create('keyless')).code, 'OK', 'nothing is made without the secret');
    const volume = await create('secure', {}, { 5: given });
    t.match(volume, OK);

    await plugin.logged('serving CSI');
    const target = join(node.dir, 'pod');
    const ask = (method, request) => call(endpoint, `/csi.v1.Node/${method}`, { 1: volume.id, ...request });
    const capability = { 2: { 2: [protection, `logfile=${node.logFile}`] }, 3: { 1: 5 } };
    t.match(await ask('NodePublishVolume', { 4: target, 5: capability, 7: given, 8: textMap(volume.context) }), OK);
    writeFileSync(seen('pod', 'file'), 'from the pod');
    const { stdout } = await node.inside('/sbin/pnfs-mount', ['status', target], { env: onNode });
    t.match(stdout, new RegExp(`Security .*${protection}`));
    t.not(secretsIn(runtime).length, 0);
    t.match(await ask('NodeUnpublishVolume', { 2: target }), OK);
    t.equal(await lab.exec('cat secure/file'), 'from the pod');

    t.not((await remove(volume)).code, 'OK', 'nor is anything deleted without it');
    t.match(await remove(volume, { 2: given }), OK);
    t.strictSame([...secretsIn(runtime), ...secretsIn(home)], [], 'no key is left on disk');

    const named = await create('named', { mountOptions: files });
    t.match(await remove(named), OK, 'files that a StorageClass names serve to delete its volumes too');
    t.notMatch(await lab.exec('ls -A'), /keyless|secure|named|deleting/);
  });

  await t.test('an fstab line', async (t) => {
    const [fstab, dir] = [join(node.home, 'fstab'), join(node.dir, 'line')];
    mkdirSync(seen('line'));
    writeFileSync(fstab, `${lab.source} ${dir} pnfs _netdev,${protection},${files},logfile=${node.logFile} 0 0\n`);
    t.match(await node.inside('mount', ['-a', '-T', fstab], { env: onNode }), { code: 0, stderr: /^$/ });
    writeFileSync(seen('line', 'by-fstab'), 'from the host');
    const { stdout } = await node.inside('/sbin/pnfs-mount', ['status', dir], { env: onNode });
    t.match(stdout, new RegExp(`Security .*${protection}`));
    t.match(await node.inside('umount', [dir]), { code: 0 });
    t.equal(await lab.exec('cat by-fstab; rm by-fstab'), 'from the host');
  });

  await t.test('the sidecar', async (t) => {
    const sidecar = start(t, CONTAINER, 'sidecar', lab.source, join(node.dir, 'data'), '-o', `${protection},${files}`);
    await sidecar.logged('mounted');
    writeFileSync(seen('data', 'beside'), 'from the application');
    process.kill(await initOf(sidecar), 'SIGTERM');
    t.equal(await sidecar.ended, 0);
    t.equal(await lab.exec('cat beside'), 'from the application');
  });
}

t.test('xprtsec=mtls', async (t) => {
  const lab = await useLab(t, 'ganesha-tls', { LAB_XPRTSEC: 'mtls' });
  const [authority, certificate, key] = [lab.TLS_CA, lab.TLS_CERT, lab.TLS_KEY].map((path) =>
    readFileSync(path, 'utf8'),
  );
  await checkDeployments(t, lab, {
    protection: 'xprtsec=mtls',
    secrets: { 'ca.crt': authority, 'tls.crt': certificate, 'tls.key': key },
    files: `cafile=${lab.TLS_CA},certfile=${lab.TLS_CERT},keyfile=${lab.TLS_KEY}`,
  });
});

t.test('sec=krb5p', async (t) => {
  const lab = await useLab(t, 'ganesha-krb5');
  await checkDeployments(t, lab, {
    protection: 'sec=krb5p',
    secrets: { keytab: readFileSync(lab.MACHINE_KEYTAB, 'base64') },
    files: `keytab=${lab.MACHINE_KEYTAB}`,
    env: { KRB5_CONFIG: lab.KRB5_CONFIG },
  });
});
