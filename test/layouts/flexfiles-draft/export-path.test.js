import { once } from 'node:events';
import { createServer } from 'node:net';
import t from 'tap';
import { hasPathInNfs3 } from '../../../dist/layouts/flexfiles-draft/export-path.js';
import { Connection } from '../../../dist/rpc/connection.js';
import { AcceptStatus } from '../../../dist/rpc/message.js';
import * as xdr from '../../../dist/xdr/index.js';

/** A server of one program, whose every answer is one word. Gives its port. */
async function serve(program, answer) {
  const listener = createServer((socket) =>
    Connection.accept(socket, async (header, args, results) => {
      if (header.program !== program) return AcceptStatus.noProgram;
      results.uint32(answer(header.procedure, args));
      return AcceptStatus.success;
    }),
  );
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => listener.close());
  return listener.address().port;
}

const calls = [];
let mountPort = await serve(100005, (procedure, args) => {
  const path = xdr.text(1024).decode(args);
  calls.push([procedure, path]);
  return path === '/srv/data' ? 0 : 13;
});
const rpcbindPort = await serve(100000, (_, args) => (args.uint32() === 100005 ? mountPort : 0));
const nfs = { host: '127.0.0.1', port: await serve(100003, () => 0) };
const hasPath = (...names) =>
  hasPathInNfs3(
    nfs,
    names.map((name) => Buffer.from(name)),
    { reservedPort: false, timeoutMs: 20_000 },
    rpcbindPort,
  );

t.test('the path of an NFSv3 server', async (t) => {
  t.equal(await hasPath('srv', 'data'), true, 'MOUNT is found through rpcbind');
  t.equal(await hasPath('other'), false);
  t.same(
    calls,
    [
      [1, '/srv/data'],
      [3, '/srv/data'],
      [1, '/other'],
    ],
    'what was mounted is unmounted',
  );
  mountPort = 0;
  await t.rejects(hasPath('srv'), /no MOUNT service/);
});
