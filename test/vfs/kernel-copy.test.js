/** The invariants of src/vfs/coherence/kernel-copy.ts, against a kernel whose invalidations end when the test says. */
import { setImmediate as turn } from 'node:timers/promises';
import t from 'tap';
import { KernelCopy } from '../../dist/vfs/coherence/kernel-copy.js';

/** An open file of which the kernel has pages. */
function openFile() {
  const sent = [];
  const endings = [];
  const kernelCaches = {
    invalidateStat: async () => void sent.push('attributes'),
    invalidateData: () => new Promise((end) => sent.push('pages') && endings.push(end)),
    raiseSize: async (_, size) => void sent.push(size()),
  };
  const original = { node: 2, kernelCaches, size: 100, isOpen: true, dropData() {} };
  const copy = new KernelCopy(original);
  copy.notePages();
  return {
    copy,
    sent,
    resize(size) {
      const growth = size - original.size;
      original.size = size;
      copy.noteForeignChange(growth);
    },
    async endInvalidation() {
      await turn();
      endings.shift()();
      await turn();
    },
  };
}

function descriptor() {
  const callbacks = [];
  return {
    onNextRequest: (callback) => callbacks.push(callback),
    request() {
      for (const callback of callbacks.splice(0)) callback();
    },
  };
}

const hasEnded = (work) => Promise.race([Promise.resolve(work).then(() => true), turn(false)]);

t.test("a reader's open shares the lock's catch-up, and both wait for it", async (t) => {
  const { copy, sent, resize, endInvalidation } = openFile();
  resize(108);
  const waiting = [copy.admitLockHolder(descriptor(), false)];
  await turn();
  waiting.push(copy.admitOpener(descriptor()), copy.beforeAttributes());
  t.notOk(await hasEnded(Promise.race(waiting)));
  await endInvalidation();
  await Promise.all(waiting);
  t.ok(await copy.admitOpener(descriptor()));
  t.strictSame(sent, ['pages', 108]);
});

t.test('a change during a catch-up gets the next one, and its size is not told before that', async (t) => {
  const { copy, sent, resize, endInvalidation } = openFile();
  resize(108);
  await turn();
  await turn();
  copy.notePages();
  resize(116);
  const opening = Promise.all([copy.admitOpener(descriptor()), copy.admitOpener(descriptor())]);
  await endInvalidation();
  t.notOk(await hasEnded(opening));
  await endInvalidation();
  await opening;
  t.strictSame(sent, ['pages', 108, 'pages', 116]);
});

t.test('after a write of ours, opens drop the pages themselves until one is known to have', async (t) => {
  const { copy, sent } = openFile();
  const first = descriptor();
  copy.noteOwnWrite();
  t.same([await copy.admitOpener(first), await copy.admitOpener(descriptor())], [false, false]);
  first.request();
  t.ok(await copy.admitOpener(descriptor()));
  t.strictSame(sent, []);
});

t.test('nothing overtakes a lock holder who is fetching a smaller size', async (t) => {
  const { copy, sent, resize, endInvalidation } = openFile();
  const holder = descriptor();
  resize(50);
  await Promise.all([copy.admitLockHolder(holder, false), endInvalidation()]);
  sent.length = 0;
  const others = [copy.admitLockHolder(descriptor(), false), copy.dropAttributes(), copy.beforeEmptyRead()];
  t.notOk(await hasEnded(Promise.race(others)));
  t.equal(copy.beforeAttributes(holder), undefined, 'its own GETATTR does not wait');
  t.strictSame(sent, []);
  holder.request();
  await Promise.all(others);
  t.ok(await hasEnded(copy.admitLockHolder(descriptor(), false)), 'then the guard stands down');
});
