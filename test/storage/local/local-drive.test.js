import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { diskHelper } from '../../../dist/native/disk.js';
import { LocalDrive } from '../../../dist/storage/local/local-drive.js';
import { SharedDrive } from '../../../dist/storage/shared-drive.js';
import { silentLogger } from '../../../dist/support/log.js';
import { Slab } from '../../../dist/support/slab.js';
import { eventually } from '../../support/process.js';
import { seeded } from '../../support/random.js';
import { MiB, open, readBack, useDirectory } from '../support.js';

const random = seeded('drive');
const SHORT_TIMEOUT_MS = 50;
const real = diskHelper();
const uncached = { ...real, diskReadCached: () => -constants.errno.EAGAIN };

async function useDrive(t, helper, ioTimeoutMs = 20_000) {
  const path = join(useDirectory(t), 'disk.img');
  writeFileSync(path, Buffer.alloc(4 * MiB));
  const options = { path, kind: 'image', access: 'write', ioTimeoutMs: 20_000 };
  const drive = await LocalDrive.open(options, helper);
  // A short limit is for the I/O under test, not for opening on a busy machine.
  options.ioTimeoutMs = ioTimeoutMs;
  t.teardown(() => drive.close());
  return { drive, path, options };
}

/** A disk that takes requests and does nothing until it is told to. With `isThreadStalled`, it has not even taken them. */
function stalled(base = uncached, { isThreadStalled = false } = {}) {
  const held = [];
  const diskTransfer = (fd, writing, loan, offset, _startBy, done) => {
    const taken =
      writing && !isThreadStalled ? { ...loan, lent: Buffer.from(loan.lent), state: Buffer.alloc(1) } : loan;
    held.push(() => real.diskTransfer(fd, writing, taken, offset, real.diskClock() + 60_000, done));
  };
  return { held, helper: { ...base, diskTransfer } };
}

for (const [name, helper] of Object.entries({
  'from the cache': real,
  'on threads': uncached,
  'with no helper': undefined,
})) {
  t.test(`I/O ${name}`, async (t) => {
    const { drive, path } = await useDrive(t, helper);
    const data = random.bytes(3 * MiB + 1).subarray(1);
    await drive.write(512, data, open);
    await drive.flush();
    t.ok(
      readFileSync(path)
        .subarray(512, 512 + data.length)
        .equals(data),
    );
    t.ok((await readBack(drive, 512, data.length)).equals(data));

    const closed = new Error('closed');
    for (const direction of ['read', 'write']) {
      const gate = () => {
        throw closed;
      };
      t.equal(await drive[direction](0, Buffer.alloc(512, 1), gate).catch((error) => error), closed);
    }
    t.equal(readFileSync(path)[0], 0);
    truncateSync(path, 1024);
    await t.rejects(readBack(drive, 512, 1024), { code: 'io', message: /ends early/ });
    t.equal(Slab.outstanding, 0);
  });
}

t.test('a cached image is read with no thread, also on a file system that cannot be told not to wait', async (t) => {
  const path = join(useDirectory(t, '/dev/shm'), 'disk.img');
  const data = random.bytes(2 * MiB);
  writeFileSync(path, data);
  const drive = await LocalDrive.open(
    { path, kind: 'image', access: 'look', ioTimeoutMs: 20_000 },
    stalled(real).helper,
  );
  t.ok((await readBack(drive, 512, MiB)).equals(data.subarray(512, 512 + MiB)));
  await drive.close();
});

for (const [kind, depth] of Object.entries({ device: 32, image: 2 })) {
  t.test(`${kind}: a write meets the gate only when the kernel can take it`, async (t) => {
    const { held, helper } = stalled();
    const { drive, path, options } = await useDrive(t, helper);
    options.kind = kind;
    let isOpen = true;
    const gate = () => {
      if (!isOpen) throw new Error('closed');
    };
    const writes = Promise.allSettled(
      Array.from({ length: 40 }, (_, index) => drive.write(512 * index, Buffer.alloc(512, 1), gate)),
    );
    await eventually('a full queue', () => held.length === depth);
    isOpen = false;
    for (const go of held) go();
    t.equal((await writes).filter(({ status }) => status === 'rejected').length, 40 - depth);
    t.equal(readFileSync(path).indexOf(0), depth * 512);
  });
}

