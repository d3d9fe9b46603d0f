/** Under krb5i, file data is received where its caller wants it and checked there. */
import { createServer } from 'node:net';
import t from 'tap';
import { Parking } from '../../../dist/movers/parking.js';
import { Envelope } from '../../../dist/rpc/gss/envelope.js';
import { AesTokens } from '../../../dist/rpc/gss/tokens.js';
import * as xdr from '../../../dist/xdr/index.js';
import { seeded } from '../../support/random.js';
import { bytes, KEYS, PROCEDURE, useConnectionTo } from './rig.js';

const random = seeded('signed data');
const [ours, theirs] = [new AesTokens(KEYS), new AesTokens(KEYS, 'acceptor')];

/** The results are a number and then `data`. */
function signed(data, sequence = 5) {
  const writer = new xdr.Writer();
  new Envelope(theirs, 'krb5i', sequence).write(writer, (results) => {
    results.uint32(77);
    bytes.encode(results, data);
  });
  return writer.toBuffer();
}

/** Gives a function that makes one call, has it answered with `body`, and tells what came of it. */
async function useServer(t) {
  let body;
  const server = createServer({ noDelay: true }, (socket) =>
    socket
      .on('error', () => {})
      .on('data', async (call) => {
        const header = Buffer.alloc(12);
        [0x8000_0008 + body.length, call.readUInt32BE(4), 1].forEach(
          (word, at) => void header.writeUInt32BE(word, 4 * at),
        );
        const cut = body.length - 1 - (random.bytes(1)[0] % 60);
        socket.write(Buffer.concat([header, body.subarray(0, cut)]));
        setTimeout(() => socket.write(body.subarray(cut)), 1);
      }),
  );
  const connection = await useConnectionTo(t, server);
  return async (answer, room) => {
    body = answer;
    const envelope = new Envelope(ours, 'krb5i', 5);
    const into = Buffer.alloc(room);
    const parking = new Parking(into);
    parking.setOpen(true);
    let wasInPlace = true;
    const seal = {
      wrapsResults: true,
      writeCall: (writer, xid) => writer.uint32(xid),
      readSignedStart: (reader) => envelope.openStart(reader),
      readReply(reader) {
        wasInPlace = false;
        return envelope.open(reader);
      },
    };
    const decode = (reader) => [reader.uint32(), bytes.decode(reader)];
    try {
      const results = await connection.call({ procedure: PROCEDURE, seal, into, decode });
      return { results, wasInPlace, isParked: !parking.isUnused };
    } catch (error) {
      return { fault: error.code };
    } finally {
      parking.release();
    }
  };
}

t.test('genuine data of any length arrives in place', async (t) => {
  const call = await useServer(t);
  // A shorter reply may arrive all at once.
  for (const length of [70_000, 70_001, 70_002, 70_003, 600_002]) {
    const data = random.bytes(length);
    const { results, ...manner } = await call(signed(data), length + 9);
    t.same([results[0], data.equals(results[1]), manner], [77, true, { wasInPlace: true, isParked: false }]);
  }
});

t.test('no changed reply is taken', async (t) => {
  const call = await useServer(t);
  const genuine = signed(random.bytes(150_001));
  const places = [...genuine.keys()].filter((at) => at < 20 || at % 50_000 === 0 || at >= genuine.length - 40);
  const taken = [];
  for (const at of places) {
    const changed = Buffer.from(genuine).fill(genuine[at] ^ 4, at, at + 1);
    if ((await call(changed, 160_000)).fault !== 'malformed') taken.push(at);
  }
  t.same(taken, [], 'with a changed byte');
  t.same(await call(signed(random.bytes(5000), 6), 5000), { fault: 'malformed' }, "another call's");
  t.same(await call(genuine.subarray(0, -32), 160_000), { fault: 'malformed' }, 'one with no signature');

  const short = signed(random.bytes(3000));
  short.writeUInt32BE(3032, 12);
  t.same(await call(short, 5000), { fault: 'malformed' }, 'data that reaches past what is signed');
});
