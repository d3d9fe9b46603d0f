/** A TCP relay on loopback that keeps all that passes, and can change or hold it. */
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { deferred } from '../../dist/support/async.js';

export async function useRelay(t, host, port) {
  const sockets = new Set();
  let seen = [];
  let gate;
  const tap = {
    /** Sees each chunk from the server, and may change it in place. */
    onReply: undefined,
    /** How many connections wait for `thaw`. */
    held: 0,
    freeze: () => {
      gate = deferred();
    },
    thaw: () => gate?.resolve(),
    cut: () => {
      for (const socket of sockets) socket.destroy();
    },
    /** All that passed in either direction while `work` ran. */
    async capture(work) {
      seen = [];
      await work();
      return Buffer.concat(seen);
    },
  };
  const server = createServer({ pauseOnConnect: true }, async (client) => {
    client.on('error', () => {});
    tap.held++;
    await gate?.promise;
    tap.held--;
    const upstream = connect({ host, port, noDelay: true });
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ]) {
      sockets.add(from);
      from.on('error', () => {}).on('close', () => to.end());
      from.on('data', (chunk) => {
        if (from === upstream) tap.onReply?.(chunk);
        seen.push(chunk);
        to.write(chunk);
      });
    }
    client.setNoDelay().resume();
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  t.teardown(() => {
    server.close();
    tap.cut();
  });
  return Object.assign(tap, { port: server.address().port });
}
