/**
 * Signing a request (draft-ietf-nfsv4-rfc5664bis-03, section 13.2). The draft leaves the details to the T10 standard,
 * and no open target signs, so what is signed, the hash and the nonce are unchecked against either.
 */
import { createHmac, randomFillSync } from 'node:crypto';
import { OsdError } from './errors.js';
import {
  CAPABILITY_LENGTH,
  CapabilityAt,
  CdbAt,
  NONCE_LENGTH,
  OSD1_CAPABILITY_LENGTH,
  SECURITY_METHODS,
  type SecurityMethod,
} from './wire.js';

const SHA1_LENGTH = 20;
const TIMESTAMP_LENGTH = 6;

export interface Credential {
  readonly capability: Buffer;
  readonly key: Buffer;
}

/** Undefined for a capability of the wrong length, or with a method that does not exist. */
export function securityMethodOf(capability: Buffer): SecurityMethod | undefined {
  if (capability.length !== CAPABILITY_LENGTH && capability.length !== OSD1_CAPABILITY_LENGTH) return undefined;
  return SECURITY_METHODS[capability.readUInt8(CapabilityAt.method) & 0xf];
}

/** Puts the capability and the check value into `cdb`. `token` is the security token of this connection. */
export function sign(cdb: Buffer, { capability, key }: Credential, token: Buffer | undefined): Buffer {
  const method = securityMethodOf(capability);
  if (method === undefined) throw new OsdError('badCredential', 'a capability is malformed');
  if (method === 'alldata') throw new OsdError('badCredential', 'the ALLDATA security method is not supported');
  cdb.set(capability, CdbAt.capability);
  if (method === 'nosec') return cdb;

  cdb.writeUIntBE(Date.now(), CdbAt.nonce, TIMESTAMP_LENGTH);
  randomFillSync(cdb, CdbAt.nonce + TIMESTAMP_LENGTH, NONCE_LENGTH - TIMESTAMP_LENGTH);
  const signed = method === 'capkey' ? token : cdb;
  if (signed === undefined) throw new OsdError('badCredential', 'the OSD has no security token, which CAPKEY needs');
  // A capability key is itself the result of the OSD's HMAC, so its length tells the hash.
  const hmac = createHmac(key.length === SHA1_LENGTH ? 'sha1' : 'sha256', key);
  cdb.set(hmac.update(signed).digest(), CdbAt.checkValue);
  return cdb;
}
