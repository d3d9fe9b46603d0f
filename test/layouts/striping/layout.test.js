import assert from 'node:assert/strict';
import t from 'tap';
import { seeded } from '../../support/random.js';
import { at, Rig, readFrom } from './rig.js';

const random = seeded('striping');
const RAID5 = { pattern: 'raid5', width: 4 };

const served = (rig, kind) =>
  rig.requests
    .filter((request) => request.kind === kind)
    .map(({ index }) => index)
    .sort();

/** A rig whose file holds four stripes, and a layout of it. */
async function filled(shape) {
  const rig = new Rig(shape);
  const model = random.bytes(4 * rig.stripeBytes);
  rig.server.write(0, model);
  return { rig, model, layout: await rig.layout() };
}

const failing =
  (kind, indices, fault = 'io') =>
  (request) =>
    request.kind === kind && indices.includes(request.index) ? fault : undefined;

t.test('a full stripe is written without a read, and a partial one reads only the rest', async (t) => {
  const { rig, layout } = await filled(RAID5);
  await layout.write(at(0), random.bytes(192));
  t.same([served(rig, 'read'), served(rig, 'write')], [[], [0, 1, 2, 3]]);
  rig.requests = [];
  await layout.write(at(70), random.bytes(10));
  t.same(
    [served(rig, 'read'), served(rig, 'write')],
    [
      [0, 2],
      [1, 3],
    ],
  );
  t.same(rig.server.inconsistentRows(), []);
});

t.test('units larger than a band', async (t) => {
  const rig = new Rig({ pattern: 'pq', width: 5, stripeUnit: 600_000 });
  const data = random.bytes(1 << 20);
  rig.server.missing.add(0);
  await (await rig.layout()).write(at(1000), data);
  rig.server.missing.add(1);
  t.ok((await readFrom(await rig.layout(), 1000, data.length)).equals(data));
});

t.test('a write that fails between data and parity', async (t) => {
  const { rig, layout } = await filled(RAID5);
  rig.faultFor = failing('write', [3]);
  await t.rejects(layout.write(at(70), random.bytes(10)), { code: 'failed' });
  t.same(rig.server.inconsistentRows(), [0], 'the stripe is torn');

  rig.requests = [];
  await t.rejects(layout.write(at(0), random.bytes(10)), { code: 'failed' }, 'the next write to it is refused');
  t.same(served(rig, 'write'), [], 'before it tears anything');
  rig.faultFor = failing('read', [0]);
  await t.rejects(readFrom(layout, 0, 64), { code: 'failed' }, 'the old parity is never used to rebuild');

  t.same(await layout.commit(), [{ body: { hadError: true } }]);
  t.match(await rig.giveBack(layout), [
    { component: 0, isWrite: false },
    { component: 3, offset: 6, length: 10, isWrite: true, fault: 'io' },
  ]);
  t.same(rig.server.inconsistentRows(), []);
});

t.test('nothing is rebuilt from a component that has lost an unstable write', async (t) => {
  const { rig, model, layout } = await filled(RAID5);
  await layout.write(at(70), random.bytes(10));
  // Component 1 restarts, which only a flush can tell, and component 0 fails a read.
  rig.server.components[1].write(6, model.subarray(70, 80));
  rig.faultFor = (request) => failing('flush', [1])(request) ?? failing('read', [0])(request);
  await t.rejects(readFrom(layout, 0, 64), { code: 'failed' });
  rig.faultFor = () => undefined;
  await t.rejects(layout.commit(), { code: 'failed' }, 'and the commit still learns of the loss');
});

t.test('sending a torn write again mends its parity, even if the report was lost', async (t) => {
  for (const failed of [1, 3]) {
    const { rig, layout } = await filled(RAID5);
    const data = random.bytes(10);
    rig.faultFor = failing('write', [failed]);
    await t.rejects(layout.write(at(70), data));
    rig.faultFor = () => undefined;
    await (await rig.layout()).write(at(70), data);
    t.same(rig.server.inconsistentRows(), []);
  }
});

t.test('a gate that closes', async (t) => {
  const closed = new Error('recalled');
  const gateOpenFor = (requests) => () => {
    if (requests-- <= 0) throw closed;
  };
  const { layout } = await filled(RAID5);
  t.equal(await layout.write(at(0, gateOpenFor(0)), random.bytes(192)).catch((error) => error), closed);
  t.equal(await layout.read(at(0, gateOpenFor(1)), Buffer.alloc(192)).catch((error) => error), closed);
  t.same(await layout.finish(), [], 'before any write is nothing to report');

  const { rig, layout: begun } = await filled(RAID5);
  const bytes = random.bytes(192);
  await begun.write(at(0, gateOpenFor(1)), bytes);
  t.same(await rig.giveBack(begun), [], 'nor is a stripe that has begun, which is finished');
  t.same(rig.serverRead(192), bytes);
});

t.test('a gate that closes never parts data from the parity that holds a lost unit', async (t) => {
  for (let passes = 0; passes < 8; passes++) {
    const { rig, model } = await filled(RAID5);
    rig.server.missing.add(2);
    const layout = await rig.layout();
    let left = passes;
    const gate = () => assert.ok(left-- > 0);
    await layout.write(at(0, gate), random.bytes(64)).catch(() => {});
    t.same(await rig.giveBack(layout), []);
    t.same(rig.serverRead(192).subarray(64), model.subarray(64, 192), `after ${passes} requests`);
  }
});

