/** The sidecar as a container runs it. */
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import t from 'tap';
import { CONTAINER, initOf, useService, within } from '../deploy/support.js';
import { BIN } from '../support/mount.js';
import { useMountNamespace } from '../support/namespace.js';
import { useApplication } from '../support/posix/application.js';
import { eventually, run } from '../support/process.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles' }] });
await sandbox.writeFile('hello', 'from the server', { mode: 0o644 });

const node = await useMountNamespace(t);
await node.inside('mount', ['-t', 'tmpfs', '--make-shared', 'volume', node.dir]);
const dir = `${node.dir}/data`;
const sidecarOn = (place) => [process.execPath, BIN, 'sidecar', sandbox.source, place, '-o', `${sandbox.mountOptions}`];
const AS_NOBODY = ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'];

t.test('as PID 1, for an application in another mount namespace', async (t) => {
  const waits = `echo '{"msg":"started"}' >&2; exec sleep 600`;
  const application = useService(t, [...within(node.pid), 'unshare', '-m', '--propagation=slave', 'sh', '-c', waits]);
  await application.logged('started');
  const inApplication = (...command) => run('nsenter', [...within(application.pid).slice(1), ...command]);
  const start = async () => {
    const container = useService(t, [...within(node.pid), ...CONTAINER, ...sidecarOn(dir), '-o', 'smallfile=0']);
    await container.logged('mounted');
    const init = await initOf(container);
    t.equal(readFileSync(`/proc/${init}/comm`, 'utf8'), 'pnfs-keeper\n');
    return { ended: container.ended, init };
  };

  const first = await start();
  await inApplication('chmod', '755', node.home);
  t.equal(await inApplication(...AS_NOBODY, 'cat', `${dir}/hello`), 'from the server', 'any user is served');

  await run('nsenter', [`--target=${first.init}`, '--pid', 'sh', '-c', 'true & true & exit']);
  const children = () => readFileSync(`/proc/${first.init}/task/${first.init}/children`, 'utf8');
  await t.resolves(eventually('orphans to be reaped', () => /^\d+ $/.test(children())));

  const held = await open(`/proc/${application.pid}/root${dir}/hello`);
  process.kill(Number(children()), 'SIGKILL');
  t.equal((await held.stat()).size, 15, 'the container and its open files outlive a daemon');
  await held.close();

  process.kill(first.init, 'SIGKILL');
  await first.ended;
  const second = await start();
  t.equal(await inApplication('cat', `${dir}/hello`), 'from the server', 'a restart replaces the dead mount');

  const piece = seeded('sidecar').bytes(300_001);
  const file = await open(`/proc/${application.pid}/root${dir}/written`, 'w');
  let acknowledged = 0;
  const writing = async () => {
    for (let count = 0; ; count++) {
      if (count === 20) process.kill(second.init, 'SIGTERM');
      acknowledged += (await file.write(piece)).bytesWritten;
    }
  };
  await t.rejects(writing(), { code: /ENOTCONN|ECONNABORTED/ });
  await file.close().catch(() => {});
  t.equal(await second.ended, 0);
  const saved = await sandbox.readFile('written', 0, acknowledged);
  t.ok(acknowledged >= 20 * piece.length && saved.equals(Buffer.alloc(acknowledged, piece)), 'SIGTERM loses nothing');
  await t.rejects(inApplication('mkdir', '-p', `${dir}/lost`), 'the bare directory is not there to write in');
  t.match(await node.inside('rm', [dir]), { code: 0 }, 'and no mount is left');
});

t.test('on a descriptor that someone else mounted, with no capabilities', async (t) => {
  const script = `exec 3<>/dev/fuse
    mkdir "$0"
    mount -i -t fuse.pnfs-mount -o fd=3,rootmode=40000,user_id=0,group_id=0,allow_other pnfs "$0"
    exec setpriv --bounding-set=-all --inh-caps=-all --no-new-privs "$@"`;
  const sidecar = useService(t, [...within(node.pid), 'sh', '-ec', script, dir, ...sidecarOn('/dev/fd/3')]);
  await sidecar.logged('mounted');
  t.match(readFileSync(`/proc/${sidecar.pid}/status`, 'utf8'), /^CapPrm:\s+0+$/m);
  t.match(await node.inside('cp', [`${dir}/hello`, `${dir}/copy`]), { code: 0 });
  t.equal(String(await sandbox.readFile('copy')), 'from the server');
  t.match(await node.inside('umount', [dir]), { code: 0 });
  t.equal(await sidecar.ended, 0);
});

