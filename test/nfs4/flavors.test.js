/** The flavour of each compound, on a mount that has met more than one. */
import t from 'tap';
import { Flavors } from '../../dist/nfs4/flavors.js';
import { op } from '../../dist/nfs4/wire/compound.js';

t.test("a compound that starts at the server's root, as in a reclaim or after a referral", async (t) => {
  const flavors = new Flavors({ security: { flavor: 'krb5' } }, { uid: 0 });
  flavors.settle();
  const secret = Buffer.from('secret');
  const session = { send: async () => ({ status: 'OK', results: [undefined, secret] }) };
  await flavors.send(session, { flavor: 'krb5p', requests: [op.putFh(secret), op.getFh()] });

  t.equal(flavors.of([op.putFh(secret)]), 'krb5p');
  t.equal(flavors.of([op.putRootFh()]), 'krb5');
  t.equal(flavors.of([op.putRootFh(), op.saveFh(), op.putFh(secret)]), 'krb5p');
});
