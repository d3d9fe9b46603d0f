/** Damaged input may fail an operation. It must not crash, hang, or touch memory that is not its own. */
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import t from 'tap';
import { StorageError } from '../../dist/storage/disk.js';
import { Chap } from '../../dist/storage/iscsi/chap.js';
import { decodeCommand, decodeText } from '../../dist/storage/iscsi/wire/pdu.js';
import { readPartitions } from '../../dist/storage/local/gpt.js';
import { faultOf } from '../../dist/storage/osd/errors.js';
import { decodeValueList, encodeValueList } from '../../dist/storage/osd/wire.js';
import { decodeIdentification, formatDesignator } from '../../dist/storage/scsi/designators.js';
import { decodeSense } from '../../dist/storage/scsi/wire.js';
import { seeded } from '../support/random.js';
import {
  descriptor,
  hex,
  identificationPage,
  KiB,
  NAA,
  open,
  PNFS_TYPE,
  partitionTable,
  useFinder,
  useTarget,
} from './support.js';

function damaged(random, original, span = original.length) {
  const bytes = Buffer.from(original);
  for (let left = random.between(1, 3); left > 0; left--) {
    bytes[random.below(Math.min(span, bytes.length))] = random.pick([0, 1, 0x7f, 0x80, 0xff, random.below(256)]);
  }
  return bytes;
}

const text = { codeSet: 3, type: 8, value: Buffer.from('iqn.2025-01.com.example:lu1\0') };

for (const [name, sample, holds] of [
  [
    'VPD page 0x83',
    identificationPage(descriptor(NAA), descriptor(text)),
    (bytes) => decodeIdentification(bytes).every((one) => /^[ -~]+$/.test(formatDesignator(one))),
  ],
  [
    'descriptor sense',
    hex('7205240000000014 02060000c0001800 010a000000000000 00000004'),
    (bytes) => faultOf(decodeSense(bytes)),
  ],
  ['fixed sense', hex('700006000000000a 000000002a050000 0000'), (bytes) => decodeSense(bytes).key < 16],
  [
    'attribute lists',
    encodeValueList([3, 20, 0].map((length) => ({ page: 1, number: 2, value: Buffer.alloc(length) }))),
    (bytes) => (decodeValueList(bytes) ?? []).length <= bytes.length / 16,
  ],
  ['login keys', Buffer.from('A=1\0CHAP_C=0bAA==\0'), (bytes) => decodeText(bytes).every((pair) => pair.length === 2)],
  [
    'additional headers',
    Buffer.concat([Buffer.alloc(48), hex('00050100 01020304 00050200 00000020')]),
    (bytes) => bytes.length < 48 || bytes.length % 4 || decodeCommand(bytes).cdb.length >= 16,
  ],
]) {
  t.test(name, async (t) => {
    const random = seeded(name);
    const inputs = Array.from({ length: 2000 }, () =>
      damaged(random, sample).subarray(0, random.between(0, 2 * sample.length)),
    );
    t.same(
      inputs.filter((bytes) => !holds(bytes)),
      [],
    );
  });
}

t.test('a damaged partition table gives no partitions, never other ones', async (t) => {
  const random = seeded('gpt');
  const table = partitionTable([[PNFS_TYPE, 64, 127]]);
  const partitionsIn = (bytes) =>
    readPartitions({ size: bytes.length, sectorSize: 512, read: async (offset, into) => bytes.copy(into, 0, offset) });
  const right = await partitionsIn(table);
  t.same(right, [{ number: 1, type: 'e5b72a69-23e5-4b4d-b176-16532674fc34', start: 32 * KiB, size: 32 * KiB }]);
  const outcomes = new Set();
  for (let round = 0; round < 500; round++)
    outcomes.add(JSON.stringify(await partitionsIn(damaged(random, table, 1200))));
  t.same([...outcomes].sort(), ['[]', JSON.stringify(right)]);
});

/** Passes on what the target sends, with a share of it damaged. */
async function useDamagingRelay(t, { host, port }, damage) {
  const relay = createServer((near) => {
    const far = connect({ host, port, noDelay: true });
    const end = () => [near.destroy(), far.destroy()];
    for (const socket of [near, far]) socket.on('error', end).on('close', end);
    near.setNoDelay().pipe(far);
    far.on('data', (chunk) => near.write(damage(chunk)));
  });
  await once(relay.listen(0, host), 'listening');
  t.teardown(() => relay.close());
  return relay.address().port;
}

t.test('a target that sends damaged PDUs', async (t) => {
  const chap = { user: 'alice', secret: 'open sesame' };
  const attempt = async (seed, share, ioTimeoutMs) => {
    const random = seeded(seed);
    // Half of the runs have digests: with those, whatever succeeds must also be right.
    const hasDigests = seed % 2 === 0;
    const digests = { header: hasDigests, data: hasDigests };
    const { lun, bytes } = await useTarget(t, { size: 64 * KiB, chap, digests, firstBurst: 512, maxBurst: 2 * KiB });
    const port = await useDamagingRelay(t, lun, (chunk) =>
      random.chance(share) ? damaged(random, chunk, 100) : chunk,
    );
    const finder = useFinder(t, {
      luns: [{ ...lun, port }],
      chap: new Chap(chap.user, chap.secret),
      ioTimeoutMs,
    });
    const data = random.bytes(4 * KiB);
    const memory = Buffer.alloc(12 * KiB, 0xee);
    const into = memory.subarray(4 * KiB, 8 * KiB);
    try {
      const disk = await finder.openByDesignator(NAA, 1n);
      await disk.write(0, data, open);
      await disk.read(0, into, open);
      if (hasDigests && !(into.equals(data) && bytes.subarray(0, data.length).equals(data))) return 'wrong bytes';
      return 'done';
    } catch (error) {
      return error instanceof StorageError ? 'failed' : error.stack;
    } finally {
      await finder.close();
      into.fill(0xee);
      if (memory.some((byte) => byte !== 0xee)) t.fail(`seed ${seed} wrote outside its buffer`);
    }
  };
  t.equal(await attempt(0, 0, 20_000), 'done', 'with no damage, it works');
  const outcomes = [];
  while (outcomes.length < Number(process.env.FUZZ_RUNS ?? 40)) {
    const batch = Array.from({ length: 8 }, (_, index) => attempt(outcomes.length + index, 0.08, 400));
    outcomes.push(...(await Promise.all(batch)));
  }
  t.comment(`${outcomes.filter((outcome) => outcome === 'done').length} of ${outcomes.length} runs recovered`);
  t.same(
    outcomes.filter((outcome) => outcome !== 'done' && outcome !== 'failed'),
    [],
  );
});
