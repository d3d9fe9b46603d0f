/**
 * Makes a TLS socket deliver all its data in one buffer. Node otherwise allocates one for each record of 16 KiB, and
 * collecting those costs more than the cipher does.
 *
 * Node's `onread` option does just this, but is ignored for a socket that began in clear. So the fields behind it are
 * set here. On a Node that lacks them, the socket is left as it is.
 */
import type { TLSSocket } from 'node:tls';
import { KiB } from '../../support/range.js';

/** RFC 8446, section 5.1. */
const MAX_PLAINTEXT = 16 * KiB;

/** From here on, a chunk of `data` is valid only until its listener returns. Gives whether Node allowed it. */
export function readIntoOneBuffer(socket: TLSSocket): boolean {
  const [bufferField, callbackField] = ['kBuffer', 'kBufferCb'].map((name) =>
    Object.getOwnPropertySymbols(socket).find(({ description }) => description === name),
  );
  const { _handle: handle } = socket as { _handle?: { useUserBuffer?(buffer: Buffer): void } };
  if (!bufferField || !callbackField || !handle?.useUserBuffer || socket.readableLength > 0) return false;
  const buffer = Buffer.allocUnsafeSlow(MAX_PLAINTEXT);
  const deliver = (length: number): void =>
    void socket.emit('data', length === MAX_PLAINTEXT ? buffer : buffer.subarray(0, length));
  Object.assign(socket, { [bufferField]: buffer, [callbackField]: deliver });
  handle.useUserBuffer(buffer);
  return true;
}
