/** What the objects layout and the early flex-files dialect must both do through a real mount. */
import { constants } from 'node:fs';
import { open, writeFile } from 'node:fs/promises';
import { checkData, exerciseFile, KiB, MiB, sha256 } from './data-checks.js';
import { useMount } from './mount.js';
import { POSIX_MOUNT_OPTIONS, runPosixChecks } from './posix-checks.js';
import { eventually } from './process.js';
import { seeded } from './random.js';

export const UNIT = 16 * KiB;
export const RAID5 = { pattern: 'raid5', width: 4, stripeUnit: UNIT };

/** Past the kernel's cache. */
export async function readUncached(path, length) {
  const file = await open(path, constants.O_RDONLY | constants.O_DIRECT);
  try {
    const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, 0);
    return buffer.subarray(0, bytesRead);
  } finally {
    await file.close();
  }
}

/** A sandbox whose devices are named `prefix` and a number, and the steps that its tests have in common. */
export class Cluster {
  #random = seeded('cluster');
  #files = 0;

  constructor(sandbox, prefix) {
    this.sandbox = sandbox;
    this.device = (index) => `${prefix}${index}`;
  }

  mount(t, ...options) {
    return useMount(t, this.sandbox.source, [...this.sandbox.mountOptions, 'smallfile=0', ...options]);
  }

  /** Makes a file on the server's side. `edit` changes it through a mount and in `model` alike. */
  async file(shape, size = 20 * UNIT + 17) {
    const { sandbox } = this;
    const name = `file${this.#files++}`;
    const model = this.#random.bytes(size);
    await sandbox.reshape(shape);
    await sandbox.writeFile(name, model, { mode: 0o666 });
    await sandbox.resetCounters();
    const { id } = await sandbox.stat(name);
    const edit = async (handle, offset, length) => {
      this.#random.bytes(length).copy(model, offset);
      await handle.write(model, offset, length, offset);
    };
    return {
      name,
      model,
      edit,
      editAndClose: async (mount, offset, length) => {
        const handle = await open(mount.path(name), 'r+');
        await edit(handle, offset, length).finally(() => handle.close());
      },
      reports: async (kind) => (await sandbox.reports(kind)).filter(({ fileId }) => fileId === id),
      checkRead: async (t, mount) => t.ok((await readUncached(mount.path(name), size)).equals(model), 'reads back'),
      checkStored: (t) => this.checkStored(t, name, model),
    };
  }

  async checkStored(t, name, model) {
    t.equal(await this.sandbox.sha256(name), sha256(model), 'the server has the right bytes');
    t.same((await this.sandbox.redundancy(name)).inconsistentRows, [], 'its parity and mirrors are right');
  }

  async checkDirect(t) {
    const { mds } = await this.sandbox.counters();
    t.same([mds.read, mds.written], [0, 0], 'no data went through the MDS');
  }
}

/** The checks that every path must pass. */
export async function checkCommon(t, cluster, path) {
  const { sandbox } = cluster;
  const mount = () => cluster.mount(t);
  await checkData(t, { mount, sha256OnServer: sandbox.sha256, path, size: 3 * MiB + 1, steps: 40 });
  const posix = await cluster.mount(t, ...POSIX_MOUNT_OPTIONS);
  await runPosixChecks(t, posix.dir);
  t.ok((await posix.status()).bytes.written[path] > 0, 'the POSIX checks wrote directly');
}

export async function checkShapes(t, cluster, shapes) {
  const mount = await cluster.mount(t);
  for (const [seed, shape] of shapes.entries()) {
    await t.test(JSON.stringify(shape), async (t) => {
      const name = `shape${seed}`;
      await cluster.sandbox.reshape({ stripeUnit: UNIT, ...shape });
      await cluster.sandbox.resetCounters();
      const model = await exerciseFile(mount.path(name), { seed, steps: 40, maxSize: MiB / 2 });
      t.ok((await readUncached(mount.path(name), MiB)).equals(model), 'reads back');
      await cluster.checkStored(t, name, model);
      await cluster.checkDirect(t);
    });
  }
}

