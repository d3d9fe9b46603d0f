/** The server's side of RPC over TLS (RFC 9289), with the ways in which a test can make it go wrong. */
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { createServer, type TlsOptions } from 'node:tls';
import { ignore } from '../support/async.js';

/** Those of a TLS server in Node, such as `cert`, `key`, `ca` and `requestCert`. */
export type TlsConfig = TlsOptions;

const PROBE_LENGTH = 44;
const FLAVOR_AT = 28;
const AUTH_TLS = 7;

/** What follows the record mark and the xid: accepted with the verifier STARTTLS, and denied with AUTH_TOOWEAK. */
const GO_AHEAD = Buffer.from(
  '00000001 00000000 00000000 00000008 5354415254544c53 00000000'.replaceAll(' ', ''),
  'hex',
);
const TOO_WEAK = Buffer.from('00000001 00000001 00000001 00000005'.replaceAll(' ', ''), 'hex');

function replyTo(call: Buffer, body: Buffer): Buffer {
  const reply = Buffer.concat([call.subarray(0, 8), body]);
  reply.writeUInt32BE(0x8000_0000 + reply.length - 4);
  return reply;
}

async function firstCall(socket: Socket): Promise<Buffer> {
  for (;;) {
    const call: Buffer | null = socket.read(PROBE_LENGTH);
    if (call !== null) return call;
    await once(socket, 'readable');
  }
}

/** Takes a new connection through the probe and the handshake, and then gives it to `serve`. Refuses calls in clear. */
export function tlsFront(config: TlsConfig): (socket: Socket, serve: (secured: Socket) => void) => void {
  const admit = async (socket: Socket, serve: (secured: Socket) => void): Promise<void> => {
    const call = await firstCall(socket);
    if (call.readUInt32BE(FLAVOR_AT) !== AUTH_TLS) {
      socket.resume().write(replyTo(call, TOO_WEAK));
      return;
    }
    await new Promise((sent) => socket.write(replyTo(call, GO_AHEAD), sent));
    const server = createServer({ minVersion: 'TLSv1.3', ALPNProtocols: ['sunrpc'], ...config }, (secured) => {
      // Node can reset only a plain socket.
      secured.resetAndDestroy = () => secured.destroy();
      serve(secured);
    });
    server.emit('connection', socket);
  };
  return (socket, serve) => void admit(socket, serve).catch(ignore);
}
