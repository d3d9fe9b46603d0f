import { constants } from 'node:os';
import { setImmediate as turn } from 'node:timers/promises';
import t from 'tap';
import { Dispatcher } from '../../dist/fuse/device/dispatcher.js';
import { answerInit } from '../../dist/fuse/device/handshake.js';
import { IN_HEADER_SIZE, Opcode } from '../../dist/fuse/device/protocol.js';
import { Request } from '../../dist/fuse/device/request.js';
import { ErrnoError } from '../../dist/support/errors.js';
import { silentLogger } from '../../dist/support/log.js';
import { MAX_IO, Slab } from '../../dist/support/slab.js';
import { seeded } from '../support/random.js';
import { scriptedFileSystem } from './scripted-file-system.js';

const { EINVAL, ENOSYS, ENOTTY, EOPNOTSUPP } = constants.errno;
const OPCODES = Object.values(Opcode).filter(Number.isInteger);
const UNANSWERED = [Opcode.FORGET, Opcode.BATCH_FORGET, Opcode.INTERRUPT];

/** Words that are mostly small or extreme, as lengths and counts must be to get past the first check. */
function randomMessage(random, opcode, unique) {
  const message = random.bytes(IN_HEADER_SIZE + random.below(140));
  for (let at = IN_HEADER_SIZE; at + 4 <= message.length; at += 4) {
    if (random.chance(0.8)) message.writeUInt32LE(random.pick([0, 0, 0, 1, 3, 7, 4096, 2 ** 31, 2 ** 32 - 1]), at);
  }
  message.writeUInt32LE(opcode, 4);
  message.writeBigUInt64LE(BigInt(unique), 8);
  return message;
}

function randomPayload(random) {
  const slab = Slab.take(7);
  return { slab, data: slab.bytes.subarray(0, random.pick([0, 1, 7])) };
}

/** The scripted file system, with a refusal for each method that it lacks. */
const refusing = (fs) =>
  new Proxy(fs, { get: (_, name) => fs[name] ?? (() => Promise.reject(new ErrnoError('EOPNOTSUPP'))) });

t.test('any request gets exactly one answer of bounded size, and a malformed one gets EINVAL', async (t) => {
  const random = seeded('fuse requests');
  const [bugs, wrong, answers, errnos] = [[], [], [], new Set()];
  const dispatcher = new Dispatcher(refusing(scriptedFileSystem()), {
    ...silentLogger,
    error: (bug) => bugs.push(bug),
  });
  const send = (unique, errno, body) => {
    answers.push({ unique, size: body.reduce((sum, piece) => sum + piece.length, 0) });
    errnos.add(errno);
    return random.chance(0.9);
  };
  for (let unique = 1; unique <= 10_000; unique++) {
    const opcode = random.chance(0.95) ? random.pick(OPCODES) : random.below(2 ** 32);
    const payload = opcode === Opcode.WRITE ? randomPayload(random) : undefined;
    dispatcher.dispatch(new Request(randomMessage(random, opcode, unique), payload, send));
    await turn();
    const given = answers.splice(0);
    const isRight = UNANSWERED.includes(opcode)
      ? given.length === 0
      : given.length === 1 && given[0].unique === unique && given[0].size <= MAX_IO;
    if (!isRight) wrong.push({ opcode, unique, given });
  }
  t.same(bugs, []);
  t.same(wrong, []);
  t.same([...errnos].sort(), [0, EINVAL, ENOSYS, ENOTTY, EOPNOTSUPP].sort());
  t.equal(Slab.outstanding, 0);
});

t.test('a header that is cut short is a typed error', async (t) => {
  for (let length = 0; length < IN_HEADER_SIZE; length += 3) {
    t.throws(() => new Request(Buffer.alloc(length), undefined, () => true), { errno: 'EINVAL' });
  }
});

t.test('INIT agrees only to what the kernel offers', async (t) => {
  const negotiate = (...words) => {
    const message = Buffer.concat([Buffer.alloc(IN_HEADER_SIZE), Buffer.from(Uint32Array.from(words).buffer)]);
    let reply;
    answerInit(new Request(message, undefined, (_unique, _errno, body) => ([reply] = body)));
    return { minor: reply.readUInt32LE(4), flags: reply.readUInt32LE(12), moreFlags: reply.readUInt32LE(32) };
  };
  const [offeredBy54, writeBackCache, posixAcl] = [2 ** 26 - 1, 1 << 16, 1 << 20];
  const old = negotiate(7, 31, 131_072, offeredBy54);
  t.has(old, { minor: 31, moreFlags: 0 }, 'Linux 5.4 sends no second word of flags');
  t.equal(old.flags & ~offeredBy54, 0);
  const future = negotiate(7, 99, 131_072, 2 ** 31 - 1, 2 ** 32 - 1);
  t.has(future, { minor: 39, moreFlags: 1 << 4 });
  t.equal(future.flags & (writeBackCache | posixAcl), 0);
  t.throws(() => negotiate(7, 22, 0, 0), { message: /speaks FUSE 7.22/, remedy: /Linux 5.4/ });
  t.throws(() => negotiate(7, 38), { errno: 'EINVAL' });
});
