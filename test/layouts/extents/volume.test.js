import t from 'tap';
import { createBlockDriver } from '../../../dist/layouts/block/driver.js';
import { blockDeviceAddress } from '../../../dist/layouts/block/wire.js';
import { createScsiDriver } from '../../../dist/layouts/scsi/driver.js';
import { scsiDeviceAddress } from '../../../dist/layouts/scsi/wire.js';
import * as xdr from '../../../dist/xdr/index.js';
import { seeded } from '../../support/random.js';
import { BLOCK, context, deviceId, MemoryDisk, openDevice, simple, sourceOf } from './rig.js';

const slice = (member, first, count) => ({ kind: 'slice', member, start: first * BLOCK, length: count * BLOCK });
const concat = (...members) => ({ kind: 'concat', members });
const stripe = (blocks, ...members) => ({ kind: 'stripe', unit: blocks * BLOCK, members });

const twoDisks = () => [new MemoryDisk('a', 16 * BLOCK), new MemoryDisk('b', 16 * BLOCK, 4096)];

const TREE = [slice(0, 1, 5), slice(1, 10, 5), stripe(2, 2, 3), slice(1, 2, 3), concat(5, 4), slice(6, 1, 10)];

t.test('a nested volume puts each block where the RFC does', async (t) => {
  const [a, b] = twoDisks();
  const { volume, ...device } = await openDevice([a, b], [simple('a'), simple('b'), ...TREE]);
  t.same([volume.size, volume.sectorSize, device.id], [10 * BLOCK, 4096, deviceId(0)]);
  const places = Array.from({ length: 10 }, (_, block) => volume.locate(block * BLOCK, BLOCK));
  t.equal(places.map(({ disk, offset }) => disk.name + offset / BLOCK).join(' '), 'b3 b4 a1 a2 b10 b11 a3 a4 b12 b13');
});

t.test('a transfer is cut where its disk changes', async (t) => {
  const [a, b] = twoDisks();
  const device = await openDevice([a, b], [simple('a'), simple('b'), ...TREE]);
  const data = seeded('transfer').bytes(6 * BLOCK);
  await device.transfer('write', BLOCK, data, () => {});
  t.same(Buffer.concat([b.blocks(4), a.blocks(1, 2), b.blocks(10, 2), a.blocks(3)]), data);
  t.equal(a.calls.length + b.calls.length, 4);
  await device.close();
  t.same([a.openings, b.openings], [0, 0]);
});

t.test('a disk that the root does not use is not opened', async (t) => {
  const [a, b] = twoDisks();
  await openDevice([a, b], [simple('a'), simple('b')]);
  t.same([a.openings, b.openings], [0, 1]);
});

t.test('a tree that breaks a rule is refused, and leaves no disk open', async (t) => {
  const doubling = Array.from({ length: 60 }, (_, index) => concat(index + 1, index + 1));
  const cases = [
    [[slice(2, 0, 1)], /itself or to a later/],
    [[concat(0, 7)], /itself or to a later/],
    [[concat()], /no members/],
    [[slice(0, 15, 2)], /past the end/],
    [[slice(0, 0, 0)], /empty/],
    [[slice(1, 1 / 8, 1)], /middle of a sector/],
    [[slice(0, 0, 1 / 8), concat(2, 1)], /middle of a sector/],
    [[stripe(0, 0, 1)], /stripe unit/],
    [[stripe(1 / 8, 0, 1)], /stripe unit/],
    [[slice(0, 0, 8), stripe(1, 1, 2)], /differ in size/],
    [doubling, /impossibly large/],
    [[simple('c'), concat(0, 1, 2)], /no disk matches/, 'unreachable'],
  ];
  for (const [volumes, message, code = 'invalid'] of cases) {
    const disks = twoDisks();
    await t.rejects(openDevice(disks, [simple('a'), simple('b'), ...volumes]), { code, message }, String(message));
    t.same(
      disks.map(({ openings }) => openings),
      [0, 0],
    );
  }
  await t.rejects(openDevice([], []), { code: 'invalid' });
});

const base = (name) => ({ kind: 'base', codeSet: 1, designatorType: 3, designator: Buffer.from(name), key: 1n });

for (const [create, codec, leaf] of [
  [createBlockDriver, blockDeviceAddress, simple],
  [createScsiDriver, scsiDeviceAddress, base],
]) {
  t.test(`${create.name}: a damaged device address is refused, or stays inside its disks`, async (t) => {
    const random = seeded(create.name);
    const disks = twoDisks();
    const driver = create(context, { disks: sourceOf(disks) });
    const codes = new Set();
    for (let round = 0; round < 3000; round++) {
      const address = xdr.encode(codec, [leaf('a'), leaf('b'), ...TREE]);
      address[random.below(address.length)] ^= 1 << random.below(8);
      try {
        const device = await driver.openDevice(address.subarray(0, random.chance(0.1) ? 50 : undefined), deviceId(0));
        await device.transfer('read', 0, Buffer.alloc(device.volume.size - (device.volume.size % BLOCK)), () => {});
        await device.close();
        codes.add('taken');
      } catch (error) {
        codes.add(error.code ?? error);
      }
    }
    t.same([...codes].sort(), ['invalid', 'taken', 'unreachable']);
    t.same(
      disks.map(({ openings }) => openings),
      [0, 0],
    );
  });
}
