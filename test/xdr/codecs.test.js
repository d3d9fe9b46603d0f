import t from 'tap';
import * as xdr from '../../dist/xdr/index.js';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');

const shape = xdr.union({ none: [0, {}], some: [7, { count: xdr.uint32 }] });

for (const [name, codec, value, wire] of [
  ['int32', xdr.int32, -2, 'fffffffe'],
  ['uint64', xdr.uint64, 2n ** 64n - 2n, 'ffffffff fffffffe'],
  ['int64', xdr.int64, -(2n ** 32n), 'ffffffff 00000000'],
  ['a size past 4 GiB', xdr.size64, 2 ** 53 - 1, '001fffff ffffffff'],
  ['a length of all ones', xdr.size64, Infinity, 'ffffffff ffffffff'],
  ['bytes', xdr.bytes(8), hex('0102030405'), '00000005 01020304 05000000'],
  ['text', xdr.text(8), 'é', '00000002 c3a90000'],
  ['an array', xdr.array(xdr.bool, 2), [true, false], '00000002 00000001 00000000'],
  ['a list', xdr.list(xdr.uint32, 2), [9], '00000001 00000009 00000000'],
  ['an absent value', xdr.optional(xdr.uint32), undefined, '00000000'],
  ['a union', shape, { kind: 'some', count: 1 }, '00000007 00000001'],
]) {
  t.same(xdr.encode(codec, value), hex(wire), `${name} encodes`);
  t.strictSame(xdr.decode(codec, hex(wire)), value, `${name} decodes`);
}

t.test('a writer tells what it has taken since any point, also across its chunks', async (t) => {
  const writer = new xdr.Writer();
  const starts = [];
  const wrong = [];
  for (const length of [0, 3, 100, 500, 1, 5000, 7, 2048, 40]) {
    starts.push(writer.length);
    writer.payload(Buffer.alloc(length, length));
    const told = starts.map((start) => Buffer.from(writer.since(start)));
    const all = writer.toBuffer();
    wrong.push(...starts.filter((start, index) => !told[index].equals(all.subarray(start))));
  }
  t.strictSame(wrong, []);
});

for (const [name, codec, wire] of [
  ['a truncated number', xdr.uint64, '00000001'],
  ['bytes over their bound', xdr.bytes(4), '00000005 0102030405000000'],
  ['an array over its bound', xdr.array(xdr.nothing, 100), 'ffffffff'],
  ['a list over its bound', xdr.list(xdr.nothing, 1), '00000001 00000001 00000000'],
  ['an unknown arm', shape, '00000003'],
]) {
  t.throws(() => xdr.decode(codec, hex(wire)), { code: 'XDR' }, `${name} is refused`);
}

t.throws(() => xdr.encode(xdr.uint32, 2 ** 32), { code: 'XDR' }, 'a number that does not fit is not cut down');
t.same(xdr.decode(xdr.body(8), hex('00000002 01020304')), hex('01020304'), 'a body keeps its padding');

const payload = Buffer.alloc(10_001, 1);
const writer = new xdr.Writer();
xdr.payload(payload.length).encode(writer, payload);
t.equal(writer.chunks()[1], payload, 'a payload is not copied');
t.equal(writer.length, 4 + 10_004, 'and is padded');
