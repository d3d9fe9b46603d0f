/** A WRITE waits in a queue until the client has given it up, and arrives after a newer one. It must not land. */
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import t from 'tap';
import { deviceAddress } from '../../dist/layouts/files/wire.js';
import { netAddressOf } from '../../dist/rpc/address.js';
import { ignore } from '../../dist/support/async.js';
import { encode } from '../../dist/xdr/index.js';
import { useExport } from '../support/export.js';
import { outcome } from '../support/file-system.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const UNIT = 64;
const [OLD, NEW] = ['the old bytes', 'THE NEW BYTES'];

/** While `isHolding`, each call that carries OLD is kept back. `deliver` sends them on, and waits for their answers. */
async function useQueue(t, sandbox) {
  const sockets = [];
  const open = () => sockets[sockets.push(connect(sandbox.port, sandbox.host).on('error', ignore)) - 1];
  const queue = { host: '127.0.0.1', isHolding: true, held: [] };
  const listener = createServer((near) => {
    const far = open();
    let unread = Buffer.alloc(0);
    const nextLength = () => (unread.length < 4 ? Infinity : 4 + (unread.readUInt32BE() & 0x7fff_ffff));
    far.pipe(near.on('error', ignore).on('close', () => far.destroy()));
    near.on('data', (bytes) => {
      unread = Buffer.concat([unread, bytes]);
      for (let length = nextLength(); length <= unread.length; length = nextLength()) {
        const record = unread.subarray(0, length);
        unread = unread.subarray(length);
        if (queue.isHolding && record.includes(OLD)) queue.held.push(record);
        else far.write(record);
      }
    });
  });
  await once(listener.listen(0, queue.host), 'listening');
  t.teardown(() => {
    listener.close();
    for (const socket of sockets) socket.destroy();
  });
  const deliver = () => Promise.all(queue.held.map((record) => once(open().end(record), 'data')));
  return Object.assign(queue, { port: listener.address().port, deliver });
}

/** Gives an open file that has been written once, through the queue. */
async function atWork(t, sandbox, queue, options) {
  const mount = await useExport(t, `${queue.host}:${sandbox.exportPath}`, [`port=${queue.port}`, options]);
  const file = await mount.create('file');
  await file.write(NEW);
  await file.sync();
  return file;
}

/** Far enough apart to be separate WRITEs, on more slots than anything after them uses. */
const PLACES = Array.from({ length: 12 }, (_, index) => UNIT * index);

async function writeAll(file, text) {
  for (const offset of PLACES) await file.write(text, offset);
}

/** One at a time, so that only the lowest slots move on by themselves. */
async function expectNewToStay(t, sandbox, queue, file) {
  for (const offset of PLACES) await file.write(NEW, offset).then(file.sync);
  t.ok(queue.held.length >= PLACES.length, 'the old WRITEs are still on their way');
  await queue.deliver();
  t.notOk(Buffer.from(await sandbox.readFile('file')).includes(OLD));
}

for (const nconnect of [1, 4]) {
  t.test(`on a soft mount with nconnect=${nconnect}`, async (t) => {
    const sandbox = await useSandbox(t, {});
    const queue = await useQueue(t, sandbox);
    const file = await atWork(t, sandbox, queue, `soft,timeo=10,retrans=1,nconnect=${nconnect}`);
    await writeAll(file, OLD);
    t.equal(await outcome(file.sync()), 'EIO');
    await expectNewToStay(t, sandbox, queue, file);
  });
}

t.test('when the MDS is its own data server', async (t) => {
  const layout = { kind: 'files', dataServers: 1, includesMds: true, stripeIndices: [0, 0], stripeUnit: UNIT };
  const sandbox = await useSandbox(t, { layouts: [layout] });
  const queue = await useQueue(t, sandbox);
  const body = encode(deviceAddress, { stripeIndices: [0, 0], dataServers: [[netAddressOf(queue)]] });
  await sandbox.inject('mds', { operation: 'getDeviceInfo', times: Infinity, body });
  const file = await atWork(t, sandbox, queue, 'smallfile=0,iotimeo=1');
  // It leaves as one WRITE a unit, and is sent again through the MDS as a single one.
  await file.write(OLD.padEnd(UNIT).repeat(PLACES.length));
  const saved = file.sync();
  await eventually('the WRITEs to leave', () => queue.held.length >= PLACES.length);
  queue.isHolding = false;
  await saved;
  await eventually('a layout, without which a late WRITE is refused', async () => {
    await file.write(NEW).then(file.sync);
    return (await sandbox.layouts('file')).length > 0;
  });
  await expectNewToStay(t, sandbox, queue, file);
});

t.test('when the session is replaced, and the old one is hard to destroy', async (t) => {
  const sandbox = await useSandbox(t, {});
  const queue = await useQueue(t, sandbox);
  const file = await atWork(t, sandbox, queue, 'timeo=10');
  await writeAll(file, OLD);
  const saved = file.sync();
  await eventually('the WRITEs to leave', () => queue.held.length >= PLACES.length);
  await sandbox.inject('mds', { operation: 'sequence', status: 'CONN_NOT_BOUND_TO_SESSION', times: PLACES.length });
  await sandbox.inject('mds', { operation: 'destroySession', status: 'SERVERFAULT', times: 3 });
  queue.isHolding = false;
  await saved;
  await expectNewToStay(t, sandbox, queue, file);
});
