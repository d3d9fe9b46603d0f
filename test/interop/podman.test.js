/** The image of deploy/Dockerfile under podman: the sidecar and the CSI pair, each beside an application. */
import '../support/isolated.js';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { mountAt } from '../../dist/fuse/mount-table.js';
import { call, textMap } from '../deploy/support.js';
import { usePodman } from '../support/podman.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles' }] });
await sandbox.writeFile('hello', 'served', { mode: 0o644 });
const saved = async (name) => String(await sandbox.readFile(name));

const { podman, start, volume, IMAGE, BASE } = await usePodman();
const MAY_MOUNT = ['--cap-add=SYS_ADMIN', '--device=/dev/fuse'];

/** A container that stays, and runs lines of shell. */
async function useApplication(t, ...flags) {
  const application = await start(t, [...flags, '--stop-timeout=0', BASE, 'sleep', 'infinity']);
  const serves = (dir) => async () => (await application.shell(`cat ${dir}/hello`)).stdout === 'served';
  return { ...application, untilServed: (dir) => eventually(`${dir} to be served`, serves(dir)) };
}

/** Appends numbers to a file that stays open. The function that it gives stops it, and checks the file on the server. */
function keepWriting(t, application, dir, name) {
  const ended = application.shell(`set -e; exec 3>${dir}/${name}; n=0
    until [ -e /tmp/${name} ]; do echo $((n += 1)) >&3; sleep 0.02; done; echo $n`);
  return async () => {
    await application.shell(`touch /tmp/${name}`);
    const { stdout, ...outcome } = await ended;
    t.strictSame(outcome, { code: 0, stderr: '' }, 'the open file has lived through it');
    t.equal(await saved(name), Array.from({ length: Number(stdout) }, (_, n) => `${n + 1}\n`).join(''));
  };
}

async function useHolder(t, sockets) {
  const holder = await start(t, [
    '--cap-drop=ALL',
    '--read-only',
    `--volume=${sockets}:/holder`,
    IMAGE,
    'holder',
    '/holder/holder.sock',
  ]);
  const count = async (text) => (await holder.log()).split(text).length - 1;
  return { ...holder, untilLogged: (text, times = 1) => eventually(text, async () => (await count(text)) >= times) };
}

t.test("the manual's example", async (t) => {
  const manual = readFileSync(new URL('../../docs/deployment.md', import.meta.url), 'utf8');
  const shared = await volume('manual');
  const [sidecar, listing] = manual
    .match(/^ {4}docker run (.*\\\n)*.*/gm)
    .map((command) =>
      command
        .replaceAll('\\\n', '')
        .replace('/srv/shared', shared)
        .replace('nas1:/export', `${sandbox.source} -o ${sandbox.mountOptions}`)
        .replace(' debian ', ` ${BASE} `)
        .trim()
        .split(/\s+/)
        .slice(1),
    );
  await podman(...sidecar);
  await eventually('the mount', () => mountAt(join(shared, 'data'))?.type === 'fuse.pnfs-mount');
  t.equal(await podman(...listing), 'hello');
  await podman('stop', 'nas1');
  t.equal(await podman('wait', 'nas1'), '0');
});

t.test('the sidecar', async (t) => {
  const shared = await volume('shared');
  const application = await useApplication(t, `--volume=${shared}:/shared:rslave`);
  const args = ['sidecar', sandbox.source, '/shared/data', '-o', `${sandbox.mountOptions},smallfile=0`];
  const sidecar = await start(t, [...MAY_MOUNT, `--volume=${shared}:/shared:rshared`, IMAGE, ...args]);
  await application.untilServed('/shared/data');
  t.match(await application.shell('echo direct >/shared/data/file'), { code: 0 });
  t.equal(await saved('file'), 'direct\n');
  const status = JSON.parse((await sidecar.shell('pnfs-mount status /shared/data --json')).stdout);
  t.match(status.bytes.written, { mds: 0, flexfiles: 7 });

  // It writes without a pause through every stop and start, and counts what it was told had been written.
  const writer = application.shell(`n=0
    until [ -e /tmp/enough ]; do
      mkdir -p /shared/data 2>/dev/null
      for try in 1 2 3 4 5 6 7 8; do echo $n 2>/dev/null >/shared/data/n$n && n=$((n + 1)); done
    done
    echo $n`);
  for (const verb of ['stop', 'kill']) {
    await podman(verb, sidecar.id);
    await podman('wait', sidecar.id);
    t.not((await application.shell('mkdir -p /shared/data/new')).code, 0, `after ${verb}, writes fail`);
    await podman('start', sidecar.id);
    await application.untilServed('/shared/data');
  }
  await podman('stop', sidecar.id);
  await application.shell('touch /tmp/enough');
  const count = Number((await writer).stdout);
  t.ok(count > 0);
  const isMissing = (name) =>
    saved(name).then(
      () => false,
      () => true,
    );
  const names = Array.from({ length: count }, (_, n) => `n${n}`);
  t.notOk((await Promise.all(names.map(isMissing))).includes(true), `all ${count} files are on the server`);

  t.strictSame(readdirSync(shared), ['data']);
  t.doesNotThrow(() => rmSync(join(shared, 'data')), 'kubelet could delete the volume');
});

