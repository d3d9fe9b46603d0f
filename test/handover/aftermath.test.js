/** Which files a successor holds back for an iSCSI target. */
import t from 'tap';
import { createLedger, inheritLedger } from '../../dist/handover/ledger.js';
import { deferred } from '../../dist/support/async.js';

const unit = { host: '127.0.0.1', port: 3260, targetName: 'iqn.2025-01.invalid:disk', lun: Buffer.alloc(8) };
const [ours, other] = [Buffer.from('ours'), Buffer.from('other')];

function withWrites(ledger) {
  for (const order of [1, 2]) ledger.writes.add({ order, handle: order, offset: 0, place: 0 }, 1);
  return ledger;
}

t.test('only a file with an unanswered write, and only on its own server', async (t) => {
  const first = createLedger();
  const where = { type: 5, deviceId: Buffer.alloc(16), component: Buffer.alloc(0), offset: 0, length: 512 };
  withWrites(first.ofServer(1)).unanswered.add({
    ...where,
    order: 1,
    fileHandle: ours,
    storage: { kind: 'disk', unit },
  });
  const ledger = inheritLedger(first.arena.fd);
  const { aftermath } = ledger.ofServer(1);
  const ending = deferred();
  const ended = aftermath.outwaitTargets(() => ending.promise);
  t.same(
    [aftermath.isAwaitedBy(ours), aftermath.isAwaitedBy(other), ledger.aftermath.isAwaitedBy(ours)],
    [true, false, false],
  );
  t.same([aftermath.take(1).unanswered.length, aftermath.take(2)], [1, undefined]);
  ending.resolve(true);
  await ended;
  t.same([await aftermath.hasEnded(unit), aftermath.isAwaitedBy(ours)], [true, false]);
});

t.test('after version 1, every file with an unsafe write, through further deaths too', async (t) => {
  let ledger = withWrites(createLedger());
  ledger.units.add(unit);
  for (let deaths = 0; deaths < 2; deaths++) {
    ledger = inheritLedger(ledger.arena.fd);
    const awaited = [];
    void ledger.aftermath.outwaitTargets(({ units, hasDisk }) => new Promise(() => awaited.push([units[0], hasDisk])));
    t.same(awaited, [[unit, true]]);
    t.same(
      [1, 2].map((order) => ledger.aftermath.take(order).unanswered.length),
      [1, 1],
    );
    t.ok(ledger.aftermath.isAwaitedBy(other));
  }
});
