import { readFileSync } from 'node:fs';
import t from 'tap';
import { linuxDcache, rjenkins } from '../../dist/metastripe/ceph-hashes.js';
import { cityHash32 } from '../../dist/metastripe/city32.js';
import { cityHash64, cityHash64WithSeed } from '../../dist/metastripe/city64.js';
import { placementIn } from '../../dist/metastripe/layout.js';
import { leafIndexOf, leavesOf, Placement } from '../../dist/metastripe/placement.js';
import { endpointsIn } from '../../dist/metastripe/servers.js';
import * as wire from '../../dist/metastripe/wire.js';
import * as sandboxHashes from '../../dist/sandbox/metastripe/hashes.js';
import { leavesBelow, Striping } from '../../dist/sandbox/metastripe/striping.js';
import * as xdr from '../../dist/xdr/index.js';
import { mutated } from '../support/mutate.js';
import { seeded } from '../support/random.js';

const vectors = JSON.parse(readFileSync(new URL('vectors.json', import.meta.url), 'utf8'));
const HASHES = { linuxDcache, rjenkins, cityHash32 };
const DRAFT_SPLITS = [
  { fragment: 0, bits: 2 },
  { fragment: 0x02800000, bits: 1 },
];

const latin1 = (name) => Buffer.from(name).toString('latin1');
const words = (...values) => Buffer.concat(values.map((value) => xdr.encode(xdr.uint32, value)));
const devices = [0, 1, 2].map((number) => Buffer.alloc(16, number));
const directory = (algorithm, pattern = [2, 0, 1, 2, 0]) => ({ kind: 'directory', algorithm, devices, pattern });
const fragments = (splits, hash = 'rjenkins') => ({ kind: 'cephFragments', hash, splits });

t.test('the hashes of both sides give the recorded values', async (t) => {
  const recorded = (field) => vectors.hashes.map((vector) => BigInt(field(vector)));
  const check = (title, field, client, sandbox) => {
    const [ours, theirs] = [(name) => client(Buffer.from(name)), (name) => sandbox(latin1(name))];
    t.same(
      recorded(({ name }) => ours(name)),
      recorded(field),
      title,
    );
    if (sandbox)
      t.same(
        recorded(({ name }) => theirs(name)),
        recorded(field),
        `${title} in the sandbox`,
      );
  };
  check('dcache', (vector) => vector.cephLinuxDcache, linuxDcache, sandboxHashes.dcache);
  check('rjenkins', (vector) => vector.cephRjenkins, rjenkins, sandboxHashes.jenkins);
  check('CityHash32', (vector) => vector.cityHash32, cityHash32, sandboxHashes.city32);
  check('CityHash64', (vector) => vector.cityHash64, cityHash64);
  for (const seed of Object.keys(vectors.hashes[0].cityHash64WithSeed)) {
    check(
      `CityHash64 with the seed ${seed}`,
      (vector) => vector.cityHash64WithSeed[seed],
      (name) => cityHash64WithSeed(name, Number(seed)),
      (name) => sandboxHashes.city64(name, Number(seed)),
    );
  }
});

t.test("the draft's example of fragments", async (t) => {
  t.same(leavesOf(DRAFT_SPLITS.slice(0, 1)), [0x02000000, 0x02400000, 0x02800000, 0x02c00000]);
  t.same(leavesOf(DRAFT_SPLITS), [0x02000000, 0x02400000, 0x03800000, 0x03a00000, 0x02c00000]);
});

t.test('a fragment has the recorded children', async (t) => {
  for (const { frag, splitBits, children } of vectors.fragChildren) {
    const depth = Number(frag) >>> 24;
    const ancestors = Array.from({ length: depth }, (_, above) => ({
      fragment: (above << 24) | (Number(frag) & (0xffffff - (0xffffff >> above))),
      bits: 1,
    }));
    const leaves = leavesOf([...ancestors, { fragment: Number(frag), bits: splitBits }]);
    t.same(
      leaves.filter((leaf) => leaf >>> 24 > depth),
      children.map(Number),
      frag,
    );
  }
});

t.test('hash values and names reach the recorded leaves', async (t) => {
  for (const { label, fragtree, leavesInHashOrder, byHash, byName } of vectors.fragTrees) {
    const splits = fragtree.map(({ frag, bits }) => ({ fragment: Number(frag), bits }));
    const leaves = leavesOf(splits);
    t.same(leaves, leavesInHashOrder.map(Number), label);
    const cases = [
      ...byHash.map(({ hash, leaf }) => [Number(hash), Number(leaf)]),
      ...byName.flatMap((row) =>
        Object.entries(HASHES).map(([kind, hash]) => [hash(Buffer.from(row.name)), Number(row[kind])]),
      ),
    ];
    t.same(
      cases.map(([hash]) => [hash, leaves[leafIndexOf(leaves, hash)]]),
      cases,
    );
    t.same(
      cases.map(([hash]) => [hash, leaves[leavesBelow(splits, hash % 2 ** 24)]]),
      cases,
      'in the sandbox',
    );
  }
});

