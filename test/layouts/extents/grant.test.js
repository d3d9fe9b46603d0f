import t from 'tap';
import { extentList } from '../../../dist/layouts/extents/wire.js';
import * as xdr from '../../../dist/xdr/index.js';
import { seeded } from '../../support/random.js';
import { BLOCK, extent, MemoryDisk, rig } from './rig.js';

const invalid = extent('invalid', 0, 2, 20);

const BROKEN = [
  ['read', [extent('readWrite', 0, 1, 20)], /read layout has a writable/],
  ['read', [invalid], /read layout has a writable/],
  ['write', [invalid, extent('none', 2, 1)], /write layout has a hole/],
  ['write', [], /first extent/, { end: BLOCK }],
  ['write', [extent('read', 0, 1, 5)], /first extent/],
  ['read', [extent('read', 1, 1, 5)], /first extent/, { start: 0 }],
  ['read', [extent('read', 0, 1, 5), extent('read', 1, 1, 9)], /first extent/, { start: BLOCK }],
  ['write', [invalid, extent('invalid', 2, 0, 30)], /empty/],
  ['read', [extent('read', 1, 1, 5), extent('read', 0, 1, 9)], /out of order/],
  ['write', [invalid, extent('read', 0, 2, 5)], /out of order/],
  ['read', [extent('read', 0, 1, 5), extent('read', 2, 1, 9)], /overlap or leave a gap/],
  ['write', [invalid, extent('readWrite', 1, 2, 30)], /overlap or leave a gap/],
  ['write', [invalid], /stop short/, { end: 3 * BLOCK, fileSize: 0 }],
  ['write', [invalid], /stop short/, { end: Infinity }],
  ['read', [extent('read', 0, 1, 5)], /stop short/, { end: 3 * BLOCK, fileSize: BLOCK + 1 }],
  ['write', [extent('read', 0, 3, 5), invalid], /no storage to be copied to/, { end: 2 * BLOCK }],
  ['write', [extent('readWrite', 0, 2, 20), extent('read', 1, 1, 5)], /no storage to be copied to/],
  ['write', [extent('read', 0, 2, 5), invalid, extent('read', 1, 1, 9)], /read-only extents overlap/],
  ['write', [{ ...invalid, storageOffset: 512 }], /not aligned/],
  ['write', [{ ...invalid, length: 512 }], /not aligned/],
  ['write', [{ ...invalid, fileOffset: 512 }], /not aligned/],
  ['write', [invalid], /segment is not aligned/, { end: 512 }],
  ['read', [{ ...extent('read', 0, 1), length: 100 }], /not aligned/],
  ['read', [{ ...extent('read', 0, 1), storageOffset: 100 }], /not aligned/],
  ['write', [extent('invalid', 0, 2, 255)], /past the end of its volume/],
  ['read', [{ ...extent('read', 0, 1), storageOffset: 2 ** 64 - BLOCK }], /past the end of its volume/],
  ['read', [{ ...extent('read', 0, 1), length: Infinity }], /beyond the largest file/],
  ['write', [extent('read', 0, 2, 21), invalid], /shares its storage/],
  ['write', [extent('read', 0, 2, 19), invalid], /shares its storage/],
  ['write', [invalid, extent('readWrite', 2, 1, 21)], /shares its storage/],
  ['write', [invalid], /does not decode/, { body: Buffer.from([0, 0, 0, 1]) }],
];

t.test('a segment that breaks a rule is refused whole', async (t) => {
  for (const [iomode, extents, message, fields] of BROKEN) {
    const { grant, layout } = await rig();
    await t.rejects(grant(iomode, extents, fields), { code: 'invalid', message }, String(message));
    t.same(layout.describe(), []);
  }
});

t.test('extents and blocks must be whole sectors', async (t) => {
  const wide = () => [new MemoryDisk('a', 64 * BLOCK, 4096)];
  const refused = { code: 'invalid', message: /sectors/ };
  await t.rejects((await rig(wide())).grant('read', [{ ...extent('read', 0, 1), storageOffset: 512 }]), refused);
  await t.rejects((await rig(wide(), 1024)).grant('write', [invalid]), refused);
  for (const blockSize of [0, 1000, 2 ** 30]) {
    await t.rejects((await rig(wide(), blockSize)).grant('write', [invalid]), { message: /block size/ });
  }
});

