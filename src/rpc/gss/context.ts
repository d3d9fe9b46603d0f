/** One RPCSEC_GSS context with a server: its making, its calls, and its sequence window (RFC 2203, section 5). */
import { ignore } from '../../support/async.js';
import { now } from '../../support/clock.js';
import { messageOf } from '../../support/errors.js';
import * as xdr from '../../xdr/index.js';
import type { Call, Connection, Seal } from '../connection.js';
import { AuthError, RpcError } from '../errors.js';
import {
  AuthFlavor,
  NO_AUTH,
  type OpaqueAuth,
  opaqueAuth,
  type Procedure,
  readReplyHeader,
  writeCallStart,
} from '../message.js';
import { Envelope } from './envelope.js';
import { faultOf, KerberosError } from './errors.js';
import type { Agreement, Exchange } from './tickets.js';
import * as wire from './wire.js';

/** A context is left alone for this long before its end, so that the server can still sign its last replies. */
const LAST_MS = 1000;

const EMPTY = Buffer.alloc(0);

/** What a context is made for. */
export interface Terms {
  /** Its program and version count. */
  readonly program: Procedure;
  readonly flavor: wire.KerberosFlavor;
  readonly timeoutMs: number;
}

function credentialOf(fields: Omit<wire.GssCredential, 'version'>): OpaqueAuth {
  return { flavor: AuthFlavor.gss, body: xdr.encode(wire.credential, { version: wire.VERSION, ...fields }) };
}

export class Context {
  /** The sequence numbers of the unanswered calls, oldest first. */
  readonly #unanswered = new Set<number>();
  #nextSequence = 1;
  #connection: Connection;
  #isRetired = false;

  private constructor(
    connection: Connection,
    private readonly terms: Terms,
    readonly agreement: Agreement,
    readonly handle: Buffer,
    readonly window: number,
  ) {
    this.#connection = connection;
  }

  /** Kerberos takes one round (section 5.2). Fails with a KerberosError, or with an RpcError if there was no answer. */
  static async make(connection: Connection, terms: Terms, exchange: Exchange): Promise<Context> {
    let verifier = NO_AUTH;
    const seal: Seal = {
      writeCall(writer, xid, call) {
        writeCallStart(writer, xid, call.procedure);
        opaqueAuth.encode(writer, credentialOf({ step: 'init', sequence: 0, service: terms.flavor, handle: EMPTY }));
        opaqueAuth.encode(writer, NO_AUTH);
        call.encode(writer);
      },
      readReply(reader, { procedure }) {
        verifier = readReplyHeader(reader, procedure);
        return undefined;
      },
    };
    const { handle, major, minor, window, token } = await connection
      .call({
        procedure: { ...terms.program, procedure: 0 },
        timeoutMs: terms.timeoutMs,
        seal,
        encode: (writer) => wire.token.encode(writer, exchange.token),
        decode: wire.initResult.decode,
      })
      .catch((error: unknown) => {
        if (!(error instanceof AuthError)) throw error;
        throw new KerberosError('rejected', `the server refused the ticket (auth_stat ${error.status})`);
      });
    if (major !== 0) {
      const fault = faultOf(0, minor);
      const why = `the server refused the ticket (GSS status 0x${major.toString(16)}, ${minor | 0})`;
      throw new KerberosError(fault === 'clockSkew' || fault === 'expired' ? fault : 'rejected', why);
    }
    const agreement = await exchange.finish(token);
    if (window === 0 || !agreement.tokens.verify([xdr.encode(xdr.uint32, window)], verifier.body))
      throw new RpcError('malformed', `${connection.peer} sent a sequence window that fails the Kerberos check`);
    return new Context(connection, terms, agreement, handle, window);
  }

  get isLive(): boolean {
    return this.#nextSequence < wire.MAX_SEQUENCE - 1 && now() < this.agreement.endsAt - LAST_MS;
  }

  get load(): number {
    return this.#unanswered.size;
  }

  /**
   * A server drops, in silence, a call whose number is a whole window behind the highest that it has seen (section
   * 5.3.3.1), and it may look at calls in any order. So it is the oldest unanswered one that counts, not how many there are.
   */
  get hasRoom(): boolean {
    const [oldest = this.#nextSequence] = this.#unanswered;
    return this.#nextSequence - oldest < this.window;
  }

  async call<Result>(connection: Connection, call: Call<Result>): Promise<Result> {
    const sequence = this.#nextSequence++;
    this.#unanswered.add(sequence);
    this.#connection = connection;
    try {
      return await connection.call({ ...call, seal: this.#seal('data', sequence) });
    } finally {
      this.#unanswered.delete(sequence);
      if (this.#isRetired && this.load === 0) this.#destroy();
    }
  }

  /** Tells the server to forget the context, once its calls have ended. */
  retire(): void {
    this.#isRetired = true;
    if (this.load === 0) this.#destroy();
  }

  /** Section 5.4. If it is lost, the context ends with its ticket. */
  #destroy(): void {
    if (!this.isLive) return;
    const seal = this.#seal('destroy', this.#nextSequence++);
    const procedure = { ...this.terms.program, procedure: 0 };
    this.#connection.call({ procedure, seal, encode: ignore, decode: ignore }).catch(ignore);
  }

  #seal(step: 'data' | 'destroy', sequence: number): Seal {
    const { tokens } = this.agreement;
    const { flavor } = this.terms;
    const envelope = new Envelope(tokens, step === 'data' ? flavor : 'krb5', sequence);
    const pastHeader = (reader: xdr.Reader, { procedure }: Call<unknown>): xdr.Reader => {
      if (envelope.isReplyVerifier(readUnsignedHeader(reader, procedure))) return reader;
      throw new xdr.XdrError('its verifier fails the Kerberos check');
    };
    return {
      wrapsResults: flavor !== 'krb5',
      writeCall: (writer, xid, call) => {
        const header = new xdr.Writer();
        writeCallStart(header, xid, call.procedure);
        opaqueAuth.encode(header, credentialOf({ step, sequence, service: flavor, handle: this.handle }));
        for (const chunk of header.chunks()) writer.bytes(chunk);
        opaqueAuth.encode(writer, { flavor: AuthFlavor.gss, body: tokens.sign(header.chunks()) });
        envelope.write(writer, call.encode);
      },
      readReply: (reader, call) => envelope.open(pastHeader(reader, call)),
      readSignedStart: flavor === 'krb5i' ? (reader, call) => envelope.openStart(pastHeader(reader, call)) : undefined,
    };
  }
}

/** No signature covers a reply's status. One that says that the call did not run is doubted, and the call repeated. */
function readUnsignedHeader(reader: xdr.Reader, procedure: Procedure): OpaqueAuth {
  try {
    return readReplyHeader(reader, procedure);
  } catch (error) {
    throw error instanceof AuthError ? error : new xdr.XdrError(messageOf(error));
  }
}
