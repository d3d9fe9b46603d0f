/** Reads a file of the lab's TLS server with as little work as Node can do: no mount, no reader, and the data thrown away. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect as connectInClear } from 'node:net';
import { connect } from 'node:tls';
import { NFS3 } from '../dist/nfs3/wire.js';
import { Connection } from '../dist/rpc/connection.js';
import { writeCallHeader } from '../dist/rpc/message.js';
import { LAST_FRAGMENT } from '../dist/rpc/record-reader.js';
import { readIntoOneBuffer } from '../dist/rpc/tls/one-buffer.js';
import { probe } from '../dist/rpc/tls/probe.js';
import * as xdr from '../dist/xdr/index.js';
import { MiB } from '../test/support/data-checks.js';

/** As the mount does. */
const READ_LENGTH = 4 * MiB;
const IN_FLIGHT = 3;

const ROOT = { uid: 0, gid: 0, groups: [] };

/** RFC 1813. */
const MNT = { program: 100_005, version: 3, procedure: 1 };
const READ = { ...NFS3, procedure: 6 };
const LOOKUP = { ...NFS3, procedure: 3 };
const handle = xdr.bytes(64);
const name = xdr.text(1024);

/** The record mark, the RPC header, and a READ's status, attributes, count, end-of-file flag and length. */
const REPLY_OVERHEAD = 4 + 24 + 4 + 88 + 12;

let nextXid = 1;

function recordOf(procedure, encode) {
  const writer = new xdr.Writer();
  writer.uint32(0);
  writeCallHeader(writer, nextXid++, procedure, ROOT);
  encode(writer);
  const record = writer.toBuffer();
  record.writeUInt32BE(LAST_FRAGMENT + record.length - 4);
  return record;
}

function handleIn(reader) {
  const status = reader.uint32();
  if (status !== 0) throw new Error(`the server answered with status ${status}`);
  return Buffer.from(handle.decode(reader));
}

async function exportHandle(lab) {
  const endpoint = { host: lab.NFS_HOST, port: Number(lab.MOUNT3_PORT) };
  const connection = await Connection.open(endpoint, { reservedPort: false, timeoutMs: 10_000 });
  const encode = (writer) => name.encode(writer, lab.MOUNT3_EXPORT);
  return connection
    .call({ procedure: MNT, credential: ROOT, encode, decode: handleIn })
    .finally(() => connection.close());
}

async function dial(lab) {
  const socket = connectInClear({ host: lab.NFS_HOST, port: Number(lab.NFS_PORT), noDelay: true });
  await once(socket, 'connect');
  await probe(socket, NFS3);
  const secured = connect({ socket, host: lab.NFS_HOST, ca: readFileSync(lab.TLS_CA) });
  await once(secured, 'secureConnect');
  return secured;
}

/** One sample, in MiB/s. It fails unless every READ brought all that was asked for. */
export async function bareReads(lab, fileName, size) {
  const [directory, socket] = [await exportHandle(lab), await dial(lab)];
  socket.setTimeout(10_000, () => socket.destroy(new Error('a READ came short')));
  socket.write(
    recordOf(LOOKUP, (writer) => {
      handle.encode(writer, directory);
      name.encode(writer, fileName);
    }),
  );
  const [found] = await once(socket, 'data');
  const file = handleIn(new xdr.Reader(found.subarray(4 + 24)));

  let [offset, received] = [0, 0];
  const ask = () => {
    socket.write(
      recordOf(READ, (writer) => {
        handle.encode(writer, file);
        for (const word of [0, offset, READ_LENGTH]) writer.uint32(word);
      }),
    );
    offset += READ_LENGTH;
  };
  readIntoOneBuffer(socket);
  socket.on('data', ({ length }) => {
    received += length;
    const answered = Math.floor(received / (READ_LENGTH + REPLY_OVERHEAD)) * READ_LENGTH;
    if (answered === size) socket.destroy();
    else if (offset < Math.min(size, answered + IN_FLIGHT * READ_LENGTH)) ask();
  });
  const startedAt = performance.now();
  for (let count = 0; count < IN_FLIGHT; count++) ask();
  await once(socket, 'close');
  if (received < size) throw new Error('the server closed the connection');
  return { value: size / MiB / ((performance.now() - startedAt) / 1000) };
}
