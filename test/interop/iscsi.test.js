/** Our initiator against Linux's target (LIO), with the disk's image as the witness. */
import { open as openFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { parseLunUrl } from '../../dist/storage/iscsi/address.js';
import { Chap } from '../../dist/storage/iscsi/chap.js';
import { KiB, MiB, NAA, open, readBack, recordingLogger, useFinder } from '../storage/support.js';
import { LAB, useLab } from '../support/lab.js';
import { run } from '../support/process.js';
import { seeded } from '../support/random.js';

t.setTimeout(600_000);
const lab = await useLab(t, 'scsi');
const lun = parseLunUrl(lab.ISCSI_URL);
const random = seeded('lio');
const KEY = 0xabcdef0123456789n;

/** In the last allocation group, where the empty file system keeps nothing. */
const FREE = 1900 * MiB;

const configure = (line) =>
  run(LAB, ['exec', 'scsi-target', `cd /sys/kernel/config/target/iscsi/${lun.targetName}/tpgt_1 && ${line}`]);
const setParameters = (values) =>
  configure(
    Object.entries(values)
      .map(([key, value]) => `echo ${value} >param/${key}`)
      .join(' && '),
  );
const persist = (...commands) =>
  lab.exec(commands.map((options) => `sg_persist --no-inquiry ${options} /dev/sda`).join(' && '));

async function stored(offset, length) {
  const image = await openFile(lab.DISK_IMAGE);
  const { buffer } = await image.read(Buffer.alloc(length), 0, length, offset).finally(() => image.close());
  return buffer;
}

async function useDisk(t, options) {
  const log = recordingLogger();
  const finder = useFinder(t, { luns: [lun], log, ...options });
  const disk = await finder.openByDesignator(NAA, KEY);
  t.teardown(() => disk.close());
  const logins = () => log.lines.filter(([, message]) => /^logged in/.test(message)).map(([fields]) => fields);
  return { finder, disk, logins };
}

async function roundTrip(t, disk) {
  const lengths = [512, 4 * KiB, 124 * KiB, 125 * KiB, MiB, 2 * MiB, ...Array(100).fill(8 * KiB)];
  let end = 0;
  const pieces = lengths.map((length) => {
    end += length;
    return [end - length, end];
  });
  const data = random.bytes(end);
  await Promise.all(pieces.map(([start, end]) => disk.write(FREE + start, data.subarray(start, end), open)));
  await disk.flush();
  t.ok((await stored(FREE, end)).equals(data), 'the image has the bytes');
  const read = await Promise.all(pieces.map(([start, end]) => readBack(disk, FREE + start, end - start)));
  t.ok(Buffer.concat(read).equals(data), 'they read back');
}

t.test('the LUN is found by the signature of its file system', async (t) => {
  const disk = await useFinder(t, { luns: [lun] }).openBySignature([{ offset: 32, contents: await stored(32, 16) }]);
  t.match(disk, { size: 2048 * MiB, sectorSize: 512 });
  await roundTrip(t, disk);
});

for (const [name, parameters, agreed] of [
  ['both digests', { DataDigest: 'CRC32C', HeaderDigest: 'CRC32C' }, { digests: { header: true, data: true } }],
  [
    'only solicited data',
    { DataDigest: 'None', HeaderDigest: 'None', ImmediateData: 'No', MaxBurstLength: 65536 },
    { digests: { header: false, data: false }, immediateData: false, initialR2T: true },
  ],
  [
    'unsolicited data and several R2Ts',
    {
      ImmediateData: 'Yes',
      InitialR2T: 'No',
      MaxOutstandingR2T: 4,
      FirstBurstLength: 16384,
      MaxBurstLength: 16384,
      MaxXmitDataSegmentLength: 4096,
    },
    { immediateData: true, initialR2T: false, firstBurst: 16384, maxSegment: 4096 },
  ],
]) {
  t.test(name, async (t) => {
    await setParameters(parameters);
    const { disk, logins } = await useDisk(t);
    await roundTrip(t, disk);
    t.match(logins(), [agreed]);
    t.equal(logins().length, 1, 'the target never hung up');
  });
}

t.test('reservations', async (t) => {
  await persist('--out --register-ignore --param-sark=1', '--out --reserve --param-rk=1 --prout-type=6');
  const { finder, disk, logins } = await useDisk(t);
  t.match(await persist('--in --read-keys'), KEY.toString(16));
  await roundTrip(t, disk);

  /** A gate that closes between a write's command and its data makes the initiator drop its connection. */
  const dropConnection = async (disk) => {
    let passes = 0;
    const once = () => {
      if (passes++ > 0) throw new Error('closed');
    };
    await t.rejects(disk.write(FREE, Buffer.alloc(64 * KiB), once), { message: 'closed' });
  };
  await dropConnection(disk);
  await disk.settle();
  await roundTrip(t, disk);
  t.equal(logins().length, 2, 'the registration outlives a login');

  const expectFence = async (disk) => {
    await persist(`--out --preempt --param-rk=1 --param-sark=${KEY.toString(16)} --prout-type=6`);
    const before = await stored(FREE, 512);
    await t.rejects(disk.write(FREE, random.bytes(512), open), { code: 'fenced' });
    t.same(await stored(FREE, 512), before);
    t.notMatch(await persist('--in --read-keys'), KEY.toString(16), 'the key has not come back');
    await disk.close();
  };
  await expectFence(disk);
  const second = await finder.openByDesignator(NAA, KEY);
  await dropConnection(second);
  await expectFence(second);

  const third = await finder.openByDesignator(NAA, KEY);
  await roundTrip(t, third);
  await third.close();
  t.notMatch(await persist('--in --read-keys'), KEY.toString(16), 'closing removes the key');
});

t.test('a key comes and goes without changing whether keys outlive a loss of power', async (t) => {
  const persists = async () => /\(PTPL_A\): (\d)/.exec(await persist('--in --report-capabilities'))[1] === '1';
  for (const wanted of [true, false]) {
    await persist(`--out --register-ignore --param-sark=1 ${wanted ? '--param-aptpl' : ''}`);
    const { disk } = await useDisk(t);
    const whileRegistered = await persists();
    await disk.close();
    t.same([whileRegistered, await persists()], [wanted, wanted]);
  }
});

t.test("the reserved LUN as a guest's local disk", async (t) => {
  const script = fileURLToPath(new URL('local-scsi-guest.js', import.meta.url));
  const before = await stored(FREE, 512);
  t.match(JSON.parse(await lab.client(`${process.execPath} ${script} ${FREE} ${KEY}`, { timeout: 300_000 })), {
    sizeBefore: 0,
    size: 2048 * MiB,
    isRegistered: true,
    second: /locked by another mount/,
    fenced: 'fenced',
    read: 2,
    isLeft: false,
    persistence: [false, false, true, true],
  });
  t.ok((await stored(FREE, 1024)).equals(Buffer.concat([before, Buffer.alloc(512, 2)])));
});

t.test('discovery', async (t) => {
  t.same(await useFinder(t).options.initiator.discover(lun), [lun.targetName]);
});

t.test('CHAP', async (t) => {
  const secret = 'a-secret-for-the-lab';
  await configure(`printf alice >auth/userid && printf ${secret} >auth/password && echo 1 >attrib/authentication`);
  await roundTrip(t, (await useDisk(t, { chap: new Chap('alice', secret) })).disk);
  await t.rejects(useDisk(t, { chap: new Chap('alice', 'not-the-secret') }), /authentication failed/);
  await t.rejects(useDisk(t), /give chapuser= and chapfile=/);
});
