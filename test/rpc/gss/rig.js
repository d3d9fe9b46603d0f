/** An RPCSEC_GSS echo server on loopback, and tickets for it that need no KDC. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { Connection } from '../../../dist/rpc/connection.js';
import { GssClient } from '../../../dist/rpc/gss/client.js';
import { Envelope } from '../../../dist/rpc/gss/envelope.js';
import { AesTokens } from '../../../dist/rpc/gss/tokens.js';
import * as wire from '../../../dist/rpc/gss/wire.js';
import { now } from '../../../dist/support/clock.js';
import { silentLogger } from '../../../dist/support/log.js';
import * as xdr from '../../../dist/xdr/index.js';

export const KEYS = { type: 18, key: Buffer.alloc(32, 7), isAcceptorSubkey: true, sequence: 1 };
export const PROCEDURE = { program: 7, version: 1, procedure: 1 };
export const bytes = xdr.payload(1 << 20);

export const echoOf = (sent) => ({
  procedure: PROCEDURE,
  encode: (writer) => bytes.encode(writer, Buffer.from(sent)),
  decode: (reader) => bytes.decode(reader).toString(),
});

export async function useRig(t, { window = 32 } = {}) {
  const acceptor = new AesTokens(KEYS, 'acceptor');
  const rig = {
    /** The sequence numbers that are unanswered under each handle that the server knows. */
    contexts: new Map(),
    made: 0,
    widestSpan: 0,
    ticket: { principal: 'alice@TEST', endsAt: now() + 3_600_000 },
    onEcho: async () => {},
    onBegin: async () => {},
  };
  const credentialOf = ({ gss }) => xdr.decode(wire.credential, gss.credential);
  const checkCall = (call) => {
    const { step, handle, service, sequence } = credentialOf(call);
    if (step === 'init') return { envelope: new Envelope(acceptor, 'krb5', window) };
    const unanswered = rig.contexts.get(handle.toString());
    if (!unanswered || !acceptor.verify([call.gss.signed], call.gss.signature)) return { refusal: 13 };
    rig.widestSpan = Math.max(rig.widestSpan, sequence - Math.min(...unanswered.add(sequence)) + 1);
    return { envelope: new Envelope(acceptor, step === 'data' ? service : 'krb5', sequence) };
  };
  const serve = async (call, args, results) => {
    const { step, handle, sequence } = credentialOf(call);
    if (step === 'init') {
      const name = String(++rig.made);
      rig.contexts.set(name, new Set());
      wire.initResult.encode(results, { handle: Buffer.from(name), major: 0, minor: 0, window, token: handle });
    } else if (step === 'destroy') rig.contexts.delete(handle.toString());
    else {
      const sent = bytes.decode(args);
      await rig.onEcho(sent.toString());
      rig.contexts.get(handle.toString())?.delete(sequence);
      bytes.encode(results, sent);
    }
    return 0;
  };
  const server = createServer((socket) => {
    rig.serverEnd = Object.assign(Connection.accept(socket, serve), { checkCall });
  });
  const connection = await useConnectionTo(t, server);

  const initiator = {
    async begin(user) {
      await rig.onBegin(user);
      return { token: Buffer.alloc(4), finish: async () => ({ ...rig.ticket, tokens: new AesTokens(KEYS) }), end() {} };
    },
  };
  const client = new GssClient({ initiator, program: PROCEDURE, host: 'server', timeoutMs: 30_000, log: silentLogger });
  const echo = (text, { uid = 1, flavor = 'krb5p' } = {}) =>
    client.call(connection, { credential: { uid }, flavor, deadline: Infinity }, () => echoOf(text));
  return Object.assign(rig, { client, connection, echo, acceptor });
}

/** Starts `server` on the loopback address. Both end with the test. */
export async function useConnectionTo(t, server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const endpoint = { host: '127.0.0.1', port: server.address().port };
  const connection = await Connection.open(endpoint, { reservedPort: false, timeoutMs: 30_000 });
  t.teardown(() => {
    connection.close();
    server.close();
  });
  return connection;
}
