/**
 * Signs and encrypts messages under one Kerberos context (RFC 4121, section 4.2).
 *
 * node:crypto does it for the AES types, several times as fast as MIT's library. The library does it for the others.
 * Keys are in private fields, where no logger can reach them.
 */
import { type ContextKeys, kerberosHelper } from '../../native/kerberos.js';
import { AesKey, isSameMac } from './aes.js';

export interface Tokens {
  sign(message: readonly Buffer[]): Buffer;
  verify(message: readonly Buffer[], token: Buffer): boolean;
  wrap(message: readonly Buffer[]): Buffer[];
  /** Undefined unless the token is genuine and was encrypted. It may spoil `token`. */
  unwrap(token: Buffer): Buffer | undefined;
}

const HEADER_LENGTH = 16;
const TokenId = { mic: 0x0404, wrap: 0x0504 } as const;
const Flag = { sentByAcceptor: 1, sealed: 2, acceptorSubkey: 4, known: 7 } as const;
const Field = { flags: 2, extraCount: 4, rotation: 6, sequence: 8 } as const;

/** Section 2. */
const USAGES = { acceptor: { seal: 22, sign: 23 }, initiator: { seal: 24, sign: 25 } } as const;
type Role = keyof typeof USAGES;

interface Direction {
  readonly flags: number;
  readonly seal: AesKey;
  readonly sign: AesKey;
}

function directionFrom(sender: Role, { type, key, isAcceptorSubkey }: ContextKeys): Direction {
  return {
    flags: (sender === 'acceptor' ? Flag.sentByAcceptor : 0) | (isAcceptorSubkey ? Flag.acceptorSubkey : 0),
    seal: new AesKey(type, key, USAGES[sender].seal),
    sign: new AesKey(type, key, USAGES[sender].sign),
  };
}

/** The peer's sequence numbers go unchecked: RPCSEC_GSS has its own (RFC 2203, section 5.2.2). */
export class AesTokens implements Tokens {
  readonly #out: Direction;
  readonly #in: Direction;
  #sequence: bigint;

  constructor(keys: ContextKeys, role: Role = 'initiator') {
    this.#out = directionFrom(role, keys);
    this.#in = directionFrom(role === 'initiator' ? 'acceptor' : 'initiator', keys);
    this.#sequence = BigInt(keys.sequence);
  }

  sign(message: readonly Buffer[]): Buffer {
    const header = this.#header(TokenId.mic, 0);
    return Buffer.concat([header, this.#out.sign.checksum([...message, header])]);
  }

  verify(message: readonly Buffer[], token: Buffer): boolean {
    if (!this.#isFromPeer(token, TokenId.mic, 0)) return false;
    const checksum = this.#in.sign.checksum([...message, token.subarray(0, HEADER_LENGTH)]);
    return isSameMac(checksum, token.subarray(HEADER_LENGTH));
  }

  wrap(message: readonly Buffer[]): Buffer[] {
    const header = this.#header(TokenId.wrap, Flag.sealed).fill(0, Field.extraCount, Field.sequence);
    return [header, ...this.#out.seal.encrypt([...message, header])];
  }

  unwrap(token: Buffer): Buffer | undefined {
    if (!this.#isFromPeer(token, TokenId.wrap, Flag.sealed)) return undefined;
    const body = token.subarray(HEADER_LENGTH);
    const turn = token.readUInt16BE(Field.rotation) % body.length;
    const opened = this.#in.seal.decrypt(turn ? Buffer.concat([body.subarray(turn), body.subarray(0, turn)]) : body);
    if (opened === undefined) return undefined;

    // Only the encrypted copy of the header, which ends the message, vouches for the one in clear.
    const [head, tail] = opened;
    const copyStart = head.length + tail.length - HEADER_LENGTH;
    const length = copyStart - token.readUInt16BE(Field.extraCount);
    const header = token.subarray(0, HEADER_LENGTH).fill(0, Field.rotation, Field.sequence);
    const isWhole = length >= 0 && header.equals(Buffer.concat([head.subarray(copyStart), tail]));
    return isWhole ? head.subarray(0, length) : undefined;
  }

  #header(id: number, flags: number): Buffer {
    const header = Buffer.allocUnsafe(HEADER_LENGTH).fill(0xff);
    header.writeUInt16BE(id);
    header.writeUInt8(this.#out.flags | flags, Field.flags);
    header.writeBigUInt64BE(this.#sequence++, Field.sequence);
    return header;
  }

  #isFromPeer(token: Buffer, id: number, flags: number): boolean {
    if (token.length <= HEADER_LENGTH || token.readUInt16BE(0) !== id) return false;
    return (token.readUInt8(Field.flags) & Flag.known) === (this.#in.flags | flags);
  }
}

/** `exported` is a context as gss_export_sec_context gives it. These calls only compute: none waits for anything. */
export async function libraryTokens(exported: Buffer): Promise<Tokens> {
  const library = kerberosHelper();
  const context = library.gssContext();
  await library.gssImport(context, exported);
  return {
    sign: (message) => library.gssSign(context, Buffer.concat(message)),
    verify: (message, token) => library.gssVerify(context, Buffer.concat(message), token),
    wrap: (message) => [library.gssWrap(context, Buffer.concat(message))],
    unwrap: (token) => library.gssUnwrap(context, token),
  };
}
