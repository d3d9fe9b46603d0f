/** Deaths with a write under way at storage: torn stripes, mirrors and blocks, and writes that land late. */
import t from 'tap';
import { useMount } from '../support/mount.js';
import { O_RDWR, useApplication } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { Cluster, RAID5, UNIT } from '../support/raid-checks.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

t.jobs = 3;

/** The write is not carried out, and the daemon does not hear so. */
const VANISHES = { operation: 'write', status: 'IO', reply: 'hold' };
const STALLS = { operation: 'write', stalls: true };

const random = seeded('storage');

async function useScene(t, layout, ...options) {
  const sandbox = await useSandbox(t, { layouts: [layout] });
  const mountAnother = () => useMount(t, sandbox.source, [...sandbox.mountOptions, 'smallfile=0', ...options]);
  const mount = await mountAnother();
  const { keeperPid } = await mount.status();
  const app = await useApplication(t, mount.dir);
  t.teardown(() => sandbox.release());
  return {
    sandbox,
    mount,
    app,
    mountAnother,
    /** Writes to the file and its model, and resolves once each of `servers` has had a request for it. */
    async startWrite({ name, model }, offset, length, servers) {
      const fd = await app.open(name, O_RDWR);
      await sandbox.resetCounters();
      random.bytes(length).copy(model, offset);
      await app.pwrite(fd, model.subarray(offset, offset + length), offset);
      const synced = app.fsync(fd);
      synced.catch(() => {});
      await eventually('the writes', async () => {
        const counters = await sandbox.counters();
        return servers.every((server) => counters[server].operations.write > 0);
      });
      return { fd, synced };
    },
    /** No successor starts before `meanwhile` has ended. */
    async crash(meanwhile) {
      process.kill(keeperPid, 'SIGSTOP');
      const crashed = mount.crash();
      await Promise.resolve(meanwhile?.()).finally(() => process.kill(keeperPid, 'SIGCONT'));
      await crashed;
    },
  };
}

async function useStripes(t, kind, prefix, ...options) {
  const scene = await useScene(t, { kind, devices: 5 }, ...options);
  const { sandbox, app } = scene;
  const cluster = new Cluster(sandbox, prefix);
  /** Writes 100 bytes to the first unit. Component `torn` misses its share, and those of `reached` get theirs. */
  async function tear({ shape = RAID5, size, lost = [], torn, reached, meanwhile }) {
    const file = await cluster.file(shape, size);
    await sandbox.loseComponents(file.name, lost);
    await sandbox.inject(cluster.device(torn), VANISHES);
    const { fd, synced } = await scene.startWrite(file, 5, 100, [torn, ...reached].map(cluster.device));
    await scene.crash(() => meanwhile?.(file));
    return { ...file, fd, saved: synced.finally(() => app.close(fd)) };
  }
  async function checkMended(t, death) {
    const file = await tear(death);
    await file.saved;
    await file.checkStored(t);
    await cluster.checkDirect(t);
    return file;
  }
  return { ...scene, cluster, tear, checkMended };
}

t.test('stripes of objects', async (t) => {
  const { sandbox, cluster, checkMended } = await useStripes(t, 'objects', 'osd');

  await t.test('P+Q without two units of data, and with only Q behind', (t) =>
    checkMended(t, { shape: { pattern: 'pq', width: 5, stripeUnit: UNIT }, lost: [1, 2], torn: 4, reached: [0, 3] }),
  );

  await t.test('a lost unit past the end of the file stays a hole', async (t) => {
    const file = await checkMended(t, { size: 200, lost: [1], torn: 0, reached: [3] });
    await sandbox.truncate(file.name, 3 * UNIT);
    await cluster.checkStored(t, file.name, Buffer.concat([file.model], 3 * UNIT));
  });

  await t.test('a device that dies during the pause', async (t) => {
    await checkMended(t, { torn: 3, reached: [0], meanwhile: () => sandbox.kill('osd1') });
  });
});

t.test('an OSD that falls silent with a write is reported, and its mirror serves', async (t) => {
  const { sandbox, checkMended } = await useStripes(t, 'objects', 'osd', 'iotimeo=1');
  const shape = { pattern: 'dense', width: 2, copies: 2, stripeUnit: UNIT };
  const file = await checkMended(t, { shape, torn: 1, reached: [0], meanwhile: () => sandbox.freeze('osd1') });
  t.match((await file.reports('error'))[0], { component: 1, offset: 5, length: 100, isWrite: true });
  await sandbox.thaw('osd1');
});

t.test('stripes that the server takes back during the pause', async (t) => {
  const { sandbox, mount, cluster, mountAnother, tear, checkMended } = await useStripes(t, 'flexfiles-draft', 'ds');
  const rival = await mountAnother();
  const revoke = ({ name }) => sandbox.revoke('layout', name);
  const overwrite = (file) => revoke(file).then(() => file.editAndClose(rival, UNIT, 200));

  await t.test('are mended if nobody has written since', (t) =>
    checkMended(t, { lost: [1], torn: 3, reached: [0], meanwhile: revoke }),
  );

  await t.test("keep another client's bytes", (t) => checkMended(t, { torn: 3, reached: [0], meanwhile: overwrite }));

  await t.test('also in a lost unit, where they cannot be told from damage, which is reported', async (t) => {
    const file = await tear({ lost: [1], torn: 3, reached: [0], meanwhile: overwrite });
    await t.rejects(file.saved, { code: 'EIO' });
    t.match(mount.log(), `bytes ${UNIT + 5} to ${UNIT + 104} of a lost component may be wrong`);
    await cluster.checkStored(t, file.name, file.model);
  });
});

