import { setImmediate as nextTurn } from 'node:timers/promises';
import t from 'tap';
import { Nfs4Error } from '../../dist/nfs4/errors.js';
import { LayoutState } from '../../dist/pnfs/layout-state.js';
import { deferred } from '../../dist/support/async.js';

const other = Buffer.alloc(12, 1);
const NO_BODY = Buffer.alloc(0);
const right = { withStateid: (use) => use({ seqid: 0, other: Buffer.alloc(12, 2) }) };

/** A layout at `seqid`, with a second LAYOUTGET under way. The test answers each call. */
async function asking(seqid) {
  const calls = [];
  const call = ([, { name, args }]) => calls[calls.push({ name, args, ...deferred() }) - 1].promise;
  const state = new LayoutState(
    { epoch: 0, options: {}, limits: { maxResponse: 65_536 }, call },
    Buffer.from('file'),
    1,
  );
  const get = () => state.get(right, { iomode: 'write', start: 0, end: 4096, minLength: 1 }, () => {});
  const grant = (index, granted) => calls[index].resolve([undefined, { stateid: { seqid: granted, other } }]);
  const first = get();
  grant(0, seqid);
  await first;
  void get();
  return { state, calls, grant };
}

t.test('a recall one step ahead waits for no LAYOUTGET, also where the seqid wraps round', async (t) => {
  for (const [held, recalled] of [
    [1, 2],
    [2 ** 32 - 1, 1],
  ]) {
    const { state, calls } = await asking(held);
    t.ok(state.noteRecall({ seqid: recalled, other }));
    void state.giveBack(NO_BODY);
    await nextTurn();
    t.match(calls[2], { name: 'layoutReturn', args: { scope: { stateid: { seqid: recalled } } } });
  }
});

t.test('a recall two steps ahead waits for the grant that it has overtaken', async (t) => {
  const { state, calls, grant } = await asking(1);
  state.noteRecall({ seqid: 3, other });
  void state.giveBack(NO_BODY);
  await nextTurn();
  t.equal(calls.length, 2);
  grant(1, 2);
  await nextTurn();
  t.match(calls[2], { name: 'layoutReturn', args: { scope: { stateid: { seqid: 3 } } } });
});

t.test('after OLD_STATEID, a request goes again with the stateid of the grant that crossed it', async (t) => {
  const { state, calls, grant } = await asking(1);
  void state.commit({ start: 0, end: 4096 }, 0, NO_BODY);
  calls[2].reject(new Nfs4Error('OLD_STATEID'));
  await nextTurn();
  grant(1, 2);
  await nextTurn();
  t.match(calls[3], { name: 'layoutCommit', args: { stateid: { seqid: 2 } } });
});
