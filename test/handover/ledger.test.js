/** Whatever a daemon has recorded is what its successor finds. */
import { fstatSync, readFileSync, writeSync } from 'node:fs';
import { brotliDecompressSync } from 'node:zlib';
import t from 'tap';
import { STATE_VERSION } from '../../dist/handover/arena.js';
import { createLedger, inheritLedger } from '../../dist/handover/ledger.js';
import { Slab } from '../../dist/support/slab.js';
import * as xdr from '../../dist/xdr/index.js';
import { seeded } from '../support/random.js';
import { ROWS } from './state-1.js';

t.test('rows of any size, added, changed and removed over many successions', async (t) => {
  const random = seeded('ledger');
  let ledger = createLedger();
  let rowsById = new Map();
  const expected = new Map();
  for (let generation = 1; generation <= 20; generation++) {
    for (let step = 0; step < 500; step++) {
      const id = random.below(300);
      if (random.chance(0.3)) {
        rowsById.get(id)?.remove();
        expected.delete(id);
      } else {
        expected.set(id, random.bytes(random.below(2 ** random.below(15))).toString('hex'));
        rowsById.set(id, ledger.lostPaths.put(rowsById.get(id), expected.get(id), id));
      }
    }
    const lastId = ledger.arena.nextId();
    ledger = inheritLedger(ledger.arena.fd);
    const rows = ledger.lostPaths.takeInherited();
    rowsById = new Map(rows.map((row) => [row.mark, row]));
    const isRight = rows.length === expected.size && rows.every(({ mark, value }) => expected.get(mark) === value);
    t.ok(isRight && ledger.arena.nextId() > lastId && ledger.arena.generation === generation);
  }
});

t.test('the records of a listing have the bytes that their codecs give', async (t) => {
  const random = seeded('listed');
  const ledger = createLedger();
  const id = () => random.below(2 ** random.below(21)) * 2 ** random.below(32);
  const { listed, nodes, names } = ledger;
  const pairs = Array.from({ length: 3000 }, () => {
    const [node, parent, name] = [id(), id(), random.bytes(random.below(129))];
    const fileId = random.chance(0.5) ? random.bytes(8).readBigUInt64BE() : undefined;
    const record = { node, fileHandle: name, type: random.below(9), fileId, volume: random.below(1000) };
    // So that cells are used again with other bytes in them.
    ledger.requests.addBytes(random.bytes(random.below(200)), 0).remove();
    return [
      [listed.addNode(record, 0), xdr.encode(nodes.codec, record)],
      [listed.addName(parent, name, node), xdr.encode(names.codec, { parent, name, node })],
    ];
  });
  t.strictSame(
    pairs.flat().filter(([cell, expected]) => !listed.cells.read(cell).equals(expected)),
    [],
  );
  const heir = inheritLedger(ledger.arena.fd);
  t.strictSame([heir.nodes.inheritedCount, heir.names.inheritedCount], [3000, 3000]);
});

t.test('a death in the middle of a change leaves one row', async (t) => {
  const ledger = createLedger();
  const row = ledger.lostPaths.add('old');
  ledger.lostPaths.cells.free = () => {
    throw new Error('dead');
  };
  t.throws(() => row.set('new'), /dead/);
  const found = inheritLedger(ledger.arena.fd).lostPaths.takeInherited();
  t.strictSame(
    found.map(({ value }) => value),
    ['new'],
  );
});

t.test('bytes that a record claims are not given out again', async (t) => {
  const ledger = createLedger();
  const slab = Slab.in(ledger.slabs.take(4096));
  slab.bytes.write('unsafe', 100);
  const { slabs } = inheritLedger(ledger.arena.fd);
  const { data } = slabs.claim(slab.placeOf(slab.bytes.subarray(100)), 6);
  slabs.releaseInherited();
  for (let count = 0; count < 300; count++) slabs.take(4096).bytes.fill(0);
  t.equal(String(data), 'unsafe');
});

t.test('idle buffers can be given back, between ones that are in use', async (t) => {
  const { slabs, arena } = createLedger();
  const rooms = Array.from({ length: 12 }, (_, index) => {
    const room = slabs.takeInbox();
    room.bytes.fill(index + 1);
    return room;
  });
  const before = fstatSync(arena.fd).blocks;
  for (const [index, room] of rooms.entries()) if (index % 6 > 0) room.giveBack();
  slabs.shedIdle();
  t.ok(fstatSync(arena.fd).blocks < before / 2, 'the memory is free');
  for (let count = 0; count < 10; count++) slabs.takeInbox().bytes.fill(99);
  for (const index of [0, 6]) t.ok(rooms[index].bytes.equals(Buffer.alloc(rooms[index].bytes.length, index + 1)));
});

t.test('each server has rows of its own', async (t) => {
  const first = createLedger();
  for (const server of [0, 1, 64]) first.ofServer(server).lostPaths.add(`on ${server}`);
  const second = inheritLedger(first.arena.fd);
  t.strictSame(second.ofServer(64).lostPaths.peekInherited(), ['on 64']);
  second.discardOtherServers();
  const third = inheritLedger(first.arena.fd);
  t.strictSame(
    [0, 1, 64].map((server) => third.ofServer(server).lostPaths.peekInherited()),
    [['on 0'], [], ['on 64']],
  );
});

t.test('state of version 1 is still taken up', async (t) => {
  const { fd } = createLedger().arena;
  const image = brotliDecompressSync(readFileSync(new URL('state-1.br', import.meta.url)));
  writeSync(fd, image, 0, image.length, 0);
  const ledger = inheritLedger(fd);
  const found = [...new Set(ROWS.map(([name]) => name))]
    .flatMap((name) => ledger[name].takeInherited().map(({ mark, value }) => ({ mark, row: [name, value] })))
    .sort((a, b) => a.mark - b.mark);
  t.same(
    found,
    ROWS.map((row, index) => ({ mark: index + 1, row })),
  );
  const [request] = ledger.requests.takeInherited();
  t.equal(`${request.bytes} ${ledger.slabs.claim(request.secondMark, 6).data}`, 'request unsafe');
  t.equal(readFileSync(fd).readUInt32LE(4), STATE_VERSION, 'and no older daemon takes it back');
});
