import t from 'tap';
import { WriteBehind, WriteMemory } from '../../dist/pnfs/write-behind.js';
import { KerberosError } from '../../dist/rpc/gss/errors.js';
import { MiB } from '../support/data-checks.js';
import { seeded } from '../support/random.js';

const [ALICE, BOB, CAROL] = [1, 2, 3].map((uid) => ({ credential: { uid } }));
const turn = () => new Promise(setImmediate);

/** One file on a server that refuses the users in `expired`, and forgets what is not committed at a `restart`. */
function sharedFile(size, settings) {
  const memory = new WriteMemory();
  const file = { memory, expired: new Set(), stored: Buffer.alloc(size), safe: Buffer.alloc(size), failures: [] };
  const refusal = (right) => (file.expired.has(right) ? Promise.reject(new KerberosError('expired', '')) : undefined);
  file.writes = new WriteBehind(memory, {
    size: () => size,
    admit: refusal,
    async send({ right, offset, bytes }) {
      await turn();
      await refusal(right);
      bytes.copy(file.stored, offset);
    },
    commit: async () => void file.stored.copy(file.safe),
    onFailure: (error) => file.failures.push(error.errno),
    ...settings,
  });
  file.restart = () => {
    file.safe.copy(file.stored);
    file.writes.resendAll();
  };
  file.write = (right, offset, text) => file.writes.write(right, offset, Buffer.from(text));
  file.flushFor = (right) => file.writes.flush((write) => write.right === right);
  return file;
}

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
  const piece = Buffer.alloc(MiB);
  const write = async (file, right, count) => {
    for (let index = 0; index < count; index++) await file.write(right, index * MiB, piece);
    await file.flush();
  };

  const alices = write(alice, ALICE, 100);
  await new Promise(setImmediate);
  look.fail(new KerberosError('expired', 'Ticket expired'));
  await alice.flushForOnlooker();
  await write(bob, BOB, 100);
  t.same(sent, { alice: 0, bob: 100 * MiB });
  t.ok(memory.aside.used > 0);

  ticket = undefined;
  await alices;
  t.same([sent.alice, memory.used, memory.aside.used], [100 * MiB, 0, 0]);
});

t.test("another user's writes pass those that wait, unless they lie over them", async (t) => {
  const file = sharedFile(8);
  file.expired.add(ALICE);
  await file.write(ALICE, 0, 'aaaa');
  await file.write(BOB, 4, 'bb');
  await file.flushFor(BOB);
  await file.write(ALICE, 7, 'a');
  await file.write(CAROL, 3, 'cc');
  const ended = [];
  const carols = file.flushFor(CAROL).then(() => ended.push('carol'));
  const everyones = file.writes.flush().then(() => ended.push('all'));
  await file.write(BOB, 6, 'b');
  file.restart();
  await file.flushFor(BOB);
  t.same([String(file.safe), ended, file.memory.used], ['\0\0\0\0bbb\0', [], 0]);

  file.expired.clear();
  await Promise.all([carols, everyones]);
  t.same([String(file.safe), file.failures, file.memory.aside.used], ['aaaccbba', [], 0]);
});

t.test('a soft mount drops only the writes of the user who has no ticket', async (t) => {
  const file = sharedFile(4, { patienceMs: 30 });
  file.expired.add(ALICE);
  await file.write(ALICE, 0, 'aaa');
  await file.write(BOB, 2, 'bb');
  await file.writes.flush();
  t.same([String(file.safe), file.failures, file.memory.aside.used], ['\0\0bb', ['EKEYEXPIRED'], 0]);
});

t.test('as tickets come and go, each byte ends as it was last written', async (t) => {
  const SIZE = 200;
  const users = [ALICE, BOB, CAROL];
  const play = async (seed) => {
    const [random, file, model] = [seeded(`tickets ${seed}`), sharedFile(SIZE), Buffer.alloc(SIZE)];
    for (let step = 1; step < 120; step++) {
      const [choice, user, offset, length] = random.bytes(4);
      const right = users[user % users.length];
      if (choice < 16) file.expired.add(right);
      else if (choice < 48) file.expired.delete(right);
      else if (choice < 51) file.restart();
      else if (choice < 80) void file.flushFor(right);
      else if (choice < 110) await new Promise((resume) => setTimeout(resume, 3));
      else {
        const data = Buffer.alloc(1 + (length % 20), step);
        data.copy(model, offset % (SIZE - 20));
        await file.write(right, offset % (SIZE - 20), data);
      }
    }
    file.expired.clear();
    await file.writes.flush();
    t.same([file.safe, file.failures, file.memory.used, file.memory.aside.used], [model, [], 0, 0], `seed ${seed}`);
  };
  await Promise.all(Array.from({ length: 30 }, (_, seed) => play(seed)));
});