t.test('a sidecar with a holder', async (t) => {
  const [shared, sockets] = [await volume('held'), await volume('holder')];
  const application = await useApplication(t, `--volume=${shared}:/shared:rslave`);
  const holder = await useHolder(t, sockets);
  const flags = [
    ...MAY_MOUNT,
    `--volume=${shared}:/shared:rshared`,
    `--volume=${sockets}:/holder`,
    '--env=PNFS_MOUNT_HOLDER=/holder/holder.sock',
  ];
  const command = [...flags, IMAGE, 'sidecar', sandbox.source, '/shared/data', '-o', `${sandbox.mountOptions}`];
  const sidecar = await start(t, command);
  await holder.untilLogged('holding a mount');
  const finish = keepWriting(t, application, '/shared/data', 'held-sidecar');
  await t.rejects(podman('run', '--rm', ...command), /another daemon serves it/, 'a second sidecar does not get it');

  await podman('restart', holder.id);
  await holder.untilLogged('holding a mount', 2);
  await podman('kill', sidecar.id);
  await podman('wait', sidecar.id);
  await podman('start', sidecar.id);
  await application.untilServed('/shared/data');
  await podman('restart', sidecar.id);
  await application.untilServed('/shared/data');
  t.match(await sidecar.log(), /left the mount with the holder/);
  await finish();

  const reader = application.shell(
    'exec 3</shared/data/hello; touch /tmp/open; while [ -d /shared/data ]; do sleep 0.1; done 2>/dev/null; cat <&3',
  );
  await eventually('the open', async () => (await application.shell('ls /tmp/open')).code === 0);
  await podman('stop', sidecar.id);
  await podman('stop', holder.id);
  t.match(await reader, { stderr: /not connected/ }, 'after the stop of both, calls fail and do not wait');
  t.doesNotThrow(() => rmSync(join(shared, 'data')));
});

t.test('the CSI pair', async (t) => {
  const [pods, sockets] = [await volume('pods'), await volume('sockets')];
  const both = [
    `--volume=${sockets}:/run/pnfs-mount-csi`,
    '--env=PNFS_MOUNT_RUNTIME_DIR=/run/pnfs-mount-csi/runtime',
    '--env=PNFS_MOUNT_HOLDER=/run/pnfs-mount-csi/holder.sock',
  ];
  const startMounter = () =>
    start(t, [...MAY_MOUNT, ...both, `--volume=${pods}:${pods}:rshared`, IMAGE, 'csi-mounter']);
  const flags = ['--endpoint=unix:///run/pnfs-mount-csi/csi.sock', '--mounter=unix:///run/pnfs-mount-csi/mounter.sock'];
  let mounter = await startMounter();
  const plugin = await start(t, ['--cap-drop=ALL', '--read-only', ...both, IMAGE, 'csi', ...flags]);
  const ask = (method, request) => call(`unix://${sockets}/csi.sock`, `/csi.v1.${method}`, request);
  const untilReady = () => eventually('the pair', async () => (await ask('Identity/Probe')).code === 'OK', 60_000);
  await untilReady();

  const target = join(pods, 'mount');
  const capability = { 2: { 2: sandbox.mountOptions }, 3: { 1: 5 } };
  const publication = { 1: 'volume', 4: target, 5: capability, 8: textMap({ source: sandbox.source }) };
  t.match(await ask('Node/NodePublishVolume', publication), { code: 'OK' });
  const application = await useApplication(t, `--volume=${target}:/data:rslave`);
  await podman('kill', plugin.id);
  t.match(await application.shell('echo alone >/data/csi'), { code: 0 }, 'the mount needs no plugin');
  t.equal(await saved('csi'), 'alone\n');
  await podman('start', plugin.id);

  for (const verb of ['stop', 'kill']) {
    await podman(verb, mounter.id);
    await podman('wait', mounter.id);
    t.match(await application.shell('echo lost >/data/lost'), { stderr: /not connected/ }, `after ${verb}`);
    t.throws(() => writeFileSync(join(target, 'lost'), ''), { code: 'ENOTCONN' }, 'and for a restarted container');
    mounter = await startMounter();
    await t.resolves(application.untilServed('/data'), 'a new mounter serves the running application');
  }
  const listed = JSON.parse((await mounter.shell('pnfs-mount status --json')).stdout);
  t.equal(listed.mounts.length, 1, 'the dead mounts beneath are not listed');

  const holder = await useHolder(t, sockets);
  await holder.untilLogged('holding a mount');
  const unshared = await useApplication(t, `--volume=${target}:/data`);
  const finish = keepWriting(t, unshared, '/data', 'held-csi');
  await eventually('the open', () => saved('held-csi').catch(() => false));
  for (const verb of ['stop', 'kill']) {
    await podman(verb, mounter.id);
    await podman('wait', mounter.id);
    mounter = await startMounter();
    await eventually('the take-up', async () => /taken up from the holder/.test(await mounter.log()));
  }
  await finish();

  await untilReady();
  t.match(await ask('Node/NodeUnpublishVolume', { 1: 'volume', 2: target }), { code: 'OK' });
  t.strictSame(readdirSync(pods), []);
  await holder.untilLogged('let go of a mount');
});
