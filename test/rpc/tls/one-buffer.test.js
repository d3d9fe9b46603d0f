/** It rests on fields that are Node's own, so this fails on a Node that has changed them. */
import { once } from 'node:events';
import { connect as connectInClear } from 'node:net';
import { connect, createServer } from 'node:tls';
import t from 'tap';
import { readIntoOneBuffer } from '../../../dist/rpc/tls/one-buffer.js';
import { useCertificates } from '../../support/certificates.js';
import { seeded } from '../../support/random.js';

t.test('every byte comes through one buffer, and then the end', async (t) => {
  const { cert, key } = await useCertificates(t)('server');
  const sent = seeded('one buffer').bytes(1_000_003);
  const server = createServer({ cert, key }, (socket) => socket.once('data', () => socket.end(sent)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close());
  const socket = connectInClear(server.address().port, '127.0.0.1');
  await once(socket, 'connect');
  const secured = connect({ socket, ca: cert, checkServerIdentity: () => undefined });
  await once(secured, 'secureConnect');

  t.ok(readIntoOneBuffer(secured));
  const [buffers, copies] = [new Set(), []];
  secured.on('data', (chunk) => buffers.add(chunk.buffer) && copies.push(Buffer.from(chunk))).write('go');
  await once(secured, 'end');
  t.ok(sent.equals(Buffer.concat(copies)));
  t.equal(buffers.size, 1);
});
