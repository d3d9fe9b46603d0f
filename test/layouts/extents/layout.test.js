import { setImmediate as turn } from 'node:timers/promises';
import t from 'tap';
import { extentList } from '../../../dist/layouts/extents/wire.js';
import { StorageError } from '../../../dist/storage/disk.js';
import { deferred } from '../../../dist/support/async.js';
import { Slab } from '../../../dist/support/slab.js';
import * as xdr from '../../../dist/xdr/index.js';
import { seeded } from '../../support/random.js';
import { BLOCK, deviceId, extent, MemoryDisk, poison, rig } from './rig.js';

const filled = (text, blocks = 1) => Buffer.alloc(blocks * BLOCK, text);
const zeros = (blocks) => filled(0, blocks);

function patched(bytes, offset, text) {
  const copy = Buffer.from(bytes);
  copy.write(text, offset);
  return copy;
}

const failing = (command, code) => async (name) => {
  if (name === command) throw new StorageError(code, 'injected');
};

t.test('holes and uninitialised storage read as zeros, without a look at the disk', async (t) => {
  const { grant, read, disk, layout } = await rig();
  disk.blocks(10, 2).fill('r');
  disk.blocks(30).fill('w');
  await grant('read', [extent('read', 0, 2, 10), extent('none', 2, 1)]);
  await grant('write', [extent('invalid', 3, 1, 20), extent('readWrite', 4, 1, 30)]);
  t.same(await read(0, 5 * BLOCK), Buffer.concat([filled('r', 2), zeros(2), filled('w')]));
  t.same(disk.calls, [
    ['read', 10 * BLOCK, 2 * BLOCK],
    ['read', 30 * BLOCK, BLOCK],
  ]);
  t.same(
    layout.describe().map(({ kind }) => kind),
    ['data', 'hole', 'unwritten', 'data'],
  );
  t.same(layout.describe()[3].mirrors, [[{ device: 'a', offset: 30 * BLOCK }]]);
});

t.test('aligned I/O within one extent is one command', async (t) => {
  const { grant, read, write, disk } = await rig([new MemoryDisk('a', 600 * BLOCK)]);
  await grant('write', [extent('invalid', 0, 512, 8)]);
  await write(BLOCK, filled('x', 256));
  await read(9 * BLOCK, BLOCK);
  t.same(disk.calls, [
    ['write', 9 * BLOCK, 256 * BLOCK],
    ['read', 17 * BLOCK, BLOCK],
  ]);
});

t.test('a partial block of uninitialised storage is filled with zeros, flushed and committed', async (t) => {
  const { grant, write, committed, disk } = await rig();
  await grant('write', [extent('invalid', 0, 4, 20)]);
  await write(2 * BLOCK - 2, 'four');
  t.same(disk.blocks(20, 4), Buffer.concat([poison(BLOCK), patched(zeros(2), BLOCK - 2, 'four'), poison(BLOCK)]));
  t.same(await committed(), [extent('readWrite', 1, 2, 21)]);
  t.same(
    disk.calls.map(([name]) => name),
    ['write', 'flush'],
  );
});

t.test('an overwrite is flushed, and committed with an empty list; nothing written, nothing sent', async (t) => {
  const { grant, write, layout, disk } = await rig();
  await grant('write', [extent('readWrite', 0, 1, 20)]);
  t.same(await layout.commit(1000), []);
  await write(0, filled('x'));
  t.same(await layout.commit(1000), [{ body: Buffer.alloc(4) }]);
  t.equal(disk.calls.at(-1)[0], 'flush');
});

t.test('copy-on-write merges partial blocks from the old place, and never writes there', async (t) => {
  const { grant, read, write, committed, disk, other, layout } = await rig();
  other.blocks(5, 4).fill('o');
  await grant('write', [extent('read', 0, 4, 5, 1), extent('invalid', 0, 4, 20)]);
  const text = 'n'.repeat(BLOCK + 20);
  await write(BLOCK - 10, text);
  t.same(
    other.calls,
    [
      ['read', 5 * BLOCK, BLOCK],
      ['read', 7 * BLOCK, BLOCK],
    ],
    'the whole block is not read',
  );
  t.same(
    layout.describe().map(({ kind }) => kind),
    ['data', 'copy-on-write'],
  );
  other.blocks(5, 3).fill('!');
  t.same(await read(0, 4 * BLOCK), patched(filled('o', 4), BLOCK - 10, text), 'later reads use the new place');
  t.same(disk.blocks(23), poison(BLOCK));
  t.same(await committed(), [extent('readWrite', 0, 3, 20)]);
});

