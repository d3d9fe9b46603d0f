import t from 'tap';
import { DataServerError } from '../../../dist/layouts/data-servers/errors.js';
import { inParallel, stripePiecesOf } from '../../../dist/layouts/data-servers/pieces.js';
import { Segments } from '../../../dist/layouts/data-servers/segments.js';
import { seeded } from '../../support/random.js';

/** Deals bytes out one at a time, with no division: [stripe, offset in its data file] for each from the origin on. */
function deal({ unit, count, first, origin, isDense }, length) {
  const packed = Array(count).fill(0);
  const places = [];
  for (let stripe = first, inUnit = 0; places.length < length; ) {
    places.push([stripe, isDense ? packed[stripe]++ : origin + places.length]);
    if (++inUnit < unit) continue;
    inUnit = 0;
    if (++stripe === count) stripe = 0;
  }
  return places;
}

function placesOf(pattern, offset, length) {
  const whole = Buffer.alloc(length);
  return [...stripePiecesOf(pattern, offset, whole)].flatMap(({ stripe, dataOffset, fileOffset, bytes }) => {
    if (bytes.byteOffset - whole.byteOffset !== fileOffset - offset) throw new Error('a piece has the wrong bytes');
    return Array.from(bytes, (_, index) => [stripe, dataOffset + index]);
  });
}

function somePattern(random) {
  const count = random.between(1, 9);
  const origin = random.chance(0.5) ? 0 : random.below(5000);
  return { unit: random.between(1, 200), count, first: random.below(count), origin, isDense: random.chance(0.5) };
}

t.test('stripes agree with a byte-by-byte model', async (t) => {
  const random = seeded('stripes');
  const wrong = [];
  for (let round = 0; round < 500; round++) {
    const pattern = somePattern(random);
    const [skip, length] = [random.below(3000), random.between(1, 1500)];
    const expected = deal(pattern, skip + length).slice(skip);
    if (String(placesOf(pattern, pattern.origin + skip, length)) !== String(expected)) wrong.push({ pattern, skip });
  }
  t.same(wrong, []);
});

t.test('stripes are exact up to 2^53', async (t) => {
  const random = seeded('far');
  const wrong = [];
  for (let round = 0; round < 500; round++) {
    const pattern = { ...somePattern(random), unit: 64 * random.between(1, 2 ** 26 - 1) };
    const offset = Number.MAX_SAFE_INTEGER - 1 - random.below(2 ** 40);
    const [unit, count, first] = [pattern.unit, pattern.count, pattern.first].map(BigInt);
    const relative = BigInt(offset - pattern.origin);
    const dense = (relative / (unit * count)) * unit + (relative % unit);
    const expected = [(relative / unit + first) % count, pattern.isDense ? dense : offset];
    if (String(placesOf(pattern, offset, 1)) !== String(expected)) wrong.push({ pattern, offset });
  }
  t.same(wrong, []);
});

t.test('each byte goes to the newest segment that holds it', async (t) => {
  const random = seeded('segments');
  const wrong = [];
  for (let round = 0; round < 300; round++) {
    const segments = new Segments();
    const model = { read: [], write: [], any: [] };
    for (let id = 1, count = random.between(1, 8); id <= count; id++) {
      const start = random.below(60);
      const segment = { id, start, end: start + random.between(1, 60), iomode: random.pick(['read', 'write']) };
      segments.add(segment);
      for (let at = start; at < segment.end; at++) model.any[at] = model[segment.iomode][at] = id;
    }
    const [iomode, offset, length] = [random.pick(Object.keys(model)), random.below(80), random.between(1, 30)];
    const ids = Array.from({ length }, (_, index) => model[iomode][offset + index]);
    const parts = segments.tryParts(iomode, offset, Buffer.alloc(length));
    const found = parts?.flatMap(({ segment, bytes }) => Array.from(bytes, () => segment.id));
    if (String(found) !== String(ids.includes(undefined) ? undefined : ids)) wrong.push(round);
  }
  t.same(wrong, []);
});

t.test('parallel work is bounded, and fails with its gravest error once all has ended', async (t) => {
  const silence = new DataServerError('NXIO', 'no answer');
  let [started, running] = [0, 0];
  const work = async (index) => {
    started++;
    running++;
    await new Promise(setImmediate);
    running--;
    throw index === 40 ? silence : new Error('the gate is shut');
  };
  await t.rejects(inParallel(Array(1000).keys(), work), silence);
  t.same({ started, running }, { started: 64, running: 0 });
});
