/** The sidecar as a container runs it. */
import { readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import t from 'tap';
import { CONTAINER, initOf, useService, within } from '../deploy/support.js';
import { BIN } from '../support/mount.js';
import { useMountNamespace } from '../support/namespace.js';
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