t.test('a source may cover only some sectors of a block', async (t) => {
  const { grant, write, disk, other } = await rig();
  other.blocks(5).fill('o');
  await grant('write', [{ ...extent('read', 0, 1, 5, 1), length: 1024 }, extent('invalid', 0, 1, 20)]);
  await write(2000, 'new');
  t.same(disk.blocks(20), patched(patched(zeros(1), 0, 'o'.repeat(1024)), 2000, 'new'));
});

t.test('a commit waits for reads of the old place, which the server may then reuse', async (t) => {
  const { grant, read, write, layout, other } = await rig();
  await grant('write', [extent('read', 0, 1, 5, 1), extent('invalid', 0, 1, 20)]);
  const slow = deferred();
  other.before = () => slow.promise;
  const order = [];
  const reading = read(0, BLOCK);
  await write(0, filled('n'));
  const committing = layout.commit(1000).then(() => order.push('commit'));
  await turn();
  order.push('read');
  slow.resolve();
  await Promise.all([reading, committing]);
  t.same(order, ['read', 'commit']);
});

t.test('what lies past the end of the file is neither shown nor kept', async (t) => {
  for (const extents of [[extent('readWrite', 0, 2, 20)], [extent('read', 0, 2, 20), extent('invalid', 0, 2, 40)]]) {
    const { grant, read, write, disk } = await rig();
    disk.blocks(20).write('head');
    await grant('write', extents, { fileSize: 4 });
    t.same(await read(0, 2 * BLOCK), patched(zeros(2), 0, 'head'));
    await write(BLOCK + 7, 'far');
    await write(100, 'near');
    const stored = disk.blocks(extents.at(-1).storageOffset / BLOCK, 2);
    t.same(stored, patched(patched(patched(zeros(2), 0, 'head'), 100, 'near'), BLOCK + 7, 'far'));
    t.same(await read(0, 2 * BLOCK), stored);
  }
});

t.test('a later grant does not undo our writes', async (t) => {
  const { grant, read, write, committed, other } = await rig();
  other.blocks(5, 3).fill('o');
  const copy = [extent('read', 0, 3, 5, 1), extent('invalid', 0, 3, 20)];
  await grant('write', copy);
  await write(BLOCK, filled('n'));
  const expected = Buffer.concat([filled('o'), filled('n'), filled('o')]);
  for (const [iomode, extents] of [
    ['write', copy],
    ['read', [copy[0]]],
    ['read', [extent('none', 1, 1)]],
  ]) {
    await grant(iomode, extents);
    t.same(await read(0, 3 * BLOCK), expected);
  }
  t.same(await committed(), [extent('readWrite', 1, 1, 21)]);
  await grant('write', copy, { fileSize: 0 });
  t.same(await read(0, 3 * BLOCK), expected, 'nor does one that is older than the commit');
});

t.test('a write grant replaces an earlier read grant', async (t) => {
  const { grant, read, write } = await rig();
  await grant('read', [extent('none', 0, 3)]);
  await t.rejects(write(0, 'x'), { code: 'invalid' });
  await grant('write', [extent('invalid', 1, 1, 20)]);
  await write(BLOCK, 'x');
  t.same(await read(0, 3 * BLOCK), patched(zeros(3), BLOCK, 'x'));
});

t.test('extents are permissions, and only within their segment', async (t) => {
  const { grant, read, write, disk } = await rig();
  await grant('write', [extent('readWrite', 0, 4, 20)], { start: BLOCK, end: 2 * BLOCK });
  await grant('read', [extent('read', 2, 1, 22)]);
  for (const first of [0, 1]) await t.rejects(write(first * BLOCK, filled('x', 2)), { code: 'invalid' });
  await t.rejects(read(2 * BLOCK, 2 * BLOCK), { code: 'invalid' });
  t.same(disk.calls, []);
});

t.test('if a writable extent moves, nothing is committed: the server would expose the new place', async (t) => {
  const { grant, write, layout } = await rig();
  await grant('write', [extent('invalid', 0, 1, 20)]);
  await write(0, 'x');
  await t.rejects(grant('write', [extent('invalid', 0, 1, 30)]), { code: 'invalid', message: /moved/ });
  await t.rejects(layout.commit(1000), { code: 'invalid' });
});

