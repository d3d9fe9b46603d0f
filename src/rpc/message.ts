/** The headers of calls and replies (RFC 5531, section 9). */
import { hostname } from 'node:os';
import * as xdr from '../xdr/index.js';
import { AuthError, RpcError } from './errors.js';

export interface Credential {
  readonly uid: number;
  readonly gid: number;
  readonly groups: readonly number[];
}

export interface Procedure {
  readonly program: number;
  readonly version: number;
  readonly procedure: number;
}

export interface CallHeader extends Procedure {
  /** Undefined for every flavour but AUTH_SYS. */
  readonly credential: Credential | undefined;
  /** Under RPCSEC_GSS: its credential, the bytes that its verifier signs, and that signature. */
  readonly gss?: { readonly credential: Buffer; readonly signed: Buffer; readonly signature: Buffer };
}

export const MessageType = { call: 0, reply: 1 } as const;
export const AuthFlavor = { none: 0, sys: 1, gss: 6 } as const;
export const AcceptStatus = {
  success: 0,
  noProgram: 1,
  wrongVersion: 2,
  noProcedure: 3,
  garbage: 4,
  failure: 5,
} as const;

export const AuthStatus = { badCredential: 1, tooWeak: 5, gssCredential: 13, gssContext: 14 } as const;

const RPC_VERSION = 2;
const REPLY_ACCEPTED = 0;
const REPLY_DENIED = 1;
const REJECTED_FOR_AUTH = 1;

/** AUTH_SYS has room for no more (RFC 5531, appendix A). */
export const MAX_GROUPS = 16;

export const authSys = xdr.struct({
  stamp: xdr.uint32,
  machine: xdr.text(255),
  uid: xdr.uint32,
  gid: xdr.uint32,
  groups: xdr.array(xdr.uint32, MAX_GROUPS),
});

export const opaqueAuth = xdr.struct({ flavor: xdr.uint32, body: xdr.bytes(400) });
export type OpaqueAuth = xdr.Infer<typeof opaqueAuth>;

export const NO_AUTH: OpaqueAuth = { flavor: AuthFlavor.none, body: Buffer.alloc(0) };
const MACHINE = hostname().slice(0, 64);

const authByCredential = new WeakMap<Credential, OpaqueAuth>();

function authOf(credential: Credential): OpaqueAuth {
  let encoded = authByCredential.get(credential);
  if (encoded === undefined) {
    const { uid, gid, groups } = credential;
    const body = xdr.encode(authSys, { stamp: 0, machine: MACHINE, uid, gid, groups: groups.slice(0, MAX_GROUPS) });
    encoded = { flavor: AuthFlavor.sys, body };
    authByCredential.set(credential, encoded);
  }
  return encoded;
}

/** Writes what comes before the credential. */
export function writeCallStart(writer: xdr.Writer, xid: number, call: Procedure): void {
  for (const word of [xid, MessageType.call, RPC_VERSION, call.program, call.version, call.procedure])
    writer.uint32(word);
}

export function writeCallHeader(writer: xdr.Writer, xid: number, call: Procedure, credential?: Credential): void {
  writeCallStart(writer, xid, call);
  opaqueAuth.encode(writer, credential === undefined ? NO_AUTH : authOf(credential));
  opaqueAuth.encode(writer, NO_AUTH);
}

/** Reads what follows the xid and the message type. */
export function readCallHeader(reader: xdr.Reader): CallHeader {
  if (reader.uint32() !== RPC_VERSION) throw new xdr.XdrError('not version 2 of RPC');
  const procedure = { program: reader.uint32(), version: reader.uint32(), procedure: reader.uint32() };
  const { flavor, body } = opaqueAuth.decode(reader);
  const signed = reader.buffer.subarray(0, reader.position);
  const { body: signature } = opaqueAuth.decode(reader);
  if (flavor === AuthFlavor.gss)
    return { ...procedure, credential: undefined, gss: { credential: body, signed, signature } };
  return { ...procedure, credential: flavor === AuthFlavor.sys ? xdr.decode(authSys, body) : undefined };
}

export function writeReplyHeader(writer: xdr.Writer, xid: number, status: number, verifier = NO_AUTH): void {
  for (const word of [xid, MessageType.reply, REPLY_ACCEPTED]) writer.uint32(word);
  opaqueAuth.encode(writer, verifier);
  writer.uint32(status);
}

export function writeAuthRefusal(writer: xdr.Writer, xid: number, status: number): void {
  for (const word of [xid, MessageType.reply, REPLY_DENIED, REJECTED_FOR_AUTH, status]) writer.uint32(word);
}

/** Reads what follows the xid and the message type, and throws unless results follow. Gives the verifier. */
export function readReplyHeader(reader: xdr.Reader, call: Procedure): OpaqueAuth {
  if (reader.uint32() !== REPLY_ACCEPTED) {
    if (reader.uint32() !== REJECTED_FOR_AUTH)
      throw new RpcError('version', 'the server does not speak version 2 of RPC');
    throw new AuthError(reader.uint32());
  }
  const verifier = opaqueAuth.decode(reader);
  const status = reader.uint32();
  if (status === AcceptStatus.success) return verifier;
  const what = `procedure ${call.procedure} of program ${call.program}, version ${call.version}`;
  if (status <= AcceptStatus.noProcedure) throw new RpcError('version', `the server does not have ${what}`);
  throw new RpcError('refused', `the server could not ${status === AcceptStatus.garbage ? 'decode' : 'run'} ${what}`);
}
