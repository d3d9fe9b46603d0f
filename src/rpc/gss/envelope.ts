/** How arguments and results travel under each service: as they are, signed or encrypted (RFC 2203, section 5.3.2). */
import * as xdr from '../../xdr/index.js';
import type { PayloadCheck } from '../connection.js';
import { AuthFlavor, type OpaqueAuth } from '../message.js';
import type { Tokens } from './tokens.js';
import type { KerberosFlavor } from './wire.js';

const notGenuine = (): Error => new xdr.XdrError('its contents fail the Kerberos check');

/** The protection of one call and its reply. */
export class Envelope {
  readonly #number: Buffer;

  constructor(
    private readonly tokens: Tokens,
    private readonly flavor: KerberosFlavor,
    private readonly sequence: number,
  ) {
    this.#number = xdr.encode(xdr.uint32, sequence);
  }

  /** The verifier of a reply is the signature of the call's sequence number (section 5.3.3.2). */
  replyVerifier(): OpaqueAuth {
    return { flavor: AuthFlavor.gss, body: this.tokens.sign([this.#number]) };
  }

  isReplyVerifier({ flavor, body }: OpaqueAuth): boolean {
    return flavor === AuthFlavor.gss && this.tokens.verify([this.#number], body);
  }

  write(writer: xdr.Writer, encode: (writer: xdr.Writer) => void): void {
    if (this.flavor === 'krb5') {
      encode(writer);
      return;
    }
    const body = new xdr.Writer();
    body.uint32(this.sequence);
    encode(body);
    if (this.flavor === 'krb5p') {
      writer.payload(...this.tokens.wrap(body.chunks()));
      return;
    }
    writer.payload(...body.chunks());
    writer.payload(this.tokens.sign(body.chunks()));
  }

  /** Gives what was inside, or undefined under `krb5`, where it simply follows. Throws unless it is genuine. */
  open(reader: xdr.Reader): Buffer | undefined {
    if (this.flavor === 'krb5') return undefined;
    const next = (): Buffer => reader.bytes(reader.length(reader.remaining));
    const sent = next();
    const body = this.flavor === 'krb5p' ? this.tokens.unwrap(sent) : this.tokens.verify([sent], next()) && sent;
    if (!body) throw notGenuine();
    this.#requireOwn(body);
    return body.subarray(4);
  }

  /** Under `krb5i`, for a `reader` that has only the start of a reply. It is left at the results, which are not checked yet. */
  openStart(reader: xdr.Reader): PayloadCheck {
    const length = reader.uint32();
    const start = reader.position;
    this.#requireOwn(reader.bytes(4));
    return (payloadStart, payload, tail) => {
      const head = reader.buffer.subarray(start, payloadStart);
      const rest = length - head.length - payload.length;
      if (rest < 0 || length % 4 !== 0) throw notGenuine();
      const after = new xdr.Reader(tail);
      after.advance(rest);
      const signature = after.bytes(after.length(after.remaining));
      if (!this.tokens.verify([head, payload, tail.subarray(0, rest)], signature)) throw notGenuine();
    };
  }

  #requireOwn(body: Buffer): void {
    if (!this.#number.equals(body.subarray(0, 4))) throw new xdr.XdrError('its contents belong to another call');
  }
}