t.test('both sides place names of every length alike', async (t) => {
  const random = seeded('names');
  const names = Array.from({ length: 255 }, (_, index) => random.bytes(index + 1));
  for (const hash of ['cityHash64', ...Object.keys(HASHES)]) {
    const striping = new Striping({ stripes: 5, hash, seed: 7, splits: DRAFT_SPLITS }, 3, 2);
    const placement = new Placement(directory(striping.algorithm, striping.pattern));
    const expected = names.map((name) => striping.pattern[striping.stripeOf(name.toString('latin1'))]);
    t.same(
      names.map((name) => placement.deviceOf(name)[0]),
      expected,
      hash,
    );
    t.equal(new Set(expected).size, 3);
  }
});

t.test('bodies are laid out as the draft declares them', async (t) => {
  const body = (...algorithm) => Buffer.concat([words(1, ...algorithm, 3), ...devices, words(2, 1, 0)]);
  t.same(xdr.decode(wire.layoutBody, body(0, 9)), directory({ kind: 'cityHash64', seed: 9 }, [1, 0]));
  t.same(xdr.decode(wire.layoutBody, body(1, 1, 2, 0, 2, 0x02800000, 1)), directory(fragments(DRAFT_SPLITS), [1, 0]));
  t.same(xdr.decode(wire.layoutBody, words(0)), { kind: 'fileHandle' });
  const update = { kind: 'directory', added: 3, removed: 1, lastUpdate: { seconds: 5n, nanoseconds: 6 } };
  t.same(xdr.encode(wire.layoutUpdate, update), words(1, 3, 1, 0, 5, 6));
  t.same(xdr.encode(wire.layoutHint, { usualEntries: 9, stripeCount: 4 }), words(0, 1, 0, 9, 0, 1, 4, 0));
  const page = { cookie: 3n, verifier: words(4, 5), maxNameBytes: 6, maxBytes: 7, mask: [1] };
  const args = { page, stateid: { seqid: 8, other: words(9, 10, 11) }, stripe: 12 };
  t.same(xdr.encode(wire.STRIPED_OPERATIONS.readStripe.args, args), words(0, 3, 4, 5, 6, 7, 1, 2, 8, 9, 10, 11, 12));
});

t.test('a layout that cannot place every name is refused', async (t) => {
  const refuses = (layout, message) =>
    t.throws(() => placementIn(xdr.encode(wire.layoutBody, layout), 'directory'), message);
  refuses({ kind: 'fileHandle' }, /other subtype/);
  refuses(directory(fragments([]), []), /no stripes/);
  refuses(directory(fragments([]), [3]), /device 3 of 3/);
  refuses(directory(fragments([{ fragment: 0, bits: 25 }])), /beyond 24 bits/);
  refuses(directory(fragments([{ fragment: 0, bits: 24 }])), /over 4096 fragments/);
});

t.test('a damaged body is used or refused, and nothing else', async (t) => {
  const random = seeded('bodies');
  const place = (bytes) => {
    const device = placementIn(bytes, 'directory').deviceOf(random.bytes(9));
    if (device?.length !== 16) throw new Error('a name has no device');
  };
  const { getAttr, readStripe, layoutGet } = wire.STRIPED_OPERATIONS;
  const attributes = { change: 1n, stripeDevice: devices[1], stripeCount: 4 };
  const entries = [{ cookie: 3n, name: Buffer.from('a'), attributes }];
  const segments = [{ offset: 0, length: Infinity, subtype: 1, content: { type: 1, body: words(0) } }];
  const cases = [
    [wire.layoutBody, directory({ kind: 'cityHash64', seed: 1 }), place],
    [wire.layoutBody, directory(fragments(DRAFT_SPLITS)), place],
    [
      wire.deviceAddress,
      [[{ netid: 'tcp', address: '127.0.0.1.8.1' }], [{ netid: 'tcp6', address: '::1.8.1' }]],
      endpointsIn,
    ],
    [getAttr.result, attributes],
    [readStripe.result, { verifier: words(0, 0), entries, eof: true }],
    [layoutGet.result, { returnOnClose: false, stateid: { seqid: 1, other: words(1, 2, 3) }, segments }],
  ];
  for (const [codec, value, use = (bytes) => xdr.decode(codec, bytes)] of cases) {
    const original = xdr.encode(codec, value);
    const outcomes = new Set();
    for (let round = 0; round < 1500; round++) {
      try {
        use(mutated(random, original));
        outcomes.add('used');
      } catch (error) {
        outcomes.add(error instanceof xdr.XdrError ? 'refused' : error.stack);
      }
    }
    t.same([...outcomes].sort(), ['refused', 'used']);
  }
});
