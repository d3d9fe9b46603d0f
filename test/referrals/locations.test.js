/** Reading referrals and choosing among their locations. Nothing here is dialled. */
import t from 'tap';
import { fsLocations } from '../../dist/nfs4/wire/locations.js';
import { follow, formatLocation, locationsOf } from '../../dist/referrals/locations.js';
import { ErrnoError } from '../../dist/support/errors.js';
import { Referral } from '../../dist/vfs/server/referral.js';
import * as xdr from '../../dist/xdr/index.js';
import { mutated } from '../support/mutate.js';
import { seeded } from '../support/random.js';

const FROM = { host: 'home', port: 7 };
const at = (servers, ...names) => ({ servers, path: names.map((name) => Buffer.from(name)) });
const read = (locations, rest) => locationsOf(new Referral(locations, rest), FROM).map(formatLocation);

t.test('servers and paths', async (t) => {
  t.same(read([at(['nas', '10.0.0.1', '10.0.0.1.8.2', '::1', '[::1]', '::1.0.80', ''], 'a', 'b')]), [
    ...['nas:2049', '10.0.0.1:2049', '10.0.0.1:2050'].map((server) => `${server}:/a/b`),
    ...['[::1]:2049', '[::1]:2049', '[::1]:80', 'home:7'].map((server) => `${server}:/a/b`),
  ]);
  t.same(
    read([at([], ''), at([], 'a')], [Buffer.from('x')]),
    ['home:7:/x', 'home:7:/a/x'],
    'the rest of the path follows',
  );
  const nonsense = [at(['a b', '10.0.0.1.8', '-x'], 'a'), at([''], '..'), at([''], 'a/b'), at([''], [0xff])];
  t.same(read(nonsense), [], 'nonsense is left out');
});

t.test('following', async (t) => {
  const to = (...names) => new Referral(names.map((name) => at([''], name)));
  const down = new Error('down');
  const outcomes = {
    '/gone': new ErrnoError('ENOENT'),
    '/down': down,
    '/shut': new ErrnoError('EACCES'),
    '/loop': to('loop'),
    '/on': to('gone', 'here'),
  };
  let tries = 0;
  const enter = async ({ path }) => {
    tries++;
    if (path.startsWith('/wide')) throw to(...Array.from({ length: 9 }, (_, index) => `${path.slice(1)}${index}`));
    if (path in outcomes) throw outcomes[path];
    return path;
  };
  const go = (...names) => follow(to(...names), FROM, { enter, mayPass: (error) => error === down });

  t.equal(await go('gone', 'down', 'loop', 'on', 'later'), '/here', 'the first that works, depth first');
  await t.rejects(go(), { errno: 'ENOENT' });
  await t.rejects(go('gone'), { errno: 'ENOENT' });
  await t.rejects(go('loop'), { errno: 'ELOOP' });
  await t.rejects(go('gone', 'shut'), { errno: 'EACCES' });
  await t.rejects(go('gone', 'shut', 'down'), down, 'what may be on a server that is down is not missing');
  tries = 0;
  await t.rejects(go('wide'), { errno: 'ELOOP' });
  t.ok(tries <= 64, 'a tree of referrals is not searched for ever');
});

t.test('a damaged attribute is refused, or gives plain paths', async (t) => {
  const random = seeded(3);
  const original = xdr.encode(fsLocations, {
    root: [Buffer.from('r')],
    locations: [at(['nas', '10.0.0.1.8.1'], 'a', 'bb'), at([], 'c')],
  });
  const seen = { refused: 0, read: 0, odd: [] };
  for (let round = 0; round < 10_000; round++) {
    try {
      const found = read(xdr.decode(fsLocations, mutated(random, original)).locations);
      seen.odd.push(
        ...found.filter((text) => !/^[\p{L}\p{N}_.:[\]%-]+:\d+:\//u.test(text) || /\0|\/\.\.?(\/|$)|\/\//.test(text)),
      );
      seen.read++;
    } catch (error) {
      if (!(error instanceof xdr.XdrError)) throw error;
      seen.refused++;
    }
  }
  t.same(seen.odd, []);
  t.ok(seen.refused > 0 && seen.read > 0);
});
