import dns from 'node:dns';
import { inspect } from 'node:util';
import t from 'tap';
import { Chap } from '../../../dist/storage/iscsi/chap.js';
import { eventually } from '../../support/process.js';
import { seeded } from '../../support/random.js';
import { descriptor, KiB, MiB, NAA, open, readBack, recordingLogger, useFinder, useTarget } from '../support.js';

const KEY = 0x1122334455667788n;
const random = seeded('iscsi');

async function useDisk(t, settings = {}, options = {}) {
  const rig = await useTarget(t, settings);
  const finder = useFinder(t, { luns: [rig.lun], ...options });
  rig.unit.isReserved = true;
  return { ...rig, finder, disk: await finder.openByDesignator(NAA, KEY) };
}

const small = { maxSegment: 8 * KiB, firstBurst: 16 * KiB, maxBurst: 64 * KiB };

for (const [name, settings] of Object.entries({
  'no digests': { digests: { header: false, data: false } },
  'both digests': { digests: { header: true, data: true }, ...small },
  'only solicited data': { immediateData: false, initialR2T: true, ...small },
  'immediate data, then R2T': { initialR2T: true, ...small },
  'unsolicited but no immediate data': { immediateData: false, ...small },
  'a window of one command': { window: 1 },
  '4 KiB sectors and short transfers': { sectorSize: 4096, maxSectors: 31 },
})) {
  t.test(`concurrent writes and reads with ${name}`, async (t) => {
    const { disk, bytes, target } = await useDisk(t, settings);
    t.match(disk, { size: 4 * MiB, sectorSize: settings.sectorSize ?? 512 });
    const data = random.bytes(4 * MiB);
    const cuts = [0, 4, 8, 24, 64, 132, 1024, 1028, 4096].map((kib) => kib * KiB);
    const pieces = cuts.slice(1).map((end, index) => [cuts[index], end]);
    await Promise.all(pieces.map(([start, end]) => disk.write(start, data.subarray(start, end), open)));
    await disk.flush();
    t.ok(bytes.equals(data), 'the target has the bytes');
    const read = await Promise.all(pieces.map(([start, end]) => readBack(disk, start, end - start)));
    t.ok(Buffer.concat(read).equals(data), 'they read back');
    t.same(target.violations, []);
  });
}

t.test('many commands are in flight, up to the window', async (t) => {
  const { disk, server } = await useDisk(t, { window: 20 });
  await readBack(disk, 0, 512);
  server.setFrozen(true);
  let gates = 0;
  const reads = Array.from({ length: 50 }, () => disk.read(0, Buffer.alloc(512), () => gates++));
  await eventually('a full window', () => server.counters.mostInFlight === 20);
  t.equal(gates, 20, 'the others have not been to the gate yet');
  server.setFrozen(false);
  await Promise.all(reads);
  t.equal(gates, 50);
});

t.test('a write that is queued when the gate closes is never sent', async (t) => {
  const { disk, server, bytes, count } = await useDisk(t, { window: 1 });
  const closed = new Error('closed');
  let isOpen = true;
  server.inject({ operation: 'read', reply: 'hold' });
  const first = readBack(disk, 0, 512);
  const queued = disk.write(0, Buffer.alloc(512, 1), () => {
    if (!isOpen) throw closed;
  });
  await eventually('the read', () => count('read') === 1);
  isOpen = false;
  server.release();
  await Promise.all([first, queued.then(t.fail, (error) => t.equal(error, closed))]);
  t.same([bytes[0], count('write'), count('login')], [0, 0, 1]);
});

t.test('data that is asked for after the gate has closed is withheld, and other commands survive', async (t) => {
  const { disk, server, bytes, count } = await useDisk(t, small);
  let isOpen = true;
  server.inject({ operation: 'r2t', reply: 'hold', times: 2 });
  const withdrawn = disk.write(0, Buffer.alloc(MiB, 1), () => {
    if (!isOpen) throw new Error('closed');
  });
  const other = disk.write(MiB, Buffer.alloc(MiB, 2), open);
  await eventually('both R2Ts', () => count('r2t') === 2);
  isOpen = false;
  server.release();
  await Promise.all([t.rejects(withdrawn, { message: 'closed' }), other, disk.settle()]);
  t.ok(bytes.subarray(0, 2 * MiB).equals(Buffer.concat([Buffer.alloc(MiB), Buffer.alloc(MiB, 2)])));
});

