import t from 'tap';
import { BackChannel } from '../../dist/nfs4/back-channel.js';
import { attributes } from '../../dist/nfs4/wire/attributes.js';
import { CALLBACK_COMPOUND, CALLBACKS } from '../../dist/nfs4/wire/callback-operations.js';
import { decodeReply, OPERATIONS } from '../../dist/nfs4/wire/compound.js';
import { RpcError } from '../../dist/rpc/errors.js';
import { readCallHeader, readReplyHeader } from '../../dist/rpc/message.js';
import * as xdr from '../../dist/xdr/index.js';
import { seeded } from '../support/random.js';

const random = seeded('wire');

/** Mostly small numbers, which get past lengths and discriminants to the decoders behind them. */
function noise(prefix = []) {
  const word = () => random.below(random.pick([2, 2, 2, 2, 8, 64, 2 ** 32]));
  const words = [...prefix, ...Array.from({ length: random.below(60) }, word)];
  const bytes = Buffer.alloc(4 * words.length);
  for (const [index, value] of words.entries()) bytes.writeUInt32BE(value, 4 * index);
  return new xdr.Reader(bytes);
}

async function fuzz(t, name, prefix, decode, rounds = 60) {
  for (let round = 0; round < rounds; round++) {
    const reader = noise(prefix);
    try {
      await decode(reader);
    } catch (error) {
      if (!(error instanceof xdr.XdrError || error instanceof RpcError))
        return t.error(error, `${name}: ${reader.buffer.toString('hex')}`);
    }
  }
  return t.pass(name);
}

t.test('any reply gives a result or a typed error', async (t) => {
  await fuzz(t, 'RPC call', [2], readCallHeader, 300);
  await fuzz(t, 'RPC reply', [], (reader) => readReplyHeader(reader, CALLBACK_COMPOUND), 300);
  await fuzz(t, 'attributes', [2], attributes.decode, 1000);
  for (const [name, spec] of Object.entries(OPERATIONS)) {
    await fuzz(t, name, [0, 0, 1, spec.number, 0], (reader) => decodeReply(reader, [{ name, spec }]));
  }
});

t.test('any callback gets an answer or a typed error', async (t) => {
  for (const [name, { number }] of Object.entries(CALLBACKS)) {
    const session = { id: Buffer.alloc(16), slots: { isAwaiting: () => false } };
    const call = async (reader) => {
      const channel = new BackChannel(() => session);
      if (name !== 'sequence' && name !== 'getAttr') channel.on(name, () => {});
      const results = new xdr.Writer();
      await channel.handleCall(CALLBACK_COMPOUND, reader, results);
      if (results.toBuffer().readUInt32BE() === 10006) throw new Error('an untyped error became SERVERFAULT');
    };
    const sequence = [CALLBACKS.sequence.number, 0, 0, 0, 0, 1, 0, 0, 0, 0];
    await fuzz(t, name, [0, 1, 0, 2, ...sequence, number], call);
  }
});

t.test('attributes travel in the order of their numbers', async (t) => {
  const wire = xdr.encode(attributes, { mode: 0o644, setModifyTime: 'now', size: 5 });
  t.equal(
    wire.toString('hex'),
    '00000002' + '00000010' + '00400002' + '00000010' + '0000000000000005' + '000001a4' + '00000000',
  );
});
