import { fileURLToPath } from 'node:url';
import t from 'tap';
import { run } from '../../support/process.js';

// In a process of its own: tap tracks every promise, which would take most of the time.
const tried = JSON.parse(await run(process.execPath, [fileURLToPath(new URL('properties.js', import.meta.url))]));
const lostSetsOf = (wanted) =>
  tried.find(({ lostSets, ...shape }) => JSON.stringify(shape) === JSON.stringify(wanted))?.lostSets;

t.equal(tried.length, 38, 'every geometry reads back right after random, degraded and failed writes');
t.equal(lostSetsOf({ pattern: 'pq', width: 7 }), 1 + 7 + 21, 'an odd width, without any one or two components');
t.equal(lostSetsOf({ pattern: 'raid5', width: 3, groups: 3, groupDepth: 2 }), 4 ** 3, 'groups, without one in each');
t.equal(lostSetsOf({ pattern: 'raid5', width: 3, copies: 2 }), 3 ** 3 + 3 * 3 ** 2, 'mirrors over parity');
