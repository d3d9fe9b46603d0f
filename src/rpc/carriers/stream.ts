/** Carries a connection on the event loop, through a socket of Node's: under TLS, in a server, and without the helper. */
import type { OnReadOpts, Socket } from 'node:net';
import { asTlsError } from '../tls/errors.js';
import type { Carrier, Receiver } from './carrier.js';

export class StreamCarrier implements Carrier {
  constructor(
    private readonly socket: Socket,
    receiver: Receiver,
  ) {
    socket.on('data', (chunk) => receiver.feed(chunk)).resume();
    socket.on('error', (error) => {
      const cause = asTlsError(error) ?? error;
      receiver.lost(cause.message, cause);
    });
    socket.on('end', () => receiver.lost('closed by the peer'));
    socket.on('close', () => receiver.lost('closed'));
  }

  /** For making a socket that reads straight into the receiver's buffers, and emits no `data`. */
  static readingInPlace(receiver: Receiver): OnReadOpts {
    return {
      buffer: () => receiver.nextBuffer(),
      callback(length) {
        receiver.received(length);
        return true;
      },
    };
  }

  get unsentBytes(): number {
    return this.socket.writableLength;
  }

  send(chunks: readonly Buffer[]): void {
    const { socket } = this;
    if (socket.writableCorked === 0) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    for (const chunk of chunks) socket.write(chunk);
  }

  /** Timers run before sockets are read. */
  afterReading(callback: () => void): void {
    setImmediate(callback);
  }

  close(resets: boolean): void {
    const { socket } = this;
    if (resets && !socket.destroyed && !socket.writableEnded) socket.resetAndDestroy();
    else socket.destroy();
  }
}