/** For a shell: it says that it has come this far, and waits for `carryOn`. */
const SAY = `echo '{"msg":"ready"}' >&2`;
const PAUSE = `${SAY}; kill -STOP $$`;

/** Writes before and after its pause. A shell would not do, because each redirection flushes the file. */
const WRITER = `${process.execPath} -e 'const fd = fs.openSync(process.argv[1], "w");
  fs.writeSync(fd, "before");
  console.error(JSON.stringify({ msg: "ready" }));
  process.kill(process.pid, "SIGSTOP");
  fs.writeSync(fd, " and after");
  fs.closeSync(fd);'`;

async function carryOn(shell) {
  await eventually('the pause', () => /\) T /.test(readFileSync(`/proc/${shell.pid}/stat`, 'utf8')));
  shell.kill('SIGCONT');
}

const POD = { KUBERNETES_SERVICE_HOST: 'unused' };

/** An emptyDir, with an application whose container has it at `shared`, and a way to run a sidecar that has it there too. */
async function usePod(t, name) {
  const [volume, shared] = [`${node.dir}/${name}`, `${node.home}/${name}`];
  const onNode = `/proc/${node.pid}/root${volume}`;
  for (const path of [onNode, shared]) mkdirSync(path);
  // As an engine does it, so that the binding itself spreads nowhere.
  const bind = 'mount --make-private "$(findmnt -no TARGET -T "$1")"; mount --rbind "$0" "$1"; shift; exec "$@"';
  const withVolume = ['sh', '-ec', bind, volume, shared];
  const waits = ['sh', '-c', `echo '{"msg":"started"}' >&2; exec sleep 600`];
  const application = useService(t, [
    ...within(node.pid),
    'unshare',
    '-m',
    '--propagation=slave',
    ...withVolume,
    ...waits,
  ]);
  await application.logged('started');
  return {
    volume,
    onNode,
    inApplication: `/proc/${application.pid}/root${shared}`,
    shell: (line) => useService(t, [...within(application.pid), 'sh', '-ec', line, shared]),
    mounts: () =>
      readFileSync(`/proc/${node.pid}/mountinfo`, 'utf8')
        .split('\n')
        .filter((line) => line.includes(volume)),
    async startSidecar(place, env) {
      const command = [...within(node.pid), ...CONTAINER, ...withVolume, ...sidecarOn(`${shared}${place}`)];
      const container = useService(t, command, { ...POD, ...env });
      await eventually('the mount', () =>
        container.lines().some(({ msg }) => /^(mounted|took the mount up)$/.test(msg)),
      );
      const init = await initOf(container);
      const stop = () => process.kill(init, 'SIGTERM') && container.ended;
      return { ...container, stop };
    },
  };
}

t.test('in a pod, a mount point that is a volume itself is never bare', async (t) => {
  const pod = await usePod(t, 'whole');
  for (const round of [1, 2]) {
    const sidecar = await pod.startSidecar('');
    t.equal(readFileSync(`${pod.inApplication}/hello`, 'utf8'), 'from the server', `round ${round}`);
    t.equal(await sidecar.stop(), 0);
    t.throws(() => writeFileSync(`${pod.inApplication}/lost`, ''), { code: 'EROFS' });
    t.match(pod.mounts(), { length: 1, 0: / - tmpfs / }, 'all that is left is what kubelet unmounts by itself');
  }
  await node.inside('umount', [pod.volume]);
  t.strictSame(readdirSync(pod.onNode), []);
});

t.test('in a pod, a mount point with files of its own is never bare, and keeps them', async (t) => {
  const pod = await usePod(t, 'filled');
  mkdirSync(`${pod.onNode}/data`);
  writeFileSync(`${pod.onNode}/data/own`, 'kept');
  for (const round of [1, 2]) {
    const sidecar = await pod.startSidecar('/data');
    t.strictSame(readdirSync(pod.onNode), ['data'], `round ${round}`);
    t.equal(await sidecar.stop(), 0);
    t.throws(() => writeFileSync(`${pod.inApplication}/data/lost`, ''), { code: 'ELOOP' });
    t.strictSame(pod.mounts(), []);
    t.equal(readFileSync(`${pod.onNode}/.data.pnfs-mount-files/own`, 'utf8'), 'kept');
  }
});