t.test('a stripe is mended only under a layout, which keeps other writers out', async (t) => {
  const { sandbox, mount, tear } = await useStripes(t, 'objects', 'osd');
  const refusing = (times) => ({
    lost: [1],
    torn: 3,
    reached: [0],
    meanwhile: () => sandbox.inject('mds', { operation: 'layoutGet', status: 'LAYOUTUNAVAILABLE', times }),
  });

  await t.test('one that is refused at first is asked for again', async (t) => {
    const file = await tear(refusing(3));
    await file.saved;
    await file.checkStored(t);
    t.equal((await sandbox.counters()).mds.written, 0);
  });

  await t.test('without any, the damage is reported', async (t) => {
    const file = await tear(refusing(Infinity));
    await t.rejects(file.saved, { code: 'EIO' });
    t.match(mount.log(), `bytes ${UNIT + 5} to ${UNIT + 104} of a lost component may be wrong`);
    t.equal((await sandbox.counters()).mds.written, 100, "only the application's bytes went through the MDS");
    t.same(await sandbox.readFile(file.name, 5, 100), file.model.subarray(5, 105));
  });
});

t.test('NFSv3 data servers', async (t) => {
  const { sandbox, app, startWrite, crash } = await useScene(t, { kind: 'flexfiles', stripes: 1, mirrors: 2 });
  async function dieWriting(name, meanwhile) {
    const file = { name, model: random.bytes(1000) };
    await sandbox.writeFile(name, file.model, { mode: 0o666 });
    await sandbox.inject('ds0', STALLS);
    const write = await startWrite(file, 0, 100, ['ds0', 'ds1']);
    await crash(meanwhile);
    return { ...file, ...write };
  }

  await t.test('a WRITE that lands after newer bytes has been fenced', async (t) => {
    const { name, model, fd, synced } = await dieWriting('fenced');
    await synced;
    await app.pwrite(fd, model.fill('newer').subarray(0, 100), 0);
    await app.pwrite(fd, model.subarray(100), 100);
    await app.fsync(fd);
    await sandbox.release();
    t.same(await sandbox.readMirrors(name), [model, model]);
    t.equal((await sandbox.counters()).mds.written, 0);
    await app.close(fd);
  });

  await t.test('one that cannot be reported keeps its file waiting until the server answers', async (t) => {
    const { name, model, synced } = await dieWriting('unfenced', async () => {
      await sandbox.inject('mds', { operation: 'layoutGet', status: 'LAYOUTUNAVAILABLE', times: Infinity });
      await sandbox.freeze('ds0');
      await sandbox.resetCounters();
    });
    await eventually('a call to the server', async () => (await sandbox.counters()).ds0.connections > 0);
    t.equal((await sandbox.counters()).mds.written, 0);
    await sandbox.thaw('ds0');
    await synced;
    t.same(await sandbox.readFile(name), model);
  });
});

t.test('a silent iSCSI target holds up only the file that wrote to it', async (t) => {
  const scene = await useScene(t, { kind: 'scsi', diskSize: 2 ** 25, audited: true }, 'iotimeo=1');
  const { sandbox, mount } = scene;
  const file = { name: 'waits', model: random.bytes(10_000) };
  await sandbox.writeFile(file.name, file.model, { mode: 0o666 });
  await sandbox.snapshot(file.name);
  const other = await useApplication(t, mount.dir);
  const fd = await other.create('goes on');
  await other.lock(fd, 'write');
  await sandbox.inject('lun0', STALLS);
  const { synced } = await scene.startWrite(file, 4000, 200, ['lun0']);
  await scene.crash(() => sandbox.freeze('lun0'));

  const recalled = sandbox.recall(file.name);
  await other.write(fd, 'by the MDS');
  await other.fsync(fd);
  t.equal(String(await sandbox.readFile('goes on')), 'by the MDS');
  t.equal((await sandbox.locks('goes on')).length, 1);
  t.equal((await sandbox.counters()).mds.written, 'by the MDS'.length, 'the other file has not been written');
  t.equal((await sandbox.layouts(file.name)).length, 1, 'and its blocks are not given up, even for a recall');

  await sandbox.thaw('lun0');
  await sandbox.release();
  await Promise.all([synced, recalled]);
  t.same(await sandbox.readFile(file.name), file.model, 'the blocks that were half copied are whole');
  await sandbox.auditImages();
  t.same(await sandbox.violations(), []);
});

t.test('an unmount leaves the layout with the server while a silent iSCSI target may write under it', async (t) => {
  const layout = { kind: 'scsi', diskSize: 2 ** 25 };
  const { sandbox, mount, startWrite, crash } = await useScene(t, layout, 'iotimeo=1', 'stoptimeo=1');
  const file = { name: 'waits', model: random.bytes(10_000) };
  await sandbox.writeFile(file.name, file.model, { mode: 0o666 });
  await sandbox.inject('lun0', STALLS);
  await startWrite(file, 4000, 200, ['lun0']);
  await crash(() => sandbox.freeze('lun0'));
  process.kill(mount.currentPid(), 'SIGTERM');
  await mount.hasEnded();
  t.match(await sandbox.state(), { sessions: 0, layouts: 1 });
  await sandbox.thaw('lun0');
});