/** `refusal` is the fault that the protocol reports for a credential that was revoked. */
export async function checkFailures(t, cluster, { refusal, recallAnyBits, flushOperation }) {
  const { sandbox, device } = cluster;
  const mount = await cluster.mount(t);
  const reported = (file) => eventually('an error report', async () => (await file.reports('error'))[0]);

  await t.test('a full stripe is written without a read', async (t) => {
    const file = await cluster.file(RAID5);
    await file.editAndClose(mount, 3 * UNIT, 6 * UNIT);
    const counters = await sandbox.counters();
    const moved = [0, 1, 2, 3].map((index) => [counters[device(index)].read, counters[device(index)].written]);
    t.same(moved, Array(4).fill([0, 2 * UNIT]));
    await file.checkStored(t);
  });

  for (const [shape, lost] of [
    [RAID5, [1]],
    [{ pattern: 'pq', width: 5, stripeUnit: UNIT }, [0, 3]],
    [{ ...RAID5, width: 3, copies: 2 }, [0, 1, 4]],
  ]) {
    await t.test(`${shape.pattern} goes on with components ${lost} missing`, async (t) => {
      const file = await cluster.file(shape);
      await sandbox.loseComponents(file.name, lost);
      await file.checkRead(t, mount);
      await file.editAndClose(mount, UNIT + 5, 100);
      await file.editAndClose(mount, 4 * UNIT - 1, 9 * UNIT);
      await file.checkRead(t, mount);
      await cluster.checkDirect(t);
      const targets = (await mount.layout(file.name)).ranges[0].mirrors.flatMap(({ stripes }) => stripes);
      t.equal(targets.filter((target) => target.device === 'missing').length, lost.length);
      await sandbox.rebuildComponents(file.name);
      await file.checkStored(t);
    });
  }

  await t.test('a write that fails between data and parity is reported, and sent again', async (t) => {
    const file = await cluster.file(RAID5);
    await sandbox.inject(device(3), { operation: 'write', status: 'IO' });
    await file.editAndClose(mount, UNIT + 5, 100);
    t.match(await file.reports('error'), [{ component: 3, offset: 5, length: 100, isWrite: true, fault: 'io' }]);
    await file.checkStored(t);
    await cluster.checkDirect(t);
  });

  await t.test('so is one that cannot be made stable', async (t) => {
    const file = await cluster.file(RAID5);
    await sandbox.inject(device(3), { operation: flushOperation, status: 'IO' });
    await file.editAndClose(mount, 7, 50);
    t.match(await file.reports('error'), [{ component: 3, offset: 7, length: 50, isWrite: true }]);
    await file.checkStored(t);
    await cluster.checkDirect(t);
  });

  await t.test('revoked credentials are reported, and replaced by those of a fresh layout', async (t) => {
    const file = await cluster.file(RAID5);
    const handle = await open(mount.path(file.name), 'r+');
    await file.edit(handle, 0, 10);
    await handle.sync();
    await sandbox.revokeCredentials(file.name);
    await file.edit(handle, 0, 3 * UNIT);
    await handle.close();
    t.match(await reported(file), { fault: refusal, isWrite: true });
    await file.checkStored(t);
    await cluster.checkDirect(t);
  });

  await t.test('CB_RECALL_ANY takes the layouts of the iomode that it names', async (t) => {
    const [read, written] = [await cluster.file(RAID5), await cluster.file(RAID5)];
    const handles = [await open(mount.path(read.name), 'r'), await open(mount.path(written.name), 'r+')];
    await handles[0].read(Buffer.alloc(10), 0, 10, 0);
    await written.edit(handles[1], 0, 10);
    await handles[1].sync();
    const isHeld = async ({ name }) => (await sandbox.layouts(name)).length > 0;
    await sandbox.recallAny(0, [recallAnyBits.read]);
    await eventually('the read layout to go', async () => !(await isHeld(read)));
    t.ok(await isHeld(written), 'the write layout stays');
    await sandbox.recallAny(0, [recallAnyBits.write]);
    await eventually('the write layout to go', async () => !(await isHeld(written)));
    await Promise.all(handles.map((handle) => handle.close()));
  });

  await t.test('two clients take turns at one stripe', async (t) => {
    const file = await cluster.file(RAID5);
    const handles = [
      await open(mount.path(file.name), 'r+'),
      await open((await cluster.mount(t)).path(file.name), 'r+'),
    ];
    for (let round = 0; round < 3; round++) {
      await Promise.all(handles.map((handle, unit) => file.edit(handle, unit * UNIT, 99).then(() => handle.sync())));
    }
    await Promise.all(handles.map((handle) => handle.close()));
    await file.checkStored(t);
  });

  await t.test('a device that crashes before the commit', async (t) => {
    const file = await cluster.file(RAID5);
    await sandbox.inject(device(3), { operation: 'write', reply: 'hold', after: 1 });
    const handle = await open(mount.path(file.name), 'r+');
    await file.edit(handle, 5, 100);
    await file.edit(handle, 12 * UNIT + 5, 100);
    const closed = handle.close();
    await eventually('both parity writes', async () => (await sandbox.counters())[device(3)].operations.write >= 2);
    await sandbox.restart(device(3));
    await sandbox.release();
    await closed;
    await file.checkStored(t);
  });

  await t.test('one dead device is worked round, and with two the MDS serves', async (t) => {
    const [first, second] = [await cluster.file(RAID5), await cluster.file(RAID5)];
    t.teardown(() => sandbox.restart([device(1), device(2)]));
    const mount = await cluster.mount(t, 'iotimeo=2');
    await first.checkRead(t, mount);
    await sandbox.kill(device(1));
    await first.checkRead(t, mount);
    t.match(await reported(first), { component: 1, isWrite: false, fault: 'unreachable' });
    for (const file of [first, second]) {
      await file.editAndClose(mount, UNIT - 9, 5 * UNIT);
      await file.checkRead(t, mount);
      await file.checkStored(t);
      t.same((await sandbox.redundancy(file.name)).missing, [1]);
    }
    await cluster.checkDirect(t);

    await sandbox.kill(device(2));
    await first.editAndClose(mount, 9, 3 * UNIT);
    await first.checkRead(t, mount);
    await first.checkStored(t);
    const { mds } = await sandbox.counters();
    t.ok(mds.read > 0 && mds.written > 0, 'the MDS served');
  });

  await t.test('a write that a frozen device carries out late does no harm', async (t) => {
    const file = await cluster.file(RAID5);
    const mount = await cluster.mount(t, 'iotimeo=2');
    const handle = await open(mount.path(file.name), 'r+');
    for (const isFrozen of [false, true, true]) {
      if (isFrozen) await sandbox.freeze(device(0));
      await file.edit(handle, 0, 3 * UNIT);
      await handle.sync();
    }
    await handle.close();
    t.match(await reported(file), { component: 0, isWrite: true, fault: 'unreachable' });
    await sandbox.thaw(device(0));
    await sandbox.rebuildComponents(file.name);
    await file.checkStored(t);
  });
}

/** `body` is the hint for three copies, in hexadecimal. */
export async function checkHint(t, cluster, body) {
  const { sandbox, device } = cluster;
  const data = seeded('hint').bytes(2 * UNIT);
  await sandbox.reshape({ pattern: 'dense', width: 2, stripeUnit: UNIT });
  const mount = await cluster.mount(t, 'mirrors=3');
  await sandbox.resetCounters();
  await writeFile(mount.path('hinted'), data);
  t.equal((await sandbox.reports('hint')).at(-1).body.toString('hex'), body);
  const counters = await sandbox.counters();
  const written = [0, 1, 2, 3, 4, 5].map((index) => counters[device(index)].written);
  t.same(written, Array(6).fill(UNIT), 'each of the two units has three copies');
  await cluster.checkStored(t, 'hinted', data);
  await cluster.checkDirect(t);
}
