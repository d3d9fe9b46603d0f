/** Makes WRITEs arrive after they were given up. A `server` has a `host`, a `port`, an `exportPath` and `readFile`. */
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { ignore } from '../../dist/support/async.js';
import { useExport } from './export.js';
import { outcome } from './file-system.js';

export const UNIT = 64;
export const [OLD, NEW] = ['the old bytes', 'THE NEW BYTES'];

function recordOf(words) {
  const record = Buffer.alloc(4 + 4 * words.length);
  for (const [index, word] of [0x8000_0000 + 4 * words.length, ...words].entries())
    record.writeUInt32BE(word, 4 * index);
  return record;
}

/**
 * A relay. While `isHolding`, each call that carries OLD is kept back. `deliver` sends them on, and waits for their
 * answers. While `isMuted`, replies are lost. `refuse` may give the words of an RPC reply for a call, after its xid.
 */
export async function useQueue(t, server) {
  const sockets = [];
  const open = () => sockets[sockets.push(connect(server.port, server.host).on('error', ignore)) - 1];
  const queue = { host: '127.0.0.1', isHolding: true, isMuted: false, held: [], refuse: ignore };
  const listener = createServer((near) => {
    const far = open();
    let unread = Buffer.alloc(0);
    const nextLength = () => (unread.length < 4 ? Infinity : 4 + (unread.readUInt32BE() & 0x7fff_ffff));
    far.on('data', (bytes) => queue.isMuted || near.write(bytes));
    far.on('close', () => near.destroy());
    near.on('error', ignore).on('close', () => far.destroy());
    near.on('data', (bytes) => {
      unread = Buffer.concat([unread, bytes]);
      for (let length = nextLength(); length <= unread.length; length = nextLength()) {
        const record = unread.subarray(0, length);
        unread = unread.subarray(length);
        const refusal = queue.refuse(record);
        if (refusal) near.write(recordOf([record.readUInt32BE(4), ...refusal]));
        else if (queue.isHolding && record.includes(OLD)) queue.held.push(record);
        else far.write(record);
      }
    });
  });
  await once(listener.listen(0, queue.host), 'listening');
  t.teardown(() => {
    listener.close();
    for (const socket of sockets) socket.destroy();
  });
  const send = (record) => {
    const socket = open();
    socket.write(record);
    return socket;
  };
  const deliver = () => Promise.all(queue.held.map((record) => once(send(record), 'data')));
  return Object.assign(queue, { port: listener.address().port, deliver });
}

/** Gives an open file that has been written once, through the queue. */
export async function atWork(t, server, queue, options) {
  const mount = await useExport(t, `${queue.host}:${server.exportPath}`, [`port=${queue.port}`, options]);
  const file = await mount.create('file');
  await file.write(NEW);
  await file.sync();
  return file;
}

/** Far enough apart to be separate WRITEs, on more slots than anything after them uses. */
export const PLACES = Array.from({ length: 12 }, (_, index) => UNIT * index);

export async function writeAll(file, text) {
  for (const offset of PLACES) await file.write(text, offset);
}

/** One at a time, so that only the lowest slots move on by themselves. */
export async function expectNewToStay(t, server, queue, file) {
  for (const offset of PLACES) await file.write(NEW, offset).then(file.sync);
  t.ok(queue.held.length >= PLACES.length, 'the old WRITEs are still on their way');
  await queue.deliver();
  t.notOk(Buffer.from(await server.readFile('file')).includes(OLD));
}

/** A soft mount gives up WRITEs that the server has not seen, and then WRITEs that it has carried out. */
export async function checkSoftMount(t, server, options) {
  const queue = await useQueue(t, server);
  const file = await atWork(t, server, queue, `soft,timeo=10,retrans=1,${options}`);
  await writeAll(file, OLD);
  t.equal(await outcome(file.sync()), 'EIO');
  await expectNewToStay(t, server, queue, file);

  Object.assign(queue, { isHolding: false, isMuted: true });
  await writeAll(file, OLD);
  t.equal(await outcome(file.sync()), 'EIO');
  queue.isMuted = false;
  await writeAll(file, NEW).then(file.sync);
  t.notOk(Buffer.from(await server.readFile('file')).includes(OLD), 'no new WRITE is taken for a replay');
}
