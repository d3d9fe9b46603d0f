import t from 'tap';
import { merge } from '../../dist/metastripe/merge.js';
import { readSorting } from '../../dist/metastripe/stripe-reader.js';
import { Nfs4Error } from '../../dist/nfs4/errors.js';
import { seeded } from '../support/random.js';

const verifier = Buffer.alloc(8);
const rising = (a, b) => Number(a - b);
const cookiesOf = ({ entries }) => entries.map(({ cookie }) => cookie);

/** A server that takes no cookie but its own. */
function stripe(cookies, pageSize, change = 1n) {
  const fetch = async ({ cookie }) => {
    fetch.calls++;
    const start = cookies.indexOf(cookie) + 1;
    if (start === 0 && cookie !== 0n) throw new Nfs4Error('BAD_COOKIE');
    const entries = cookies.slice(start, start + pageSize).map((cookie) => ({ cookie }));
    return { directory: { change }, verifier, entries, eof: start + pageSize >= cookies.length };
  };
  return Object.assign(fetch, { calls: 0 });
}

async function listAll(stripes, { position = 0n, mustSort = false, forgets = () => false } = {}) {
  const listed = [];
  for (let page; !page?.eof; listed.push(...cookiesOf(page)))
    page = await merge(stripes, listed.at(-1) ?? position, {
      cursors: forgets() ? undefined : page?.cursors,
      mustSort,
    });
  return listed;
}

t.test('from any position, every later entry comes once and in order', async (t) => {
  const random = seeded('merge');
  const wrong = [];
  for (let round = 0; round < 300; round++) {
    const lists = Array.from({ length: random.between(1, 6) }, () => []);
    const [isClustered, mustSort] = [random.chance(0.3), random.chance(0.3)];
    for (let number = 3; number < random.between(3, 400); number++) {
      const index = random.below(lists.length);
      lists[index].push(BigInt(number) + (isClustered ? BigInt(index) << 61n : 0n));
    }
    const all = lists.flat().sort(rising);
    const position = random.chance(0.5) ? 0n : (random.pick(all) ?? 0n);
    const stripes = lists.map((cookies) => stripe(mustSort ? cookies.toReversed() : cookies, random.between(1, 9)));
    const listed = await listAll(stripes, { position, mustSort, forgets: () => random.chance(0.1) });
    if (String(listed) !== String(all.filter((cookie) => cookie > position))) wrong.push(round);
  }
  t.same(wrong, []);
});

t.test('stripes whose cookies do not interleave are not read over and over', async (t) => {
  const cookies = (index) => Array.from({ length: 100 }, (_, number) => BigInt(1000 * index + number + 3));
  const stripes = [0, 1, 2].map((index) => stripe(cookies(index), 10));
  t.equal((await listAll(stripes)).length, 300);
  t.same(
    stripes.map(({ calls }) => calls),
    [10, 11, 11],
  );
});

t.test('a stripe that is out of order is read in bounded passes', async (t) => {
  const cookies = Array.from({ length: 101 }, (_, number) => BigInt(((number * 37) % 101) + 3));
  const first = await readSorting(stripe(cookies, 7), 0n, 10);
  t.same(cookiesOf(first), cookies.toSorted(rising).slice(0, 10));
  t.equal(first.horizon, 12n);
  t.same(cookiesOf(await readSorting(stripe(cookies, 7), 100n, 10)), [101n, 102n, 103n]);
});

t.test('a cookie that the server has forgotten costs only a fresh start', async (t) => {
  const page = await merge([stripe([3n, 5n, 6n], 9)], 4n, { cursors: [{ cookie: 4n, verifier }], mustSort: false });
  t.same(cookiesOf(page), [5n, 6n]);
});

t.test('the attributes are the oldest that any stripe gave', async (t) => {
  const page = await merge([stripe([3n], 1, 8n), stripe([4n], 1, 7n), stripe([], 1, 9n)], 0n, { mustSort: false });
  t.same(page.directory, { change: 7n });
});

t.test('a listing that cannot be right is an error', async (t) => {
  const always =
    (...cookies) =>
    async () => ({ directory: {}, verifier, entries: cookies.map((cookie) => ({ cookie })), eof: false });
  await t.rejects(listAll([stripe([3n], 1), stripe([3n], 1)]), { errno: 'EIO', message: /one cookie/ });
  await t.rejects(listAll([stripe([5n, 4n], 2)]), { isLate: false });
  await t.rejects(listAll([stripe([5n, 6n, 4n], 2)]), { isLate: true });
  await t.rejects(listAll([always()]), { errno: 'EIO', message: /cannot be continued/ });
  await t.rejects(listAll([always(5n)], { mustSort: true }), { errno: 'ELOOP' });
});