t.test('a write that the socket has no room for is withdrawn when its gate closes', async (t) => {
  const { disk, target, count } = await useDisk(t, { size: 64 * MiB, firstBurst: MiB });
  await readBack(disk, 0, 512);
  const [{ socket }] = target.sessionByPort.values();
  socket.pause();
  const data = Buffer.alloc(MiB, 1);
  const asked = new Set();
  const writes = Array.from({ length: 64 }, (_, index) =>
    disk.write(index * MiB, data, () => {
      if (asked.has(index)) asked.add('again');
      if (asked.add(index).has('again')) throw new Error('closed');
    }),
  );
  const outcomes = await Promise.all(writes.map((write) => write.catch(({ message }) => message)));
  t.same([[...new Set(outcomes)], count('write')], [['closed'], 0]);
});

t.test('a timeout frees the buffers, and settle waits until the write cannot land', async (t) => {
  const { disk, server, bytes, finder, lun } = await useDisk(t);
  await readBack(disk, 0, 512);
  const { options } = finder.options.initiator.attach(lun);
  options.ioTimeoutMs = 500;
  server.setFrozen(true);
  const [data, into] = [Buffer.alloc(512, 1), Buffer.alloc(512, 7)];
  await Promise.all(
    [disk.write(0, data, open), disk.read(512, into, open)].map((io) => t.rejects(io, { code: 'timeout' })),
  );
  data.fill(9);
  options.ioTimeoutMs = 20_000;
  await eventually('both commands', () => server.counters.mostInFlight >= 2);
  const connections = server.counters.connections;
  const settled = disk.settle().then(() => bytes[0]);
  await eventually('a new connection', () => server.counters.connections > connections);
  server.setFrozen(false);
  t.equal(await settled, 1, 'the late write has landed by then, with its own bytes');
  t.same(into, Buffer.alloc(512, 7));
});

t.test('a target that is gone fails I/O, and settles', async (t) => {
  const { disk, server, count } = await useDisk(t);
  server.inject({ operation: 'write', reply: 'drop' });
  const write = disk.write(0, Buffer.alloc(512), open);
  await eventually('the write', () => count('write') === 1);
  server.kill();
  await Promise.all([t.rejects(write, { code: 'unreachable', message: /ECONNREFUSED/ }), disk.settle()]);
  await server.restart();
  t.same(await readBack(disk, 0, 512), Buffer.alloc(512), 'and is used again when it is back');
});

t.test('a write that outlives its connection ends before anything newer begins', async (t) => {
  const [older, newer] = [Buffer.alloc(512, 1), Buffer.alloc(512, 2)];
  /** Gives the rig once the target holds a write back, and has lost its connection. */
  const withLooseWrite = async (t, beforeReset = () => {}) => {
    const rig = await useDisk(t);
    rig.server.inject({ operation: 'write', stalls: true });
    let isOpen = true;
    const write = rig.disk.write(0, older, () => {
      if (!isOpen) throw new Error('closed');
    });
    write.catch(() => {});
    await eventually('the write', () => rig.count('write') === 1);
    const barriers = rig.count('testUnitReady');
    beforeReset({ ...rig, closeGate: () => (isOpen = false) });
    rig.server.resetConnections();
    const releaseAfter = async (count) => {
      await eventually('the barrier', () => rig.count('testUnitReady') >= barriers + count);
      t.same([rig.count('write'), rig.bytes[0]], [1, 0], 'nothing has passed it');
      rig.server.release();
    };
    return { ...rig, write, releaseAfter };
  };

  await t.test('its own second try', async (t) => {
    const { disk, write, bytes, releaseAfter } = await withLooseWrite(t);
    await Promise.all([write.then(() => disk.write(0, newer, open)), releaseAfter(1)]);
    t.equal(bytes[0], 2);
  });

  await t.test('a write by another path, which waits for settle', async (t) => {
    const { disk, bytes, count, releaseAfter } = await withLooseWrite(t, ({ closeGate }) => closeGate());
    await eventually('a new login', () => count('login') === 2);
    t.equal((await Promise.all([disk.settle().then(() => bytes[0]), releaseAfter(1)]))[0], 1);
  });

  await t.test('a write of the next mount', async (t) => {
    const { lun, bytes, releaseAfter } = await withLooseWrite(t, ({ closeGate }) => closeGate());
    const next = await useFinder(t, { luns: [lun] }).openByDesignator(NAA, KEY);
    await Promise.all([next.write(0, newer, open), releaseAfter(2)]);
    t.equal(bytes[0], 2);
  });

  await t.test('a target that refuses logins still holds it', async (t) => {
    const { disk, write, bytes, target, server, releaseAfter } = await withLooseWrite(t, ({ target }) => {
      target.settings.chap = { user: 'alice', secret: 'unknown' };
    });
    await t.rejects(write, /authentication failed/);
    const settled = disk.settle().then(() => bytes[0]);
    const [since, { connections }] = [performance.now(), server.counters];
    await eventually(
      'two seconds of refusals',
      () => performance.now() - since > 3200 && server.counters.connections > connections,
    );
    target.settings.chap = undefined;
    await releaseAfter(1);
    t.equal(await settled, 1);
  });
});

