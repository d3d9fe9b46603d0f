import t from 'tap';
import { WriteBehind, WriteMemory } from '../../dist/pnfs/write-behind.js';
import { KerberosError } from '../../dist/rpc/gss/errors.js';
import { MiB } from '../support/data-checks.js';

t.test('writes that wait for a ticket leave the memory to other users, and none is lost', async (t) => {
  const memory = new WriteMemory();
  const sent = { alice: 0, bob: 0 };
  const fileOf = (user, admit) =>
    new WriteBehind(memory, {
      size: () => 0,
      admit,
      send: async ({ bytes }) => {
        sent[user] += bytes.length;
      },
      commit: async () => {},
      onFailure: (error) => t.error(error),
    });
  const look = {};
  let ticket = new Promise((_, reject) => Object.assign(look, { fail: reject }));
  const [alice, bob] = [fileOf('alice', () => ticket), fileOf('bob')];
  const [right, piece] = [{}, Buffer.alloc(MiB)];
  const write = async (file, count) => {
    for (let index = 0; index < count; index++) await file.write(right, index * MiB, piece);
    await file.flush();
  };

  const alices = write(alice, 100);
  await new Promise(setImmediate);
  look.fail(new KerberosError('expired', 'Ticket expired'));
  await alice.flushForOnlooker();
  await write(bob, 100);
  t.same(sent, { alice: 0, bob: 100 * MiB });
  t.ok(memory.aside.used > 0);

  ticket = undefined;
  await alices;
  t.same([sent.alice, memory.used, memory.aside.used], [100 * MiB, 0, 0]);
});
