/** The life of contexts, and callbacks under them. The interop suite shows the same messages to real servers. */
import t from 'tap';
import { CallbackGuard } from '../../../dist/rpc/gss/callbacks.js';
import { Context } from '../../../dist/rpc/gss/context.js';
import { KerberosError } from '../../../dist/rpc/gss/errors.js';
import { rankPrincipals } from '../../../dist/rpc/gss/ticket-sources.js';
import { deferred } from '../../../dist/support/async.js';
import { now } from '../../../dist/support/clock.js';
import { eventually } from '../../support/process.js';
import { bytes, echoOf, PROCEDURE, useRig } from './rig.js';

t.test('calls keep within the window, and one that the server holds stops no other', async (t) => {
  const rig = await useRig(t, { window: 4 });
  const release = deferred();
  rig.onEcho = (text) => (text === 'held' ? release.promise : new Promise(setImmediate));
  const held = rig.echo('held');
  const texts = Array.from({ length: 200 }, (_, index) => `call ${index}`);
  t.same(await Promise.all(texts.map((text) => rig.echo(text))), texts);
  release.resolve();
  t.equal(await held, 'held');
  t.equal(rig.widestSpan, 4);
});

t.test('a context that the server has forgotten is made again', async (t) => {
  const rig = await useRig(t);
  await rig.echo('before');
  rig.contexts.clear();
  t.same(await Promise.all(['a', 'b'].map((text) => rig.echo(text))), ['a', 'b']);
  t.equal(rig.made, 2);
  rig.client.close();
  await eventually('the context to be destroyed', () => rig.contexts.size === 0);
});

t.test('a context is renewed before it ends', async (t) => {
  const rig = await useRig(t);
  rig.ticket.endsAt = now() + 100_000;
  await rig.echo('first');
  const { now: realNow } = Date;
  t.teardown(() => {
    Date.now = realNow;
  });
  Date.now = () => realNow() + 70_000;
  rig.ticket.endsAt = now() + 100_000;
  const kdc = deferred();
  rig.onBegin = () => kdc.promise;
  t.equal(await rig.echo('second'), 'second', 'calls do not wait for it');
  kdc.resolve();
  await eventually('the old context to go', () => !rig.contexts.has('1'));
  t.ok(rig.client.users[0].secondsLeft > 40);
});

t.test("one user's trouble is not another's", async (t) => {
  const rig = await useRig(t);
  const kdc = deferred();
  rig.onBegin = ({ uid }) => uid === 2 && kdc.promise;
  const stuck = rig.echo('bob', { uid: 2 });
  t.equal(await rig.echo('alice'), 'alice');
  kdc.reject(new KerberosError('expired', 'Ticket expired'));
  await t.rejects(stuck, { errno: 'EKEYEXPIRED' });
  rig.onBegin = () => {};
  t.equal(await rig.echo('bob', { uid: 2 }), 'bob', 'and a new ticket ends it');
});

t.test('once the server has signed a callback, only signed and fresh ones are taken', async (t) => {
  const rig = await useRig(t);
  await rig.echo('first', { flavor: 'krb5i' });
  const guard = new CallbackGuard();
  const handle = guard.offer(rig.client.contextOf({ uid: 1 }, 'krb5i'), 'krb5i');
  let served = 0;
  rig.connection.checkCall = guard.check;
  rig.connection.onCall = async (_call, args, results) => {
    bytes.encode(results, bytes.decode(args));
    served++;
    return 0;
  };
  const { serverEnd, acceptor } = rig;
  const caller = (flavor, named = handle) =>
    new Context(serverEnd, { program: PROCEDURE, flavor }, { tokens: acceptor }, named, 32);
  const unsigned = () => serverEnd.call({ ...echoOf('plain'), credential: { uid: 0, gid: 0, groups: [] } });

  t.equal(await unsigned(), 'plain', 'a server need not take the offer');
  const signer = caller('krb5i');
  t.equal(await signer.call(serverEnd, echoOf('signed')), 'signed');
  await t.rejects(unsigned(), { status: 5 });
  await t.rejects(caller('krb5').call(serverEnd, echoOf('weak')), { status: 5 });
  await t.rejects(caller('krb5i', Buffer.from('other')).call(serverEnd, echoOf('stranger')), { status: 13 });
  caller('krb5i')
    .call(serverEnd, echoOf('replayed'))
    .catch(() => {});
  await signer.call(serverEnd, echoOf('next'));
  t.equal(served, 3, 'a number that has been used is dropped');
});

t.test("a keytab's principals are tried in the order of rpc.gssd", async (t) => {
  const order = ['BOX$@R', 'nfs/box.example@R', 'host/box.example@R', 'nfs/other@R', 'host/other@R', 'backup@R'];
  t.same(rankPrincipals([...order, ...order].toReversed(), 'box.example'), order);
});