t.test('a barrier that is turned away is sent again', async (t) => {
  const { disk, server, count } = await useDisk(t);
  server.inject({ operation: 'testUnitReady', result: { status: 0x28 }, times: 2 });
  await readBack(disk, 0, 512);
  await readBack(disk, 0, 512);
  t.equal(count('testUnitReady'), 3);
});

t.test('registering and removing a key leave it to others whether keys outlive a loss of power', async (t) => {
  for (const persists of [true, false]) {
    const { lun, unit } = await useTarget(t);
    unit.persists = persists;
    const disk = await useFinder(t, { luns: [lun] }).openByDesignator(NAA, KEY);
    t.equal(unit.persists, persists);
    unit.persists = !persists;
    await disk.close();
    t.same([unit.persists, unit.keyByPort.size], [!persists, 0]);
  }
  const { lun, unit, server } = await useTarget(t);
  server.inject({ operation: 'reserveIn', status: 'IO' });
  await useFinder(t, { luns: [lun] }).openByDesignator(NAA, KEY);
  t.equal(unit.persists, true, 'in doubt, they do');
});

t.test('a new login keeps the ISID, and so the registration', async (t) => {
  const { disk, server, target, bytes, count } = await useDisk(t);
  server.inject({ operation: 'write', reply: 'reset' });
  await disk.write(0, Buffer.alloc(512, 5), open);
  await disk.flush();
  t.same([bytes[0], count('login'), count('reserveOut'), target.sessionByPort.size], [5, 2, 1, 1]);
});

t.test("a new login goes to the same host, without looking the portal's name up again", async (t) => {
  const { lun, server, count } = await useTarget(t);
  const lookUps = t.capture(dns, 'lookup', dns.lookup);
  const disk = await useFinder(t, { luns: [{ ...lun, host: 'localhost' }] }).openByDesignator(NAA, KEY);
  server.resetConnections();
  await readBack(disk, 0, 512);
  t.same([count('login'), lookUps().length], [2, 1]);
});

t.test('two mounts under one name have different ISIDs', async (t) => {
  const { lun, target } = await useTarget(t);
  for (const _ of [1, 2]) await useFinder(t, { luns: [lun], name: 'iqn.2025-01.com.example:host' }).survey();
  t.match([...target.sessionByPort.keys()], Array(2).fill(/^iqn\.2025-01\.com\.example:host,i,0x80/));
});

for (const [name, fence] of Object.entries({
  'a preemption': ({ unit }) => unit.preempt(KEY),
  'a preemption and a new login': ({ unit, server }) => [unit.preempt(KEY), server.resetConnections()],
  'a conflict with no unit attention': ({ unit }) => unit.keyByPort.clear(),
  'a reset that drops the reservation too': ({ unit }) => unit.reset(),
  'a restart that leaves no trace': ({ unit, server }) => [
    unit.keyByPort.clear(),
    Object.assign(unit, { isReserved: false }),
    server.resetConnections(),
  ],
})) {
  t.test(`after ${name}, only a new open writes`, async (t) => {
    const rig = await useDisk(t);
    const { disk, bytes, finder, unit } = rig;
    await readBack(disk, 0, 512);
    fence(rig);
    await t.rejects(disk.write(0, Buffer.alloc(512, 1), open), { code: 'fenced' });
    t.same([bytes[0], unit.keyByPort.size], [0, 0]);
    const fresh = await finder.openByDesignator(NAA, KEY);
    await t.rejects(disk.write(0, Buffer.alloc(512, 1), open), { code: 'fenced' }, 'the old handle stays fenced');
    await disk.close();
    await fresh.write(0, Buffer.alloc(512, 2), open);
    t.equal(bytes[0], 2, 'and closing it leaves the new registration');
  });
}

