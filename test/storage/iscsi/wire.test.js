import t from 'tap';
import { crc32c } from '../../../dist/storage/iscsi/wire/crc.js';
import { commandHeader, encodeLun, encodePdu, isBefore, makeHeader } from '../../../dist/storage/iscsi/wire/pdu.js';
import { PduReader } from '../../../dist/storage/iscsi/wire/pdu-reader.js';
import { seeded } from '../../support/random.js';
import { hex } from '../support.js';

const BOTH = { header: true, data: true };

t.test('the digests of RFC 7143, appendix A.4', async (t) => {
  const rising = Buffer.from(Array.from({ length: 32 }, (_, index) => index));
  const digestOf = (data) =>
    encodePdu(makeHeader(0, 0, {}), data, BOTH)
      .at(-1)
      .toString('hex');
  const inputs = [Buffer.alloc(32), Buffer.alloc(32, 255), rising, Buffer.from(rising).reverse()];
  t.same(inputs.map(digestOf), ['aa36918a', '43aba862', '4e79dd46', '5cdb3f11']);
  t.equal(crc32c(rising.subarray(11), crc32c(rising.subarray(0, 11))), crc32c(rising));
});

t.test('a long two-way command has the additional headers of section 11.2.2', async (t) => {
  const cdb = seeded('cdb').bytes(236);
  const header = commandHeader(encodeLun(300), { cdb, dataOut: Buffer.alloc(16), dataIn: Buffer.alloc(32) }, true);
  const basic = hex('01e10000 3a000000 412c000000000000 00000000 00000010 00000000 00000000');
  t.same(
    header,
    Buffer.concat([basic, cdb.subarray(0, 16), hex('00dd0100'), cdb.subarray(16), hex('00050200 00000020')]),
  );
});

t.test('sequence numbers wrap', async (t) => {
  t.same([isBefore(0xffffffff, 0), isBefore(0, 0xffffffff), isBefore(5, 5)], [true, false, false]);
});

function read(stream, digests, random) {
  const pdus = [];
  const reader = new PduReader({ place: () => undefined, receive: (pdu) => pdus.push(pdu) });
  Object.assign(reader, { digests, maxDataLength: 100_000 });
  for (let at = 0; at < stream.length; ) {
    const length = random.pick([1, 3, 48, 1000, 70_000]);
    reader.feed(stream.subarray(at, at + length));
    at += length;
  }
  return pdus;
}

t.test('PDUs come out whole however the stream is cut, and no flipped bit passes the digests', async (t) => {
  const random = seeded('reader');
  for (let round = 0; round < 40; round++) {
    const digests = round % 2 ? BOTH : { header: random.chance(0.5), data: random.chance(0.5) };
    const pdus = Array.from({ length: 8 }, (_, taskTag) => ({
      header: makeHeader(0x25, 0, { taskTag }, undefined, random.pick([0, 8, 1020])),
      data: random.bytes(random.pick([0, 1, 2, 511, 65_536, 99_999])),
    }));
    const encoded = pdus.map(({ header, data }) => Buffer.concat(encodePdu(header, data, digests)));
    const stream = Buffer.concat(encoded);
    const flat = (list) => Buffer.concat(list.flatMap(({ header, data }) => [header, data]));
    t.ok(flat(read(stream, digests, random)).equals(flat(pdus)));
    if (digests !== BOTH) continue;
    stream[random.below(encoded[0].length)] ^= 1 << random.below(8);
    t.throws(() => read(stream, digests, random), /digest is wrong/);
  }
});
