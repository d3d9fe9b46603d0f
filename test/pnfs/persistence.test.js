import t from 'tap';
import { Nfs4Error } from '../../dist/nfs4/errors.js';
import { NotNow } from '../../dist/nfs4/verdict.js';
import { Persistence } from '../../dist/pnfs/persistence.js';
import { RpcError } from '../../dist/rpc/errors.js';
import { ErrnoError } from '../../dist/support/errors.js';

const HOUR = 3_600_000;

function driven(patienceMs) {
  const clock = { now: 0 };
  const persistence = new Persistence(patienceMs, () => clock.now);
  /** For how many whole seconds a write that always fails with `error` is kept. */
  const secondsKept = (error) => {
    const ordeal = persistence.begin();
    while (clock.now - ordeal.startedAt < HOUR) {
      const pauseMs = persistence.afterFailure(ordeal, error);
      if (pauseMs === undefined) return Math.floor((clock.now - ordeal.startedAt) / 1000);
      clock.now += pauseMs;
    }
    return Infinity;
  };
  return { clock, persistence, secondsKept };
}

const FAILURES = [
  [new Nfs4Error('NOSPC', 'write'), 0, 0],
  [new Nfs4Error('STALE', 'putFh'), 0, 0],
  [new ErrnoError('EIO', 'the server has lost the lock'), 0, 0],
  [new RpcError('aborted', 'the mount is ending'), 0, 0],
  [new Nfs4Error('IO', 'write'), 5, 5],
  [new RpcError('malformed', 'nonsense'), 5, 5],
  [new TypeError('a mistake of ours'), 5, 5],
  [new Nfs4Error('NOSPC', 'createSession'), Infinity, 30],
  [new Nfs4Error('SERVERFAULT', 'open'), Infinity, 30],
  [new Nfs4Error('BAD_STATEID', 'write'), Infinity, 30],
  [new NotNow('EACCES', 'not yet'), Infinity, 30],
  [new RpcError('timeout', 'silence'), Infinity, 0],
];

t.test('how long a failing write is kept, on a hard mount and on a soft one', async (t) => {
  for (const [error, ...seconds] of FAILURES)
    t.same([driven(Infinity).secondsKept(error), driven(30_000).secondsKept(error)], seconds, error.message);
});

t.test('the writes of a file share one benefit of the doubt, until one succeeds', async (t) => {
  const { persistence, secondsKept } = driven(Infinity);
  const error = new Nfs4Error('IO', 'write');
  t.same([secondsKept(error), secondsKept(error)], [5, 0]);
  persistence.startAfresh();
  t.equal(secondsKept(error), 5);
});

t.test('losses make writes stable, and only a soft mount gives up on them', async (t) => {
  const [hard, soft] = [driven(Infinity), driven(30_000)];
  const { persistence, clock } = hard;
  const isStableAfter = (step) => [step(), persistence.wantsStableWrites][1];
  const steps = [persistence.onLoss, persistence.onCommitted, persistence.onLoss, persistence.onCommitted];
  t.same(
    steps.map((step) => isStableAfter(step.bind(persistence))),
    [true, false, true, true],
  );
  t.notOk(isStableAfter(() => (clock.now += 60_000)));

  const lossesBorne = ({ persistence, clock }) => {
    for (let losses = 0; losses < 1000; losses++, clock.now += 1000) {
      persistence.onLoss();
      if (persistence.afterLoss() === undefined) return losses;
    }
    return Infinity;
  };
  t.same([hard, soft].map(lossesBorne), [Infinity, 30]);
});