t.test('with a holder, SIGTERM keeps what is in use, and the end of the pod leaves no mount', async (t) => {
  const pod = await usePod(t, 'held');
  const env = { PNFS_MOUNT_HOLDER: `${node.home}/holder` };
  const confined = ['setpriv', '--bounding-set=-all', '--inh-caps=-all', '--no-new-privs'];
  const holder = useService(t, [...confined, process.execPath, BIN, 'holder'], env);
  await holder.logged('ready to hold mounts');
  const start = () => pod.startSidecar('/data', env);
  const isOver = (when) => {
    t.strictSame(pod.mounts(), [], when);
    t.throws(() => writeFileSync(`${pod.inApplication}/data/lost`, ''), { code: 'ELOOP' });
  };
  mkdirSync(`${pod.onNode}/data`);
  writeFileSync(`${pod.onNode}/data/own`, 'kept');

  let sidecar = await start();
  t.equal(await sidecar.stop(), 0);
  t.equal(sidecar.lines().at(-1).msg, 'unmounted');
  isOver('a mount that nobody uses is unmounted');

  sidecar = await start();
  const writer = pod.shell(`exec ${WRITER} "$0/data/held"`);
  await writer.logged('ready');
  t.equal(await sidecar.stop(), 0);
  t.equal(String(await sandbox.readFile('held')), 'before', 'the data is safe first');
  await carryOn(writer);
  sidecar = await start();
  t.equal(await writer.ended, 0);
  t.equal(String(await sandbox.readFile('held')), 'before and after', 'the file has stayed open');

  const mapper = await useApplication(t, `${pod.inApplication}/data`);
  const fd = await mapper.create('mapped');
  await mapper.write(fd, 'old');
  await (await mapper.mmap(fd, 3)).store(0, 'new');
  t.equal(await sidecar.stop(), 0);
  t.equal(sidecar.lines().at(-1).msg, 'left the mount with the holder', 'a changed mapping does not hold the stop up');
  sidecar = await start();
  await mapper.fsync(fd);
  await mapper.kill();
  t.equal(String(await sandbox.readFile('mapped')), 'new', 'and is kept');

  const resident = pod.shell(`cd "$0/data"; ${PAUSE}; ! cat hello 2>/dev/null`);
  await resident.logged('ready');
  t.equal(await sidecar.stop(), 0);
  t.equal(sidecar.lines().at(-1).msg, 'left the mount with the holder', 'a working directory is a use too');
  holder.kill('SIGTERM');
  t.equal(await holder.ended, 0);
  isOver('the holder ends what was left with it');
  await carryOn(resident);
  t.equal(await resident.ended, 0, 'calls fail, and do not wait');
  t.equal(readFileSync(`${pod.onNode}/.data.pnfs-mount-files/own`, 'utf8'), 'kept');

  sidecar = await start();
  await pod.shell(`cd "$0/data"; ${SAY}; exec sleep 600`).logged('ready');
  t.equal(await sidecar.stop(), 0);
  isOver('so does the sidecar, if the holder has stopped first');
  t.doesNotThrow(() => rmSync(pod.onNode, { recursive: true }));
});

t.test('on a host, what a silent server has not taken at SIGTERM is sent by the next sidecar', async (t) => {
  const place = `${node.dir}/host`;
  const env = { PNFS_MOUNT_HOLDER: `${node.home}/host-holder` };
  const onHost = (...command) => useService(t, [...within(node.pid), ...command], env);
  const holder = onHost(process.execPath, BIN, 'holder');
  await holder.logged('ready to hold mounts');
  const first = onHost(...sidecarOn(place), '-o', 'stoptimeo=1,layouts=none');
  await first.logged('mounted');
  await sandbox.inject('mds', { operation: 'write', reply: 'hold' });
  await onHost('sh', '-ec', `exec ${WRITER} "$0/unsent"`, place).logged('ready');
  first.kill('SIGTERM');
  t.equal(await first.ended, 32);
  t.match(first.lines().at(-1), { level: 'error', unsaved: ['unsent'] });

  await sandbox.release();
  const second = onHost(...sidecarOn(place));
  await second.logged('took the mount up');
  second.kill('SIGTERM');
  await second.ended;
  holder.kill('SIGTERM');
  t.equal(await holder.ended, 0);
  t.equal(String(await sandbox.readFile('unsent')), 'before');
  t.match(await node.inside('findmnt', ['-no', 'FSTYPE', place]), { stdout: /^fuse.pnfs-mount-guard\n$/ });
});
