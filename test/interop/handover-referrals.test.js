/** Handovers with files open on Linux's server, and through its referral on Ganesha. */
import { existsSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { sha256, sha256OnLab } from '../support/data-checks.js';
import { useLab } from '../support/lab.js';
import { isRunning, keepersOf, pnfsMount, useMount } from '../support/mount.js';
import { O_EXCL, O_RDWR, useApplication } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { seeded } from '../support/random.js';

const PIECE = 700_001;
/** At which crash-points.js kills the daemon, once the server has answered. */
const UNHEARD = 6666;
const PUNCH = 3;

const ganesha = await useLab(t, 'ganesha');
const lab = await useLab(t, 'refer');
const env = { NODE_OPTIONS: `--import ${new URL('../handover/crash-points.js', import.meta.url)}` };
const [mount, rival] = [await useMount(t, lab.source, [], { env }), await useMount(t, lab.source)];
const [app, other] = [await useApplication(t, mount.dir), await useApplication(t, rival.dir)];

await app.writeFile('same/source', seeded('source').bytes(UNHEARD));

const SUMS = {
  same: async (name) => (await lab.exec(`sha256sum /srv/other/${name}`)).split(' ')[0],
  ganesha: sha256OnLab(ganesha),
};

for (const [junction, sumOnServer] of Object.entries(SUMS)) {
  t.test(`unsafe writes and a lock beyond ${junction}`, async (t) => {
    const data = seeded(junction).bytes(3 * PIECE);
    const worker = await useApplication(t, mount.path(junction));
    const fd = await worker.create('file@unheard', 0o666, O_EXCL);
    await worker.lock(fd, 'write');
    const theirs = await other.open(`${junction}/file@unheard`, O_RDWR);
    const restart = async () => t.match(await pnfsMount(['restart', mount.dir], { env }), { code: 0 });
    for (const [index, handOver] of [mount.crash, restart, mount.crash].entries()) {
      await worker.write(fd, data.subarray(index * PIECE, (index + 1) * PIECE));
      await handOver();
      await t.rejects(other.lock(theirs, 'write'), { code: 'EAGAIN' });
    }
    await worker.rename('file@unheard', 'file');
    await worker.close(fd);
    await other.lock(theirs, 'write');
    await other.close(theirs);
    t.equal(await sumOnServer('file'), sha256(data));
  });
}

for (const [path, alter] of Object.entries({
  'ganesha/truncated': (fd) => app.ftruncate(fd, UNHEARD),
  'same/truncated': (fd) => app.ftruncate(fd, UNHEARD),
  'same/punched': (fd) => app.fallocate(fd, PUNCH, 0, UNHEARD),
  'same/copied': async (fd) => (await app.copyRange(await app.open('same/source'), 0, fd, 0, UNHEARD)) - UNHEARD,
})) {
  t.test(`what another client writes to ${path} in the pause stays`, async (t) => {
    const [junction, name] = path.split('/');
    const [ours, theirs] = ['ours', 'theirs'].map((seed) => seeded(seed).bytes(2 * UNHEARD));
    await other.writeFile(path, ours);
    const otherFd = await other.open(path, O_RDWR);
    const fd = await app.open(path, O_RDWR);
    const [[keeper], daemon] = [keepersOf(mount.dir), mount.currentPid()];
    process.kill(keeper, 'SIGSTOP');
    const altered = alter(fd);
    try {
      await eventually('the death', () => !isRunning(daemon));
      await other.write(otherFd, theirs);
      await other.close(otherFd);
    } finally {
      process.kill(keeper, 'SIGCONT');
    }
    t.equal(await altered, 0);
    await app.close(fd);
    t.equal(await SUMS[junction](name), sha256(theirs));
    await eventually('the successor', () => mount.currentPid() !== daemon);
  });
}

for (const server of [lab, ganesha]) {
  t.test(`a successor dies before it hears of its session with ${server.profile}`, async (t) => {
    const direct = await useMount(t, server.source, [], { env });
    const worker = await useApplication(t, direct.dir);
    const fd = await worker.create('session');
    await worker.lock(fd, 'write');
    await worker.write(fd, 'unsafe');
    writeFileSync(`${direct.dir}@session`, '');
    await direct.crash();
    t.notOk(existsSync(`${direct.dir}@session`));
    t.match(await direct.status(), { handovers: 2, server: { recoveries: 0 }, state: { locks: 1 } });
    await worker.close(fd);
    t.equal(await server.exec('cat session'), 'unsafe');
  });
}