t.test('writes that could not be made stable are reported', async (t) => {
  for (const isCommitted of [true, false]) {
    const { rig, layout } = await filled(RAID5);
    await layout.write(at(0), random.bytes(10));
    await layout.commit();
    await layout.write(at(20), random.bytes(10));
    rig.faultFor = failing('flush', [3]);
    if (isCommitted) await t.rejects(layout.commit(), { code: 'failed' });
    t.same(await layout.finish(), [{ component: 3, offset: 20, length: 10, isWrite: true, fault: 'io' }]);
  }
});

t.test('more losses than there is parity for are left to the MDS', async (t) => {
  for (const [shape, lost] of [
    [{ pattern: 'dense', width: 3 }, [1]],
    [{ pattern: 'dense', width: 2, copies: 2 }, [2, 3]],
    [RAID5, [0, 2]],
    [{ pattern: 'pq', width: 5 }, [0, 1, 4]],
  ]) {
    const { rig, model } = await filled(shape);
    for (const index of lost) rig.server.missing.add(index);
    const layout = await rig.layout();
    await t.rejects(readFrom(layout, 0, model.length), { code: 'failed', message: /too many components/ });
    await t.rejects(layout.write(at(0), model), { code: 'failed', message: /too many components/ });
  }
});

t.test('a refused credential asks for a fresh layout instead of a rebuild', async (t) => {
  const { rig, layout } = await filled(RAID5);
  rig.faultFor = failing('read', [0], 'badCredential');
  await t.rejects(readFrom(layout, 0, 10), { code: 'stale', forgetDevice: Buffer.alloc(16, 0) });
  t.same(served(rig, 'read'), [0]);
});

t.test('a failure that a read works round is reported soon, and later files avoid the device', async (t) => {
  const { rig, model, layout } = await filled(RAID5);
  rig.faultFor = failing('read', [1], 'unreachable');
  t.same(await readFrom(layout, 64, 64), model.subarray(64, 128));
  t.same(await layout.finish(), [{ component: 1, offset: 0, length: 64, isWrite: false, fault: 'unreachable' }]);
  rig.requests = [];
  const next = await rig.layout();
  t.same(await readFrom(next, 0, model.length), model);
  t.notOk(rig.requests.some(({ index }) => index === 1));
  t.equal(rig.earlyReturns, 1);

  rig.faultFor = failing('read', [2]);
  t.same(await readFrom(next, 0, model.length), model, 'until they cannot do without it');
});

t.test('mirrors are read by metric, and equal ones in turn', async (t) => {
  const rig = new Rig({ pattern: 'dense', width: 2, copies: 3 });
  rig.metrics = [5, 1, 9, 2, 2, 7];
  const layout = await rig.layout();
  await readFrom(layout, 0, 6 * 128);
  t.same([...new Set(served(rig, 'read'))], [1, 3, 4]);
  rig.requests = [];
  rig.faultFor = failing('read', [1]);
  await readFrom(layout, 0, 64);
  t.same(served(rig, 'read'), [0, 1], 'the next nearest stands in');
});

t.test('segments', async (t) => {
  const { rig, model } = await filled({ ...RAID5, groups: 2, groupDepth: 2 });
  const layout = await rig.layout({ start: 384, end: 768, listed: [4, 5, 6, 7] });
  t.same(await readFrom(layout, 384, 384), model.subarray(384), 'may list only the components that they need');
  await layout.add({ start: 0, end: 384, iomode: 'read', body: rig.body([0, 1, 2, 3]) });
  t.same(await readFrom(layout, 0, 768), model, 'one read may span two');
  await t.rejects(layout.write(at(0), model), { message: /does not cover/ }, 'a read segment takes no write');
  t.match(layout.describe(), [
    { start: 0, end: 384, kind: 'RAID-5, in groups of 4', stripeUnit: 64 },
    {
      start: 384,
      mirrors: [[{ device: 'device4' }, { device: 'device5' }, { device: 'device6' }, { device: 'device7' }]],
    },
  ]);

  const short = await rig.layout({ listed: [0, 1, 2, 3] });
  await t.rejects(readFrom(short, 384, 1), { code: 'invalid', message: /leaves out a component/ });
  const cut = await rig.layout({ end: 200 });
  await t.rejects(cut.write(at(195), Buffer.alloc(1)), { code: 'invalid', message: /part of a parity stripe/ });
  await t.rejects(rig.layout({ listed: [0, 1, 1] }), { code: 'invalid', message: /twice/ });
  await t.rejects(rig.layout({ listed: [7, 0] }), { code: 'invalid', message: /more components/ });
  const mirrored = new Rig({ pattern: 'dense', width: 2, copies: 2 });
  await t.rejects(mirrored.layout({ listed: [1, 2] }), { code: 'invalid', message: /only some mirrors/ });
});

t.test('a layout none of whose devices opens is out of reach', async (t) => {
  const rig = new Rig(RAID5);
  rig.faultFor = failing('open', rig.indices, 'unreachable');
  await t.rejects(rig.layout(), { code: 'unreachable' });
});

t.test('a report stays small however many writes failed', async (t) => {
  const { rig, layout } = await filled({ pattern: 'dense', width: 1 });
  for (let offset = 10; offset < 2000; offset += 2) await layout.write(at(offset), Buffer.alloc(1));
  rig.faultFor = failing('flush', [0]);
  t.match(await layout.finish(), [{ offset: 10, length: 1989 }]);
});
