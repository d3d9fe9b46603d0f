import { mock } from 'node:test';
import { setImmediate as turnOfTheLoop } from 'node:timers/promises';
import t from 'tap';
import { ReadTurns } from '../../dist/vfs/files/read-turns.js';

mock.timers.enable({ apis: ['setTimeout'] });

/** `started` holds the function that ends each read, in the order in which they began. */
function readsThrough(turns) {
  const started = [];
  const ask = (count) => {
    for (let left = count; left > 0; left--) void turns.take().then((end) => started.push(end));
    return turnOfTheLoop();
  };
  const pass = (ms) => turnOfTheLoop(mock.timers.tick(ms));
  return { started, ask, pass };
}

t.test('while reads end, no more than the bound are under way', async (t) => {
  const { started, ask, pass } = readsThrough(new ReadTurns(2));
  await ask(30);
  for (let ended = 0; ended < 28; ended++) {
    if (started.length !== ended + 2) return t.fail(`${started.length} began when ${ended} had ended`);
    started[ended]();
    await pass(150);
  }
  t.equal(started.length, 30);
});

t.test('reads for a silent server hold others up for a moment only', async (t) => {
  const { started, ask, pass } = readsThrough(new ReadTurns(2));
  await ask(10);
  await pass(200);
  t.equal(started.length, 10);
  await ask(2);
  t.equal(started.length, 12, 'and then no longer count');
});

t.test('one that is stuck among others that end gives up its place', async (t) => {
  const { started, ask, pass } = readsThrough(new ReadTurns(2));
  await ask(30);
  for (let index = 1; index <= 10; index++) {
    started[index]();
    await pass(200);
  }
  t.equal(started.length, 13);
});