t.test('what the rules allow is taken', async (t) => {
  const { grant, read, disk } = await rig();
  disk.blocks(5).fill('d');
  await grant('read', [extent('read', 0, 1, 5), extent('read', 1, 1, 5)], { end: Infinity, fileSize: 2 * BLOCK });
  t.same(await read(BLOCK - 1, BLOCK + 3), Buffer.from(`${'d'.repeat(BLOCK + 1)}\0\0`), 'shared storage, a short list');
  await grant('read', [{ ...extent('none', 2, 1), length: Infinity, storageOffset: Infinity }]);
  t.same(await read(2 ** 50, 3), Buffer.alloc(3), 'an endless hole');
});

t.test('data may end at the exact size of the file, if the rest of its block is granted right after it', async (t) => {
  const fileSize = BLOCK + 100;
  const data = { ...extent('readWrite', 0, 1, 5), length: fileSize };
  const rest = {
    state: 'invalid',
    fileOffset: fileSize,
    length: 3 * BLOCK - fileSize,
    storageOffset: 5 * BLOCK + fileSize,
  };
  const { grant, read, write, committed, disk } = await rig();
  disk.bytes.fill('d', 5 * BLOCK, 5 * BLOCK + fileSize);
  for (const elsewhere of [
    { storageOffset: 9 * BLOCK + 100 },
    { deviceId: Buffer.alloc(16, 1) },
    { state: 'readWrite' },
  ])
    await t.rejects(grant('write', [data, { ...data, ...rest, ...elsewhere }], { fileSize }), { code: 'invalid' });
  await t.rejects(grant('write', [data], { fileSize }), { code: 'invalid' });

  await grant('read', [{ ...data, state: 'read' }], { fileSize });
  t.same(await read(fileSize - 1, 1), Buffer.from('d'));
  await grant('write', [data, { ...data, ...rest }], { fileSize });
  t.same(await read(fileSize - 1, 3), Buffer.from('d\0\0'), 'what is uninitialised reads as zeros');
  await write(fileSize + 1, 'w');
  t.same(disk.blocks(6), Buffer.from(`${'d'.repeat(100)}\0w`.padEnd(BLOCK, '\0')));
  t.same(await committed(), [extent('readWrite', 1, 1, 6)], 'the block is listed');
  await write(fileSize + 2, 'w');
  t.same(await committed(), [], 'once');
});

t.test('a damaged extent list is refused, or else writes only where it says', async (t) => {
  const random = seeded('extent lists');
  const sound = [extent('read', 0, 2, 5, 1), extent('invalid', 0, 4, 8), extent('readWrite', 4, 2, 1)];
  const outcomes = { refused: 0, taken: 0, stray: 0 };
  for (let round = 0; round < 2000; round++) {
    let body = xdr.encode(extentList, sound);
    for (let left = random.between(1, 3); left > 0; left--) body[random.below(body.length)] ^= 1 << random.below(8);
    if (random.chance(0.1)) body = body.subarray(0, random.below(body.length));
    const disks = ['a', 'b'].map((name) => new MemoryDisk(name, 16 * BLOCK));
    const { grant, read, write } = await rig(disks);
    const error = await grant('write', sound, { body }).catch((caught) => caught);
    if (error !== undefined) {
      if (error.code !== 'invalid') throw error;
      outcomes.refused++;
      continue;
    }
    outcomes.taken++;
    await read(0, 6 * BLOCK);
    await write(1, Buffer.alloc(6 * BLOCK - 2));
    const writable = xdr.decode(extentList, body).filter(({ state }) => state !== 'read');
    for (const [index, disk] of disks.entries()) {
      const allows = (offset) =>
        writable.some(
          (to) => to.deviceId[0] % 2 === index && offset >= to.storageOffset && offset < to.storageOffset + to.length,
        );
      const written = disk.calls.filter(([name]) => name === 'write');
      outcomes.stray += written.filter(([, offset, length]) => !allows(offset) || !allows(offset + length - 1)).length;
    }
  }
  t.equal(outcomes.stray, 0);
  t.ok(outcomes.refused > 200 && outcomes.taken > 200, 'both happen often');
});