t.test('the key goes with the last handle, and the session with the finder', async (t) => {
  const { disk, finder, unit, count } = await useDisk(t);
  const second = await finder.openByDesignator(NAA, KEY);
  await Promise.all([disk.close(), disk.close()]);
  t.same([...unit.keyByPort.values()], [KEY]);
  await second.close();
  t.equal(unit.keyByPort.size, 0);
  await finder.close();
  t.equal(count('logout'), 1);
});

t.test('a new key ends the handles of the old one', async (t) => {
  const { disk, finder, unit } = await useDisk(t);
  await finder.openByDesignator(NAA, KEY + 1n);
  await t.rejects(readBack(disk, 0, 512), { code: 'fenced' });
  await disk.close();
  t.same([...unit.keyByPort.values()], [KEY + 1n]);
});

t.test('a LUN that has become another disk is not written', async (t) => {
  const { disk, target, server } = await useDisk(t);
  const other = await useTarget(t, { identification: descriptor({ ...NAA, value: random.bytes(16) }) });
  await readBack(disk, 0, 512);
  target.units[0] = other.unit;
  server.resetConnections();
  await t.rejects(disk.write(0, Buffer.alloc(512, 1), open), /has become another disk/);
  t.equal(other.bytes[0], 0);
});

t.test('with no key, a flush does not vouch for writes from before a lost connection', async (t) => {
  const { lun, bytes, server } = await useTarget(t);
  const signature = [{ offset: 0, contents: bytes.fill(7, 0, 16).subarray(0, 16) }];
  const finder = useFinder(t, { luns: [lun] });
  const disk = await finder.openBySignature(signature);
  await disk.write(512, Buffer.alloc(512, 1), open);
  await server.restart();
  for (const _ of [1, 2]) await t.rejects(disk.flush(), /may have lost writes/);
  await t.resolves((await finder.openBySignature(signature)).flush());
});

for (const [name, upset] of Object.entries({
  'a loss of power that takes the keys': ({ unit }) => unit.reset(),
  'a restart that takes the keys': ({ unit, server }) => [unit.keyByPort.clear(), server.resetConnections()],
  'a restart that keeps the keys': ({ server }) => server.resetConnections(),
})) {
  t.test(`after ${name}, a flush tells of lost writes, and not of a fence`, async (t) => {
    const rig = await useDisk(t);
    await rig.disk.write(0, Buffer.alloc(512, 1), open);
    upset(rig);
    for (const _ of [1, 2]) await t.rejects(rig.disk.flush(), { code: 'io', message: /may have lost writes/ });
  });
}

t.test('a read does not show what a lost write has uncovered', async (t) => {
  const { disk, bytes, server } = await useDisk(t);
  await disk.write(0, Buffer.alloc(512, 1), open);
  bytes.fill("another file's old data", 0, 512);
  await server.restart();
  await t.rejects(readBack(disk, 0, 512), { code: 'io', message: /may have lost writes/ });
});

t.test('a preemption alone loses no writes', async (t) => {
  const { disk, unit } = await useDisk(t);
  await disk.write(0, Buffer.alloc(512, 1), open);
  unit.preempt(KEY);
  await t.rejects(disk.flush(), { code: 'fenced' });
});

