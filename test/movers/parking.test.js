/** A socket stands in for /dev/fuse, so that every way through the pipes can be compared with the bytes that were sent. */
import { once } from 'node:events';
import { closeSync, writeSync } from 'node:fs';
import { Socket } from 'node:net';
import t from 'tap';
import { Lane } from '../../dist/movers/lane.js';
import { Parking } from '../../dist/movers/parking.js';
import { Pipe } from '../../dist/movers/pipes.js';
import { moverHelper } from '../../dist/native/movers.js';
import { eventually } from '../support/process.js';
import { seeded } from '../support/random.js';

const LENGTH = 60_000;

/** A lane at one end of a new pair of sockets, and Node's socket at the other. */
function useLane(t, direction) {
  const [near, far] = moverHelper().socketPair();
  // Node makes a descriptor non-blocking when it takes it.
  const own = new Socket({ fd: moverHelper().duplicate(near), readable: false });
  const lane = Lane.open(near, direction);
  own.destroy();
  closeSync(near);
  const peer = new Socket({ fd: far }).on('error', () => {});
  let isOpen = true;
  const close = () => {
    if (isOpen) lane.close();
    isOpen = false;
  };
  t.teardown(() => close(peer.destroy()));
  return { lane, peer, close };
}

const job = (start) => new Promise((resolve) => start((result, piped) => resolve({ result, piped })));

/** A buffer of which three random parts are in pipes, and wrong in memory. */
function parked(random, truth) {
  const bytes = Buffer.from(truth);
  const parking = new Parking(bytes);
  parking.setOpen(true);
  const cuts = Array.from({ length: 6 }, () => random.below(LENGTH)).sort((a, b) => a - b);
  for (const at of [2, 0, 4]) {
    const part = bytes.subarray(cuts[at], cuts[at + 1] + (at === 4 ? 1 : 0));
    if (part.length === 0) continue;
    const pipe = Pipe.take();
    parking.park(part, writeSync(pipe.writeEnd, part), pipe);
    part.fill(0xee);
  }
  return { bytes, parking };
}

t.test('whatever is taken, in whatever order, arrives as it was read', async (t) => {
  const { lane, peer } = useLane(t, 'out');
  const received = [];
  peer.on('data', (chunk) => received.push(chunk));
  const random = seeded('parking');
  const expected = [];
  const seen = { spliced: 0, skipped: 0, gone: 0 };
  for (let round = 0; round < 100; round++) {
    const truth = random.bytes(LENGTH);
    const { parking } = parked(random, truth);
    for (let step = 0, next = 0; step < 8; step++) {
      const start = random.chance(0.7) ? next % LENGTH : random.below(LENGTH);
      const range = { start, end: Math.min(LENGTH, start + random.between(1, 20_000)) };
      next = range.end;
      if (!parking.has(range)) seen.gone++;
      else {
        const cargo = parking.take(range);
        expected.push(truth.subarray(range.start, range.end));
        const { result, piped } = await job((done) => lane.sendMessage(cargo, done));
        if (result !== range.end - range.start) t.fail('a message was not sent whole', { round, step, result });
        seen.spliced += piped > 0;
        seen.skipped += cargo.some(({ isSkipped }) => isSkipped);
      }
    }
    parking.release();
  }
  const all = Buffer.concat(expected);
  await eventually('all to arrive', () => Buffer.concat(received).length >= all.length);
  t.ok(Buffer.concat(received).equals(all));
  t.ok(
    Object.values(seen).every((count) => count > 10),
    'each case came up',
    seen,
  );
  t.equal(Pipe.outstanding, 0);
});

t.test('a parking that is closed leaves every byte in the buffer', async (t) => {
  const random = seeded('vacating');
  const truth = random.bytes(LENGTH);
  const { bytes, parking } = parked(random, truth);
  t.equal(Parking.around(bytes.subarray(5, 10)), parking);
  t.equal(Parking.around(Buffer.alloc(5)), undefined);
  t.notOk(bytes.equals(truth));
  parking.setOpen(false);
  t.ok(bytes.equals(truth));
  t.equal(Parking.around(bytes), undefined, 'it takes no more');

  const late = Pipe.take();
  writeSync(late.writeEnd, truth, 0, 100);
  parking.park(bytes.fill(0, 0, 100), 100, late);
  t.ok(bytes.equals(truth), 'nor does it keep a pipe that was being filled');
  t.ok(parking.isUnused);
  t.equal(Pipe.outstanding, 0);
});

t.test('what does not fit in the pipe goes into the buffer behind it', async (t) => {
  const { lane, peer } = useLane(t, 'in');
  const truth = seeded('full pipe').bytes(24 << 20);
  const bytes = Buffer.alloc(truth.length);
  const pipe = Pipe.take();
  peer.write(truth);
  const { result, piped } = await job((done) => lane.receive(bytes, pipe, done));
  t.equal(result, truth.length);
  t.ok(piped > 0 && piped < truth.length);
  const parking = new Parking(bytes);
  parking.setOpen(true);
  parking.park(bytes, piped, pipe);
  parking.vacate(bytes);
  t.ok(bytes.equals(truth));
});

t.test('a reply of more pieces than a pipe holds is still sent', async (t) => {
  const { lane, peer } = useLane(t, 'out');
  const truth = seeded('many pieces').bytes(3000);
  const pipe = Pipe.take();
  t.teardown(() => pipe.giveBack());
  const cargo = Array.from({ length: 600 }, (_, index) => {
    const bytes = Buffer.from(truth.subarray(5 * index, 5 * index + 5));
    if (index % 2 === 0) return { bytes };
    writeSync(pipe.writeEnd, bytes);
    return { bytes: bytes.fill(0), pipe };
  });
  t.same(await job((done) => lane.sendMessage(cargo, done)), { result: 3000, piped: 0 });
  t.same((await once(peer, 'data'))[0], truth);
});

t.test('the end of a stream shows as a short result', async (t) => {
  const { lane, peer } = useLane(t, 'in');
  peer.end('abc');
  t.has(await job((done) => lane.receive(Buffer.alloc(10), undefined, done)), { result: 3 });
});

t.test('once a lane is closed, no byte of its jobs moves', async (t) => {
  const { lane, peer, close } = useLane(t, 'out');
  const bytes = Buffer.alloc(32 << 20, 1);
  lane.send([bytes], () => t.fail('a dropped job was reported'));
  const received = [];
  peer.on('data', (chunk) => received.push(chunk));
  await once(peer, 'data');
  close();
  bytes.fill(2);
  await once(peer, 'end');
  t.ok(Buffer.concat(received).length < bytes.length);
  t.notOk(Buffer.concat(received).includes(2));
});
