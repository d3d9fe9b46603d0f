/** One end of a bare TLS 1.3 stream on the loopback address: `send CERT KEY BYTES` prints its port, `take CA PORT` reads. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:tls';

const [role, ...args] = process.argv.slice(2);

if (role === 'send') {
  const [cert, key] = args.slice(0, 2).map((path) => readFileSync(path));
  const piece = Buffer.alloc(1 << 20, 1);
  const server = createServer({ cert, key, minVersion: 'TLSv1.3' }, async (socket) => {
    for (let left = Number(args[2]); left > 0; left -= piece.length)
      if (!socket.write(piece)) await once(socket, 'drain');
    socket.end();
    server.close();
  });
  server.listen(0, '127.0.0.1', () => console.log(server.address().port));
} else {
  const onread = { buffer: Buffer.alloc(1 << 20), callback: () => true };
  const options = { host: '127.0.0.1', port: Number(args[1]), servername: 'tester.lab.test', onread };
  const socket = connect({ ...options, ca: readFileSync(args[0]) });
  await once(socket, 'secureConnect');
  const startedAt = performance.now();
  await once(socket, 'end');
  console.log((performance.now() - startedAt) / 1000);
}
