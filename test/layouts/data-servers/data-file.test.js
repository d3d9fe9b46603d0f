import t from 'tap';
import { DataFile } from '../../../dist/layouts/data-servers/data-file.js';
import { DataServerPool } from '../../../dist/layouts/data-servers/pool.js';
import { Status } from '../../../dist/nfs3/wire.js';
import { eventually } from '../../support/process.js';
import { seeded } from '../../support/random.js';
import { deviceIdOf, driverContext, on, SILENCE, USER, useScriptedServer } from './scripted.js';

t.jobs = 4;

const DATA = seeded('data file').bytes(10_000);
const NAME = { deviceId: deviceIdOf(0), fileHandle: Buffer.from('file') };
const IMPATIENT = { ioTimeoutMs: 1000 };

function usePool(t, context) {
  const pool = new DataServerPool(driverContext(context));
  t.teardown(() => pool.close());
  return pool;
}

async function useFile(t, { limits, pathCount = 1, ...context } = {}) {
  const server = await useScriptedServer(t);
  const paths = [server.endpoint];
  while (paths.length < pathCount) paths.push(await server.listen());
  const file = new DataFile(usePool(t, context).hold(paths, { major: 3 }).server, { ...NAME, limits });
  return { server, paths, file };
}

async function read(file, offset, length) {
  const into = Buffer.alloc(length, 0xee);
  await file.read(USER, offset, into);
  return into;
}

const lengthsOf = (requests) => requests.map(({ length }) => length);

t.test('I/O is cut to rsize and wsize', async (t) => {
  const { server, file } = await useFile(t, { limits: { read: 6000, write: 4096 } });
  await file.write(USER, 5, DATA);
  t.same(await read(file, 5, DATA.length), DATA);
  t.same(lengthsOf(server.named('write')), [4096, 4096, 1808]);
  t.same(lengthsOf(server.named('read')), [6000, 4000]);
});

t.test('short reads and writes are carried on, and the end of the data is a hole', async (t) => {
  const { server, file } = await useFile(t);
  server.script = (request, serve) =>
    serve({ ...request, length: Math.min(request.length, 999), data: request.data?.subarray(0, 999) });
  await file.write(USER, 0, DATA);
  t.same(server.contents, DATA);
  t.same(await read(file, 0, 12_000), Buffer.concat([DATA], 12_000));
  t.same(await read(file, 20_000, 10), Buffer.alloc(10));
});

t.test('replies that make no sense fail the I/O', async (t) => {
  const { server, file } = await useFile(t);
  const replying = (changes) => {
    server.script = (request, serve) => ({ ...serve(request), ...changes });
  };
  for (const length of [0, DATA.length + 1]) {
    replying({ length });
    await t.rejects(file.write(USER, 0, DATA), { code: 'failed', message: /impossible count/ });
  }
  replying({ eof: false, data: Buffer.alloc(0) });
  await t.rejects(read(file, 0, 10), { code: 'failed', message: /gave no data/ });
  replying({ data: DATA });
  await t.rejects(read(file, 0, 10), { code: 'failed', message: /malformed/ });
});

t.test('COMMIT is sent only for writes that are not yet stable', async (t) => {
  const { server, file } = await useFile(t);
  const commitsAfter = async (stability) => {
    server.requests.length = 0;
    server.script = (request, serve) => ({ ...serve(request), stability });
    await file.write(USER, 0, DATA);
    await Promise.all([file.commit(), file.commit()]);
    return server.named('commit').map(({ credential }) => credential.uid);
  };
  t.same(await commitsAfter('fileSync'), []);
  t.same(await commitsAfter('dataSync'), [USER.credential.uid]);
  t.same(await commitsAfter('unstable'), [USER.credential.uid]);
});

for (const next of ['write', 'commit']) {
  t.test(`a new verifier in a ${next} means lost writes, for good`, async (t) => {
    const { server, file } = await useFile(t);
    await file.write(USER, 0, DATA);
    server.verifier = Buffer.from('rebooted');
    await t.rejects(file[next](USER, 0, DATA), { code: 'stale', message: /lost writes/ });
    await t.rejects(file.commit(), { code: 'stale' });
  });
}

