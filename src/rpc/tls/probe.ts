/** The one call that is made in clear: it asks a server whether TLS may begin (RFC 9289, section 4.1). */
import { randomInt } from 'node:crypto';
import type { Socket } from 'node:net';
import * as xdr from '../../xdr/index.js';
import { AuthFlavor, MessageType, type Procedure } from '../message.js';
import { LAST_FRAGMENT, RecordReader } from '../record-reader.js';
import { TlsError } from './errors.js';

export type Program = Pick<Procedure, 'program' | 'version'>;

const RPC_VERSION = 2;
const NULL_PROCEDURE = 0;
const AUTH_TLS = 7;
const REPLY_ACCEPTED = 0;
const STARTTLS = Buffer.from('STARTTLS');
const MAX_VERIFIER = 400;
const MAX_REPLY = 512;

function encodeProbe(xid: number, { program, version }: Program): Buffer {
  const words = [xid, MessageType.call, RPC_VERSION, program, version, NULL_PROCEDURE, AUTH_TLS, 0, AuthFlavor.none, 0];
  const writer = new xdr.Writer();
  for (const word of [LAST_FRAGMENT + 4 * words.length, ...words]) writer.uint32(word);
  return Buffer.concat(writer.chunks());
}

/** The verifier alone decides, whatever status follows it. Throws an XdrError for what is no reply to the probe. */
export function offersTls(reply: Buffer, xid: number): boolean {
  const reader = new xdr.Reader(reply);
  if (reader.uint32() !== xid || reader.uint32() !== MessageType.reply) throw new xdr.XdrError('not the reply');
  if (reader.uint32() !== REPLY_ACCEPTED || reader.uint32() !== AuthFlavor.none) return false;
  return xdr.bytes(MAX_VERIFIER).decode(reader).equals(STARTTLS);
}

/**
 * Gives whether the server is ready for a handshake on this socket, which it leaves paused. Whatever else came in clear
 * is thrown away, so that it cannot pass for a part of the protected stream (section 5.1.1).
 */
export function probe(socket: Socket, program: Program): Promise<boolean> {
  const xid = randomInt(2 ** 32);
  return new Promise((resolve, reject) => {
    const records = new RecordReader(
      { divert: () => undefined, record: (reply) => settle(offersTls(reply, xid)) },
      MAX_REPLY,
    );
    const onData = (chunk: Buffer): void => {
      try {
        records.feed(chunk);
      } catch {
        reject(new TlsError('absent', 'it does not answer as an RPC server'));
      }
    };
    const settle = (isOffered: boolean): void => {
      socket.off('data', onData).pause();
      resolve(isOffered);
    };
    socket.on('data', onData).on('error', reject);
    socket.once('close', () => reject(new Error('it closed the connection when asked for TLS')));
    socket.write(encodeProbe(xid, program));
  });
}