for (const [sectorSize, blockSize] of [
  [512, BLOCK],
  [4096, BLOCK],
  [4096, 4 * BLOCK],
]) {
  t.test(`concurrent small writes all survive: sectors of ${sectorSize}, blocks of ${blockSize}`, async (t) => {
    const random = seeded(sectorSize + blockSize);
    const disks = ['a', 'b'].map((name) => new MemoryDisk(name, 64 * BLOCK, sectorSize));
    for (const disk of disks) disk.before = async () => random.chance(0.5) && turn();
    const { grant, read, write, committed, other } = await rig(disks, blockSize);
    const model = Buffer.concat([random.bytes(4 * BLOCK), zeros(4)]);
    model.copy(other.blocks(8, 4));
    await grant('write', [extent('read', 0, 4, 8, 1), extent('invalid', 0, 8, 20)]);
    const tasks = [];
    for (let at = 1, data; at < model.length - 300; at += data.length + random.below(40)) {
      data = random.bytes(random.between(1, 300));
      data.copy(model, at);
      tasks.splice(random.below(tasks.length + 1), 0, [at, data]);
    }
    await Promise.all(tasks.map(([at, data]) => write(at, data)));
    t.same(await read(0, model.length), model);
    t.same(await read(4001, 777), model.subarray(4001, 4778));
    t.same(await committed(), [extent('readWrite', 0, 8, 20)]);
  });
}

t.test('a write that ends during a flush belongs to the next commit', async (t) => {
  const { grant, write, committed, disk } = await rig();
  await grant('write', [extent('invalid', 0, 2, 20)]);
  await write(0, 'first');
  disk.before = async (name) => {
    disk.before = async () => {};
    if (name === 'flush') await write(BLOCK, 'second');
  };
  t.same(await committed(), [extent('readWrite', 0, 1, 20)]);
  t.same(await committed(), [extent('readWrite', 1, 1, 21)]);
  t.equal(disk.calls.at(-1)[0], 'flush');
});

t.test('10,000 extents are written in any order, and committed sorted, in pieces that fit', async (t) => {
  const count = 10_000;
  const { grant, write, layout } = await rig([new MemoryDisk('a', 2 * count * 512)], 512);
  const sector = (state, index) => extent(state, index / 8, 1 / 8, (2 * index) / 8);
  const shuffled = Array.from({ length: count }, (_, index) => (index * 7919) % count);
  for (const index of shuffled) await grant('write', [sector('invalid', index)]);
  for (const index of shuffled) await write(index * 512, 'x');
  const updates = await layout.commit(1000);
  const lists = updates.map(({ body }) => xdr.decode(extentList, body));
  const expected = Array.from({ length: count }, (_, index) => sector('readWrite', index));
  t.ok(xdr.encode(extentList, lists.flat()).equals(xdr.encode(extentList, expected)));
  t.ok(updates.every(({ body }) => body.length <= 1000));
  t.equal(updates.length, Math.ceil(count / 22));
  t.same(updates[1].range, { start: 22 * 512, end: 44 * 512 }, 'the size cannot run ahead of a piece');
  t.equal(updates.at(-1).range.end, count * 512);
});

t.test('a layout that has grown too large asks for a fresh one', async (t) => {
  const { grant } = await rig();
  const many = (first) => Array.from({ length: 23_000 }, (_, index) => extent('read', first + index, 1, 5));
  for (let round = 0; round < 6; round++) await grant('read', many(round * 23_000));
  await t.rejects(grant('read', [extent('none', 0, 1)]), { code: 'stale' });
});

t.test('a failed write is not committed, ends all writing, and is waited for before the return', async (t) => {
  const { grant, write, committed, disk, layout } = await rig();
  await grant('write', [extent('invalid', 0, 3, 20)]);
  await write(0, 'good');
  disk.before = failing('write', 'timeout');
  await t.rejects(write(BLOCK, 'late'), { code: 'failed', forgetDevice: deviceId(0) });
  disk.before = async () => {};
  await t.rejects(write(BLOCK + 100, 'the late write would undo this'), { code: 'failed' });
  t.same(await committed(), [extent('readWrite', 0, 1, 20)]);
  t.same(await layout.finish(), Buffer.alloc(0));
  t.equal(disk.calls.at(-1)[0], 'settle');
});

t.test('after a failed flush no commit succeeds', async (t) => {
  const { grant, write, disk, layout } = await rig();
  await grant('write', [extent('invalid', 0, 1, 20)]);
  await write(0, 'x');
  disk.before = failing('flush', 'io');
  await t.rejects(layout.commit(1000), { code: 'failed' });
  disk.before = async () => {};
  await t.rejects(layout.commit(1000), { code: 'failed' });
});

t.test('the gate stops a write between its read and its store', async (t) => {
  const { grant, write, disk } = await rig();
  await grant('write', [extent('readWrite', 0, 1, 20)]);
  const closed = new Error('closed');
  const gate = () => {
    if (disk.calls.length > 0) throw closed;
  };
  t.equal(await write(1, 'x', gate).catch((error) => error), closed);
  t.same(disk.calls, [['read', 20 * BLOCK, BLOCK]]);
});

t.test('no slab has leaked', async (t) => t.equal(Slab.outstanding, 0));
