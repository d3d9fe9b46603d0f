/** An NFSv3 data server in memory whose answers a test can script, and stand-ins for the core. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { PROCEDURES } from '../../../dist/nfs3/wire.js';
import { ANONYMOUS_STATEID } from '../../../dist/nfs4/wire/types.js';
import { DirectIoError } from '../../../dist/pnfs/driver.js';
import { netAddressOf } from '../../../dist/rpc/address.js';
import { Connection } from '../../../dist/rpc/connection.js';
import { AcceptStatus } from '../../../dist/rpc/message.js';
import { silentLogger } from '../../../dist/support/log.js';
import { mutated } from '../../support/mutate.js';
import { seeded } from '../../support/random.js';

/** What a script gives for a request that is to get no reply. */
export const SILENCE = Symbol('silence');

const NO_CHANGE = { before: undefined, after: undefined };

/**
 * `script(request, serve)` answers each request: with what `serve(request)` gives, changed or not, with an NFSv3
 * status, or with SILENCE. `listen()` adds another address.
 */
export async function useScriptedServer(t) {
  const connections = [];
  const server = {
    contents: Buffer.alloc(0),
    verifier: Buffer.from('verifier'),
    requests: [],
    script: (request, serve) => serve(request),
    named: (name) => server.requests.filter((request) => request.name === name),
    connectionCount: () => connections.length,
    disconnect() {
      for (const connection of connections) connection.close();
    },
    async listen() {
      const listener = createServer((socket) => {
        connections.push(Connection.accept(socket, (...call) => answer(socket.localPort, ...call)));
      });
      await once(listener.listen(0, '127.0.0.1'), 'listening');
      t.teardown(() => {
        server.disconnect();
        listener.close();
      });
      return { host: '127.0.0.1', port: listener.address().port };
    },
  };

  function serve({ name, offset, length, data }) {
    const { contents, verifier } = server;
    if (name === 'read') {
      const found = contents.subarray(offset, offset + length);
      return { attributes: undefined, length: found.length, eof: offset + length >= contents.length, data: found };
    }
    if (name === 'write') {
      if (offset + data.length > contents.length) server.contents = Buffer.concat([contents], offset + data.length);
      data.copy(server.contents, offset);
    }
    return { change: NO_CHANGE, length: data?.length, stability: 'unstable', verifier };
  }

  async function answer(port, { procedure, credential }, args, results) {
    const [name, spec] = Object.entries(PROCEDURES).find(([, { number }]) => number === procedure);
    const request = { name, port, credential, ...spec.args.decode(args) };
    server.requests.push(request);
    const reply = await server.script(request, serve);
    if (reply === SILENCE) return undefined;
    if (name !== 'null') results.uint32(typeof reply === 'number' ? reply : 0);
    if (typeof reply !== 'number') spec.result.encode(results, reply);
    return AcceptStatus.success;
  }

  server.endpoint = await server.listen();
  server.address = netAddressOf(server.endpoint);
  return server;
}

/** A script that treats only the requests of one procedure in its own way. */
export const on = (name, script) => (request, serve) =>
  request.name === name ? script(request, serve) : serve(request);

export const driverContext = (overrides) => ({
  mds: { options: { dial: { reservedPort: false } }, registration: { minorVersion: 2 } },
  log: silentLogger,
  ioTimeoutMs: 20_000,
  meter: () => ({ record() {}, recordError() {} }),
  ...overrides,
});

export const USER = { credential: { uid: 7, gid: 8, groups: [] }, stateid: ANONYMOUS_STATEID, gate() {} };

export const ioAt = (offset, gate = USER.gate) => ({ offset, right: USER, gate });

export const deviceIdOf = (number) => Buffer.alloc(16, number);

/** A layout of `driver`, whose device number N has the Nth of `addresses`. `told` is what the MDS hears meanwhile. */
export function beginLayout(driver, addresses, { hasLayoutError = true } = {}) {
  const devices = [];
  const told = { errors: [], statistics: [], returns: 0 };
  const layout = driver.begin({
    fileHandle: Buffer.from('opened'),
    stateid: { seqid: 3, other: Buffer.alloc(12, 9) },
    device(id) {
      devices[id[0]] ??= driver.openDevice(addresses[id[0]] ?? addresses[0], id);
      return devices[id[0]];
    },
    returnSoon: () => told.returns++,
    reportErrors: async (_range, errors) => hasLayoutError && told.errors.push(...errors) > 0,
    reportStatistics: async (statistics) => told.statistics.push(statistics) > 0,
  });
  const add = (body, segment) => layout.add({ start: 0, end: Infinity, iomode: 'write', body, ...segment });
  return { layout, add, told };
}

/**
 * The kinds of end that a read comes to under damaged copies of a layout and its address: `read`, or a fault.
 * `unread` is a byte that no read should give.
 */
export async function outcomesOfDamage(seed, { driver, address, body }, rounds, unread = 0) {
  const random = seeded(seed);
  const outcomes = new Set();
  for (let round = 0; round < rounds; round++) {
    const { layout, add } = beginLayout(driver, [mutated(random, address)]);
    const into = Buffer.alloc(300, unread);
    try {
      await add(mutated(random, body));
      await layout.read(ioAt(random.below(2 ** 40)), into);
      outcomes.add(into.includes(unread) || layout.describe().length !== 1 ? `round ${round}: a gap` : 'read');
    } catch (error) {
      outcomes.add(error instanceof DirectIoError ? error.code : `round ${round}: ${error.stack}`);
    }
    await layout.finish();
  }
  return [...outcomes].sort();
}