t.test('NFSv3 statuses are told in the terms of NFSv4', async (t) => {
  const { server, file } = await useFile(t);
  const outcomes = [
    [Status.ACCES, 'ACCESS', 'stale'],
    [Status.STALE, 'STALE', 'stale'],
    [Status.NOSPC, 'NOSPC', 'failed'],
    [Status.NODEV, 'IO', 'failed'],
  ];
  for (const [given, status, code] of outcomes) {
    server.script = on('write', () => given);
    await t.rejects(file.write(USER, 0, DATA), { status, code });
  }
});

t.test('JUKEBOX is waited out, with the gate asked before each try', async (t) => {
  const { server, file } = await useFile(t, IMPATIENT);
  let checks = 0;
  server.script = on('write', (request, serve) => (checks < 3 ? Status.JUKEBOX : serve(request)));
  await file.write({ ...USER, gate: () => checks++ }, 0, DATA);
  t.same([checks, server.named('write').length], [3, 3]);
  server.script = on('write', () => Status.JUKEBOX);
  await t.rejects(file.write(USER, 0, DATA), { status: 'DELAY', code: 'failed' }, 'but not for ever');
});

t.test('nothing passes a shut gate', async (t) => {
  const { server, file } = await useFile(t);
  const shut = new Error('shut');
  const gate = () => {
    throw shut;
  };
  t.equal(await file.write({ ...USER, gate }, 0, DATA).catch((error) => error), shut);
  await read(file, 0, 1);
  t.same(server.named('write'), []);
});

t.test('after a lost connection a READ is sent again, and a WRITE is not', async (t) => {
  const { server, file } = await useFile(t);
  server.script = (request, serve) => {
    if (request.name !== 'null' && server.named(request.name).length === 1) server.disconnect();
    return serve(request);
  };
  await t.rejects(file.write(USER, 0, DATA), { status: 'NXIO', code: 'stale' });
  t.same(await read(file, 0, DATA.length), DATA);
  t.same([server.named('write').length, server.named('read').length], [1, 2]);
});

t.test('a silent server costs one time limit, and is used again when it answers', async (t) => {
  const { server, file } = await useFile(t, IMPATIENT);
  await file.write(USER, 0, DATA);
  const { script } = server;
  server.script = () => SILENCE;
  const silent = { status: 'NXIO', code: 'failed', forgetDevice: NAME.deviceId };
  await t.rejects(read(file, 0, 1), silent);
  await t.rejects(read(file, 0, 1), silent);
  t.equal(server.named('read').length, 1, 'the second read was not sent');
  server.script = script;
  await eventually('the probe to be answered', () => file.server.isAnswering);
  t.same(await read(file, 0, DATA.length), DATA);
});

t.test('another address stands in for one that is silent, at first or later', async (t) => {
  const { server, paths, file } = await useFile(t, { ioTimeoutMs: 1500, pathCount: 3 });
  const silentPorts = [paths[0].port];
  server.script = (request, serve) => (silentPorts.includes(request.port) ? SILENCE : serve(request));
  await file.write(USER, 0, DATA);
  t.same(file.server.transport.path, paths[1]);
  silentPorts.push(paths[1].port);
  t.same(await read(file, 0, DATA.length), DATA);
  t.same(file.server.transport.path, paths[2]);
});

t.test('devices that name one server share one connection', async (t) => {
  const server = await useScriptedServer(t);
  const paths = [server.endpoint, await server.listen()];
  const pool = usePool(t);
  const useOnce = async (_, index) => {
    const hold = pool.hold(index % 2 ? paths : paths.toReversed(), { major: 3 });
    await new DataFile(hold.server, NAME).write(USER, index, DATA);
    hold.release();
  };
  await Promise.all(Array.from({ length: 32 }, useOnce));
  await useOnce(undefined, 32);
  t.same([server.connectionCount(), server.named('write').length], [1, 33]);
});
