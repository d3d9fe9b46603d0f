import { setImmediate as turnOfTheLoop } from 'node:timers/promises';
import t from 'tap';
import { Slab } from '../../dist/support/slab.js';
import { ReadAhead } from '../../dist/vfs/files/read-ahead.js';
import { MiB } from '../support/data-checks.js';

/** Each MiB of the file starts with its own number. */
function fileOf(mebibytes) {
  const lengths = [];
  const read = async (_right, offset, into) => {
    lengths.push(into.length / MiB);
    for (let at = 0; at < into.length; at += MiB) into.writeUInt32BE((offset + at) / MiB, at);
    return into.length;
  };
  return { lengths, io: { version: 0, size: mebibytes * MiB, largestRead: 4 * MiB, read } };
}

t.test('sixteen readers that divide a file fetch it once, and mostly in large reads', async (t) => {
  const PART = 16;
  const { io, lengths } = fileOf(16 * PART);
  const readers = Array.from({ length: 16 }, () => new ReadAhead(io, {}));
  const wrong = [];
  for (let step = 0; step < PART; step++) {
    for (const [index, reader] of [...readers.entries()].reverse()) {
      const number = index * PART + step;
      await reader.read({}, { offset: number * MiB, length: MiB }, (pieces) => {
        if (pieces[0].length !== MiB || pieces[0].readUInt32BE() !== number) wrong.push(number);
      });
    }
  }
  for (const reader of readers) reader.drop();
  const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
  t.same(wrong, []);
  t.ok(sum(lengths) <= 1.1 * 16 * PART, `${sum(lengths)} MiB were fetched`);
  t.ok(sum(lengths.filter((length) => length === 4)) >= 8 * PART, 'half or more came in reads of 4 MiB');
  t.equal(Slab.outstanding, 0);
});

t.test('reads that queue for one server hold up none for another', async (t) => {
  const answers = [];
  const slow = {
    ...fileOf(64).io,
    read: (_right, _offset, into) => new Promise((end) => answers.push(() => end(into.length))),
  };
  const readOne = (io, server) => new ReadAhead(io, server).readExactly({}, { offset: 0, length: MiB }, () => {});
  const slowServer = {};
  const queued = Array.from({ length: 20 }, () => readOne(slow, slowServer));
  const { io, lengths } = fileOf(1);
  const other = readOne(io, {});
  await turnOfTheLoop();
  t.equal(answers.length, 16, 'the slow one has its bound');
  t.same(lengths, [1], 'and the other has been asked');
  for (; answers.length > 0; await turnOfTheLoop()) answers.shift()();
  await Promise.all([...queued, other]);
});

t.test('what a reader waits for is asked for before what is read ahead', async (t) => {
  const offsets = [];
  const { io } = fileOf(64);
  const read = (right, offset, into) => {
    offsets.push(offset / MiB);
    return io.read(right, offset, into);
  };
  const reader = new ReadAhead({ ...io, read }, {});
  await reader.read({}, { offset: 40 * MiB, length: MiB }, () => {});
  reader.drop();
  t.same(offsets.slice(0, 2), [40, 41]);
});
