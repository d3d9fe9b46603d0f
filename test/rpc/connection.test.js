import { once } from 'node:events';
import { createServer } from 'node:net';
import t from 'tap';
import { endpointOf, netAddressOf } from '../../dist/rpc/address.js';
import { Connection } from '../../dist/rpc/connection.js';
import * as xdr from '../../dist/xdr/index.js';
import { eventually } from '../support/process.js';
import { seeded } from '../support/random.js';

const procedure = { program: 7, version: 1, procedure: 1 };
const payload = xdr.payload(1 << 20);
const empty = { procedure, encode() {}, decode: (reader) => payload.decode(reader) };

async function connectTo(t, onSocket, host = '127.0.0.1') {
  const server = createServer((socket) => {
    t.teardown(() => socket.destroy());
    onSocket(socket.on('error', () => {}));
  }).listen(0, host);
  await once(server, 'listening');
  t.teardown(() => server.close());
  const connection = await Connection.open(
    { host, port: server.address().port },
    { reservedPort: false, timeoutMs: 5000 },
  );
  t.teardown(() => connection.close());
  return connection;
}

const serving = (handler) => (socket) => Connection.accept(socket, handler);

t.test('pipelined replies land in their own buffers', async (t) => {
  const echo = serving(async (_call, args, results) => {
    payload.encode(results, payload.decode(args));
    return 0;
  });
  const connection = await connectTo(t, echo);
  const random = seeded(1);
  const echoes = [0, 1, 4095, 70_001, 1 << 20, 3, 1 << 20].map(async (length) => {
    const sent = random.bytes(length);
    const into = Buffer.alloc(length + 8, 0xee);
    const data = await connection.call({ ...empty, into, encode: (writer) => payload.encode(writer, sent) });
    return data.equals(sent) && into.equals(Buffer.concat([sent, Buffer.alloc(8, 0xee)]));
  });
  t.notOk((await Promise.all(echoes)).includes(false));
});

t.test('a call carries its caller, with at most 16 groups', async (t) => {
  let seen;
  const connection = await connectTo(
    t,
    serving(async (call) => {
      seen = call.credential;
      return 0;
    }),
  );
  const groups = Array.from({ length: 20 }, (_, index) => index);
  await connection.call({ ...empty, decode() {}, credential: { uid: 5, gid: 6, groups } });
  t.has(seen, { uid: 5, gid: 6 });
  t.same(seen.groups, groups.slice(0, 16));
});

t.test('more data than was asked for is refused', async (t) => {
  const connection = await connectTo(
    t,
    serving(async (_call, _args, results) => {
      payload.encode(results, Buffer.alloc(200_000));
      return 0;
    }),
  );
  await t.rejects(connection.call({ ...empty, into: Buffer.alloc(100) }), { code: 'malformed' });
});

for (const [what, answer, code] of [
  ['an oversized record', (socket) => socket.write(Buffer.from('ffffffff', 'hex')), 'malformed'],
  ['another protocol', (socket) => socket.write('HTTP/1.1 400 Bad Request\r\n\r\n'), 'malformed'],
  ['a record too short for a header', (socket) => socket.write(Buffer.from('800000020000', 'hex')), 'malformed'],
  ['a truncated record', (socket) => socket.end(Buffer.from('8000100000', 'hex')), 'disconnected'],
  ['silence', () => {}, 'timeout'],
]) {
  t.test(`${what} ends the call and the connection`, async (t) => {
    const connection = await connectTo(t, (socket) => socket.once('data', () => answer(socket)));
    await t.rejects(connection.call({ ...empty, timeoutMs: code === 'timeout' ? 50 : undefined }), { code });
    t.notOk(connection.isOpen);
  });
}

t.test('universal addresses', async (t) => {
  t.same(endpointOf({ netid: 'tcp', address: '127.0.0.9.8.1' }), { host: '127.0.0.9', port: 2049 });
  t.same(endpointOf(netAddressOf({ host: '::1', port: 20048 })), { host: '::1', port: 20048 });
  for (const [netid, address] of [
    ['rdma', '127.0.0.1.8.1'],
    ['tcp', 'localhost.8.1'],
    ['tcp', '127.0.0.1.256.1'],
    ['tcp6', '127.0.0.1.8.1'],
  ]) {
    t.equal(endpointOf({ netid, address }), undefined, `${netid} ${address}`);
  }
});

t.test('each call has its own time limit, whatever was sent before it', async (t) => {
  const connection = await connectTo(t, (socket) => socket.resume());
  const patient = connection.call({ ...empty, timeoutMs: 3_600_000 });
  await t.rejects(connection.call({ ...empty, timeoutMs: 100 }), { code: 'timeout', message: /in 0.1 s/ });
  await t.rejects(patient, { code: 'timeout' });
});

t.test('a reply that breaks off in its data fails the call', async (t) => {
  const connection = await connectTo(t, async (socket) => {
    const [call] = await once(socket, 'data');
    const head = new xdr.Writer();
    for (const word of [0x8000_0000 + 28 + (1 << 20), call.readUInt32BE(4), 1, 0, 0, 0, 0, 1 << 20]) head.uint32(word);
    socket.end(Buffer.concat([head.toBuffer(), Buffer.alloc(500_000)]));
  });
  await t.rejects(connection.call({ ...empty, into: Buffer.alloc(1 << 20) }), { code: 'disconnected' });
});

t.test('after a close, the peer gets no more of a write that was waiting for room', async (t) => {
  let peer;
  const connection = await connectTo(t, (socket) => {
    peer = socket;
  });
  const data = Buffer.alloc(1 << 20, 1);
  const encode = (writer) => payload.encode(writer, data);
  const calls = Array.from({ length: 64 }, () => connection.call({ ...empty, encode }).catch(({ code }) => code));
  await eventually('the first bytes', () => peer?.readableLength > 0);
  connection.close();
  data.fill(0xee);
  t.same(new Set(await Promise.all(calls)), new Set(['aborted']));
  const received = [];
  await new Promise((resolve) => peer.on('data', (chunk) => received.push(chunk)).on('close', resolve));
  t.notOk(Buffer.concat(received).includes(Buffer.alloc(16, 0xee)));
});