t.test('what a unit answers', async (t) => {
  const { disk, server } = await useDisk(t);
  const sense = (key, asc, ascq, format = 0x70) => ({
    status: 2,
    sense: Buffer.of(format, 0, key, 0, 0, 0, 0, 10, 0, 0, 0, 0, asc, ascq),
  });
  const answer = (operation, fault) => server.inject({ operation, ...fault });
  for (const result of [{ status: 0x08 }, { status: 0x28 }, sense(6, 0x2a, 9), sense(2, 4, 1), sense(0xb, 0x47, 5)]) {
    answer('read', { result });
    t.same(await readBack(disk, 0, 512), Buffer.alloc(512), 'a passing failure is retried');
  }
  answer('read', { shorten: 512 });
  await t.rejects(readBack(disk, 0, 1024), { code: 'io', message: /only a part/ });
  answer('write', { result: sense(7, 0x27, 0) });
  await t.rejects(disk.write(0, Buffer.alloc(512), open), {
    code: 'io',
    message: /write-protected \(sense 7\/27\/00\)/,
  });
  answer('synchronizeCache', { result: sense(5, 0x20, 0) });
  await t.resolves(disk.flush(), 'a unit with no cache');
  answer('read', { result: sense(3, 0x0c, 0, 0x71) });
  await t.rejects(readBack(disk, 0, 512), { code: 'io' });
  await t.rejects(disk.flush(), /may have lost writes/, 'a deferred error spoils the next flush');
});

t.test('pings are answered, and a request to log out is obeyed', async (t) => {
  const { disk, target, count } = await useDisk(t);
  const [session] = target.sessionByPort.values();
  session.ping();
  await eventually('the answer', () => count('pong') === 1);
  session.announce(1);
  await eventually('the logout', () => count('logout') === 1);
  await readBack(disk, 0, 512);
  t.same([count('login'), target.violations], [2, []]);
});

t.test('an idle connection is pinged, and given up if the target stays silent', async (t) => {
  const intervals = t.capture(globalThis, 'setInterval', globalThis.setInterval);
  const log = recordingLogger();
  const { disk, server, count } = await useDisk(t, {}, { log });
  const [tick] = intervals().find(({ args }) => args[1] === 5000).args;
  for (const _ of [1, 2]) tick();
  await eventually('the ping', () => count('ping') === 1);
  await readBack(disk, 0, 512);
  server.setFrozen(true);
  for (const _ of [1, 2, 3, 4]) tick();
  t.notMatch(inspect(log.lines), /pings/);
  tick();
  t.match(inspect(log.lines), /does not answer pings/);
  server.setFrozen(false);
  await readBack(disk, 0, 512);
  t.equal(count('login'), 2);
});

t.test('CHAP', async (t) => {
  const secret = 'correct horse battery';
  for (const algorithm of ['5', '6', '7']) {
    const log = recordingLogger();
    const { finder } = await useDisk(
      t,
      { chap: { user: 'alice', secret, algorithm } },
      { chap: new Chap('alice', secret), log },
    );
    t.notMatch(
      inspect([log.lines, finder], { depth: 12 }),
      /correct horse|63 6f 72 72/,
      `algorithm ${algorithm} leaks nothing`,
    );
  }
  const confused = { chap: { user: 'alice', secret, algorithm: '7', confusesHashes: true } };
  await t.resolves(useDisk(t, confused, { chap: new Chap('alice', secret) }), 'MD5 is tried when a hash fails');
  await t.rejects(useDisk(t, confused, { chap: new Chap('alice', 'wrong') }), /authentication failed/);
  const { lun } = await useTarget(t, { chap: { user: 'alice', secret } });
  for (const chap of [undefined, new Chap('alice', 'wrong'), new Chap('bob', secret)]) {
    await t.rejects(useFinder(t, { luns: [lun], chap }).openByDesignator(NAA, KEY), /authentication failed.*chapfile=/);
  }
  await t.resolves(useDisk(t, {}, { chap: new Chap('alice', secret) }), 'a target may do without');
});

t.test('wrong addresses are named', async (t) => {
  const { lun, server } = await useTarget(t);
  const problemOf = async (address) => (await useFinder(t, { luns: [address] }).survey()).problems[0];
  t.match(await problemOf({ ...lun, targetName: 'iqn.2025-01.com.example:other' }), /there is no such target/);
  t.match(await problemOf({ ...lun, lun: 300 }), /disk\/300 does not exist/);
  server.kill();
  t.match(await problemOf(lun), /ECONNREFUSED/);
});

t.test('a login follows a redirection, but not for ever', async (t) => {
  const { lun } = await useTarget(t);
  const front = await useTarget(t, { redirect: `${lun.host}:${lun.port}` });
  t.match(await useFinder(t, { luns: [front.lun] }).survey(), { candidates: [{ size: 4 * MiB }] });
  front.target.settings.redirect = `${front.lun.host}:${front.lun.port}`;
  t.match(await useFinder(t, { luns: [front.lun] }).survey(), { problems: [/redirected too often/] });
});
