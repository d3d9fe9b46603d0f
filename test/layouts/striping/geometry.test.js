import t from 'tap';
import { Geometry } from '../../../dist/layouts/striping/geometry.js';
import { Seating } from '../../../dist/sandbox/objects/seating.js';

const MB = 2 ** 20;
const BASE = { scheme: 'dense', stripeUnit: 4096, columns: 4, copies: 1, groupWidth: 0, groupDepth: 0 };

/** The client and the sandbox place data by different means, so each is held to the drafts' own numbers. */
const PLACERS = {
  client(map) {
    const geometry = new Geometry(map);
    return (offset) => {
      const stripe = geometry.stripeAt(offset);
      const places = Array.from({ length: geometry.width }, (_, slot) => [
        stripe.columnOf(slot),
        stripe.offsetOf(slot),
      ]);
      return { start: stripe.start, end: stripe.end, places };
    };
  },
  sandbox({ scheme, stripeUnit, columns, groupWidth, groupDepth }) {
    const width = groupWidth || columns;
    const seating = new Seating({ pattern: scheme, stripeUnit, width, groups: columns / width, groupDepth, copies: 1 });
    return (offset) => {
      const { start, end, seats } = seating.rowAt(offset);
      return { start, end, places: seats.map(({ components, offset }) => [components[0], offset]) };
    };
  },
};

for (const [name, placer] of Object.entries(PLACERS)) {
  const locate = (changes, offset) => {
    const map = { ...BASE, ...changes };
    const { start, places } = placer(map)(offset);
    const [column, unitOffset] = places[Math.floor((offset - start) / map.stripeUnit)];
    return [column, unitOffset + (offset % map.stripeUnit)];
  };

  /** The first stripes, drawn as the drafts draw them: a row of the components a line, units in hexadecimal. */
  const diagram = (changes, stripes) => {
    const map = { ...BASE, ...changes };
    const rows = [];
    for (let offset = 0, count = 0; count < stripes; count++) {
      const { end, places } = placer(map)(offset);
      const dataUnits = (end - offset) / map.stripeUnit;
      for (const [slot, [column, at]] of places.entries()) {
        rows[at / map.stripeUnit] ??= [];
        rows[at / map.stripeUnit][column] = 'PQ'[slot - dataUnits] ?? (count * dataUnits + slot).toString(16);
      }
      offset = end;
    }
    return rows.map((row) => row.join(' '));
  };

  t.test(`the ${name}'s placement`, async (t) => {
    const simple = [0, 4096, 9000, 132000].map((offset) => locate({}, offset));
    t.same(
      simple,
      [
        [0, 0],
        [1, 0],
        [2, 808],
        [0, 33696],
      ],
      'rfc5664bis, section 5.3.1',
    );

    const nested = { columns: 100, groupWidth: 10, groupDepth: 50, stripeUnit: MB };
    const places = [0, 27 * MB, 7232 * MB].map((offset) => locate(nested, offset));
    t.same(
      places,
      [
        [0, 0],
        [7, 2 * MB],
        [42, 73 * MB],
      ],
      'rfc5664bis, section 5.3.2',
    );

    t.same(locate({ scheme: 'sparse' }, 132000), [0, 132000], 'sparse: flex-files-02, section 5.2.1');
    t.same(locate({ scheme: 'sparse' }, 9000), [2, 9000]);
    t.same(locate({}, 2 ** 52 + 4097), [1, 2 ** 50 + 1], 'far into a file');

    t.same(diagram({ scheme: 'raid5' }, 4), ['0 1 2 P', '4 5 P 3', '8 P 6 7', 'P 9 a b'], 'the RAID-5 diagram');
    t.same(diagram({ scheme: 'raid4' }, 2), ['0 1 2 P', '3 4 5 P'], 'RAID-4 does not rotate');
    t.same(diagram({ scheme: 'pq' }, 3), ['0 1 P Q', 'P Q 2 3', '4 5 P Q'], 'P+Q at an even width');
    t.same(
      diagram({ scheme: 'pq', columns: 5 }, 5),
      ['0 1 2 P Q', '5 P Q 3 4', 'Q 6 7 8 P', 'a b P Q 9', 'P Q c d e'],
      'P+Q at an odd width',
    );
    t.same(
      diagram({ scheme: 'raid5', columns: 6, groupWidth: 3, groupDepth: 2 }, 8),
      ['0 1 P 4 5 P', '3 P 2 7 P 6', '8 9 P c d P', 'b P a f P e'],
      'a group starts after the parity of the one before, and each turn starts the rotation anew',
    );
  });
}

t.test('maps that break the rules are refused', async (t) => {
  for (const [changes, message] of [
    [{ columns: 0 }, /no component for data/],
    [{ scheme: 'raid5', columns: 1 }, /no component for data/],
    [{ scheme: 'pq', groupWidth: 2, groupDepth: 1 }, /no component for data/],
    [{ columns: 1.5 }, /whole mirrors/],
    [{ columns: 600, copies: 2 }, /more than 1024 components/],
    [{ groupWidth: 2 }, /only one of/],
    [{ groupDepth: 2 }, /only one of/],
    [{ groupWidth: 3, groupDepth: 2 }, /whole groups/],
    [{ stripeUnit: 0 }, /below 64 bytes/],
    [{ stripeUnit: Infinity }, /more than 2\^53/],
    [{ scheme: 'pq', columns: 258 }, /wider than P\+Q/],
  ]) {
    t.throws(() => new Geometry({ ...BASE, ...changes }), { code: 'invalid', message }, JSON.stringify(changes));
  }
  const lone = new Geometry({ ...BASE, columns: 1, stripeUnit: 0 }).stripeAt(5 * MB + 7);
  t.equal(lone.offsetOf(0), lone.start, 'a lone component needs no stripe unit');
});
