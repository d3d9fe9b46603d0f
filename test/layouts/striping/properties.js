/** Holds the engine to a model over many geometries. Fails at the first fault, or prints what it tried. */
import assert from 'node:assert/strict';
import { StripingEngine } from '../../../dist/layouts/striping/engine.js';
import { Slab } from '../../../dist/support/slab.js';
import { seeded } from '../../support/random.js';
import { at, Rig, readFrom } from './rig.js';

const PARITY = { sparse: 0, dense: 0, raid4: 1, raid5: 1, pq: 2 };

function* shapes() {
  for (const pattern of Object.keys(PARITY)) {
    for (const dataUnits of [1, 2, 3, 5]) yield { pattern, width: dataUnits + PARITY[pattern] };
    const width = pattern === 'pq' ? 3 : 2 + PARITY[pattern];
    yield { pattern, width, copies: 2 };
    if (pattern === 'sparse') continue;
    yield { pattern, width, groups: 3, groupDepth: 2 };
    yield { pattern, width: width + 1, groups: 2, groupDepth: 7 };
    yield { pattern, width, groups: 1, groupDepth: 2, copies: 3 };
  }
  yield { pattern: 'raid5', width: 2, groups: 2, groupDepth: 3, copies: 2 };
}

function rigFor(shape, random) {
  const rig = new Rig({ ...shape, stripeUnit: random.pick([64, 67, 100, 256]) });
  // Requests overtake one another, so that work on a stripe would interleave if it could.
  const delays = random.bytes(1021);
  let served = 0;
  rig.queue = async () => {
    for (let turns = delays[served++ % delays.length] % 8; turns > 0; turns--) await null;
  };
  const { width, groups, groupDepth } = rig.shape;
  return { rig, model: Buffer.alloc(rig.stripeBytes * (groups * (groupDepth || width) + 2)) };
}

/** Neighbouring writes that do not overlap, all at once, as the core sends them. */
function randomWrites(random, model, stripeBytes) {
  const writes = [];
  for (let offset = random.below(model.length); offset < model.length && writes.length < 5; ) {
    const length = random.between(1, Math.min(random.pick([10, stripeBytes, 3 * stripeBytes]), model.length - offset));
    writes.push({ offset, data: random.bytes(length) });
    model.set(writes.at(-1).data, offset);
    offset += length + random.pick([0, 0, 5]);
  }
  return writes;
}

const send = (layout, writes) => writes.map(({ offset, data }) => layout.write(at(offset), data));

/** Worked out from the shape alone: no group may lose more whole columns than it has parity. */
function isTolerable({ pattern, width, groups, copies }, lost) {
  const isColumnLost = (column) => lost.filter((index) => Math.floor(index / copies) === column).length === copies;
  const lostIn = (group) => Array.from({ length: width }, (_, n) => group * width + n).filter(isColumnLost).length;
  return Array.from({ length: groups }, (_, group) => lostIn(group)).every((count) => count <= PARITY[pattern]);
}

const subsetsOf = (items) => items.reduce((sets, item) => sets.flatMap((set) => [set, [...set, item]]), [[]]);

/** Gives how many sets of lost components were tried. */
async function check(shape) {
  const random = seeded(JSON.stringify(shape));
  const { rig, model } = rigFor(shape, random);
  const writeSome = async (rounds) => {
    const layout = await rig.layout();
    for (let round = 0; round < rounds; round++)
      await Promise.all(send(layout, randomWrites(random, model, rig.stripeBytes)));
    assert.deepEqual(await layout.finish(), []);
  };
  const serverAgrees = () => rig.serverRead(model.length).equals(model) && rig.server.inconsistentRows().length === 0;

  await writeSome(12);
  assert.ok(serverAgrees(), "the sandbox's own code finds the data, the parity and the mirrors right");

  const tolerable = subsetsOf(rig.indices).filter((lost) => isTolerable(rig.shape, lost));
  for (const lost of tolerable) {
    // Half are marked in the layout, and half are found out by reading.
    for (const index of lost) if (random.chance(0.5)) rig.server.missing.add(index);
    rig.faultFor = ({ kind, index }) => (kind === 'read' && lost.includes(index) ? 'io' : undefined);
    rig.engine = new StripingEngine();
    assert.deepEqual(await readFrom(await rig.layout(), 0, model.length), model, `without ${lost}`);
    rig.server.missing.clear();
  }
  rig.faultFor = () => undefined;

  for (let round = 0; round < 6; round++) {
    const lost = random.pick(tolerable);
    for (const index of lost) rig.server.missing.add(index);
    await writeSome(3);
    assert.deepEqual(await readFrom(await rig.layout(), 0, model.length), model, `written without ${lost}`);
    for (const index of lost) rig.server.rebuild(index);
  }
  assert.ok(serverAgrees(), 'writes go on without them too');

  for (let round = 0; round < 12; round++) {
    const layout = await rig.layout();
    const writes = randomWrites(random, model, rig.stripeBytes);
    rig.faultFor = ({ kind }) => (kind === 'write' && random.chance(0.2) ? 'io' : undefined);
    const gate = () => assert.ok(random.chance(0.97), 'the gate is closed');
    await Promise.allSettled(writes.map(({ offset, data }) => layout.write(at(offset, gate), data)));
    rig.faultFor = () => undefined;
    await rig.giveBack(layout);
    assert.deepEqual(rig.server.inconsistentRows(), [], 'the report names every torn stripe');
    await Promise.all(send(await rig.layout(), writes));
  }
  assert.ok(serverAgrees(), 'failed writes are reported, mended and sent again, and harm no neighbour');
  assert.equal(Slab.outstanding, 0);
  return tolerable.length;
}

const tried = [];
for (const shape of shapes()) {
  const lostSets = await check(shape).catch((cause) => {
    throw new Error(`with ${JSON.stringify(shape)}`, { cause });
  });
  tried.push({ ...shape, lostSets });
}
console.log(JSON.stringify(tried));