t.test('a thread that starts late does nothing, and the gate is asked again', async (t) => {
  const late = { ...real, diskClock: () => real.diskClock() - 1000 };
  const { drive, path } = await useDrive(t, late);
  let asked = 0;
  const gate = () => {
    if (++asked > 1) throw new Error('closed');
  };
  await t.rejects(drive.write(0, Buffer.alloc(512, 1), gate), { message: 'closed' });
  t.equal(readFileSync(path)[0], 0);
});

t.test('after a timeout the buffers are free, and settle waits for the write', async (t) => {
  const { held, helper } = stalled();
  const { drive, path, options } = await useDrive(t, helper, SHORT_TIMEOUT_MS);
  options.kind = 'device';
  const [data, into] = [Buffer.alloc(512, 1), Buffer.alloc(512, 7)];
  const requests = [drive.read(512, into, open), ...Array.from({ length: 33 }, () => drive.write(0, data, open))];
  await Promise.all(requests.map((request) => t.rejects(request, { code: 'timeout' })));
  data.fill(9);
  const settled = drive.settle().then(() => readFileSync(path)[0]);
  for (const go of held) go();
  t.equal(await settled, 1);
  await eventually('the read', () => Slab.outstanding === 0);
  t.same(into, Buffer.alloc(512, 7));
  t.equal(held.length, 32, 'what timed out in the queue is never sent');
});

t.test('a thread that wakes after the timeout writes nothing of what the buffer holds by then', async (t) => {
  const { held, helper } = stalled(uncached, { isThreadStalled: true });
  const { drive, path } = await useDrive(t, helper, SHORT_TIMEOUT_MS);
  const data = Buffer.alloc(512, 1);
  await t.rejects(drive.write(0, data, open), { code: 'timeout' });
  data.fill(9);
  held[0]();
  await drive.settle();
  t.equal(readFileSync(path)[0], 0);
});

t.test('a disk that hangs is not opened again until it has answered', async (t) => {
  const { held, helper } = stalled();
  const { drive, path } = await useDrive(t, helper, SHORT_TIMEOUT_MS);
  await t.rejects(readBack(drive, 0, 512), { code: 'timeout' });
  await drive.close();
  const reopen = () => LocalDrive.open({ path, kind: 'image', access: 'look', ioTimeoutMs: 20_000 }, real);
  await t.rejects(reopen(), /has still not answered/);
  held[0]();
  await (await eventually('the disk', () => reopen().catch(() => undefined))).close();
});

const EBADE = 52;
const failing = (errno) => ({
  ...uncached,
  diskTransfer: (...args) => args.at(-1)(-errno),
  diskFlush: (_, done) => done(-errno),
});

t.test(
  'under a key, any error of NVMe is a fence, but a failed flush is a loss unless it was a conflict',
  async (t) => {
    const registered = async (errno) => {
      const geometry = { diskSize: () => MiB, diskSectorSize: () => 512 };
      const helper = { ...failing(errno), ...geometry, diskRegister: (...args) => args.at(-1)(0) };
      const { drive, options } = await useDrive(t, helper);
      options.kind = 'nvme';
      return new SharedDrive(drive, 20_000, silentLogger).open(1n, async () => {});
    };
    const { EIO } = constants.errno;
    await t.rejects(readBack(await registered(EIO), 0, 512), { code: 'fenced' });
    await t.rejects((await registered(EBADE)).flush(), { code: 'fenced' });
    await t.rejects((await registered(EIO)).flush(), { code: 'io', message: /may have lost writes/ });
  },
);

t.test('failures have their kinds', async (t) => {
  await t.rejects(readBack((await useDrive(t, failing(EBADE))).drive, 0, 512), { code: 'fenced' });
  const { drive } = await useDrive(t, failing(constants.errno.EIO));
  await t.rejects(drive.flush(), { code: 'io', message: /failed a flush: EIO/ });
  t.equal(drive.losses, 1);
  await t.rejects((await useDrive(t, real)).drive.register(1n), { code: 'unreachable', message: /ENOTTY/ });
});
