/** A relay on the loopback address that keeps all that passes, and can change a byte of what the server sends. */
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

export async function useTappedRelay(t, { host, port }) {
  const passed = [];
  const sockets = new Set();
  let untilSpoilt = Infinity;
  const relay = createServer((client) => {
    const server = connect({ host, port });
    for (const [from, to] of [
      [client, server],
      [server, client],
    ]) {
      sockets.add(from.setNoDelay());
      from.on('error', () => {}).on('close', () => to.end());
      from.on('data', (chunk) => {
        if (from === server) {
          if (untilSpoilt < chunk.length) chunk[untilSpoilt] ^= 1;
          untilSpoilt = untilSpoilt < chunk.length ? Infinity : untilSpoilt - chunk.length;
        }
        passed.push(chunk);
        to.write(chunk);
      });
    }
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => {
    relay.close();
    for (const socket of sockets) socket.destroy();
  });
  return {
    port: relay.address().port,
    captured: () => Buffer.concat(passed),
    /** Flips one bit, this many bytes further on in what the server sends. */
    spoilAfter(bytes) {
      untilSpoilt = bytes;
    },
  };
}
