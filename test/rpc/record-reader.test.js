import t from 'tap';
import { RecordReader } from '../../dist/rpc/record-reader.js';
import { seeded } from '../support/random.js';

function fragment(bytes, isLast) {
  const mark = Buffer.alloc(4);
  mark.writeUInt32BE(bytes.length + (isLast ? 2 ** 31 : 0));
  return Buffer.concat([mark, bytes]);
}

t.test('records come out whole, however the stream is cut', async (t) => {
  let diverted = 0;
  for (let seed = 0; seed < 60; seed++) {
    const random = seeded(seed);
    const sent = Array.from({ length: 12 }, () => random.bytes(random.below(random.pick([8, 2000, 200_000]))));
    const stream = Buffer.concat(
      sent.flatMap((record) => {
        const cut = random.below(record.length + 1);
        return random.chance(0.7)
          ? [fragment(record, true)]
          : [fragment(record.subarray(0, cut), false), fragment(record.subarray(cut), true)];
      }),
    );
    const received = [];
    const divert = (head, length) => {
      if (random.chance(0.3)) return undefined;
      const start = random.pick([120, random.below(1000)]);
      if (start > head.length) return undefined;
      diverted++;
      const record = Buffer.concat([head.subarray(0, start)], length);
      return { start, target: record.subarray(start), finish: () => received.push(record) };
    };
    const reader = new RecordReader({ divert, record: (record) => received.push(record) }, 200_000 + 64);
    for (let at = 0; at < stream.length; ) {
      const length = random.between(1, random.pick([3, 1500, 100_000]));
      reader.feed(stream.subarray(at, at + length));
      at += length;
    }
    t.ok(
      received.length === sent.length && sent.every((record, index) => record.equals(received[index])),
      `seed ${seed}`,
    );
  }
  t.ok(diverted > 20, 'many were received in place');
});

t.test('in a run of like records, no payload passes through the reader', async (t) => {
  const [HEAD, PAYLOAD] = [120, 200_001];
  const record = seeded(1).bytes(HEAD + PAYLOAD + 3);
  const stream = Buffer.concat(Array(4).fill(fragment(record, true)));
  const [targets, inPlace] = [[], []];
  const divert = () => ({ start: HEAD, target: Buffer.alloc(PAYLOAD), finish() {} });
  const reader = new RecordReader({ divert, record: () => t.fail('gathered') }, record.length);
  for (let at = 0; at < stream.length; ) {
    const into = reader.nextBuffer();
    if (reader.isReadingInPlace) {
      inPlace.push(into.length);
      targets.push(into);
    }
    const length = stream.copy(into, 0, at);
    at += length;
    reader.received(length);
  }
  t.same(inPlace.slice(1), [PAYLOAD, PAYLOAD, PAYLOAD]);
  t.ok(targets.slice(1).every((target) => target.equals(record.subarray(HEAD, -3))));
});

t.test('a record has a bound', async (t) => {
  const reader = () => new RecordReader({ divert() {}, record: () => t.fail('no record') }, 1000);
  t.throws(() => reader().feed(Buffer.from('ffffffff', 'hex')), /over the limit/, 'at its mark');
  t.throws(() => reader().feed(Buffer.alloc(4000)), /over the limit/, 'also as endless empty fragments');
});
