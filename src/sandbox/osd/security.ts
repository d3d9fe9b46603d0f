import { createHmac, randomBytes, randomFillSync } from 'node:crypto';
import {
  CAPABILITY_LENGTH,
  CapabilityAt,
  CdbAt,
  CHECK_VALUE_LENGTH,
  NONCE_LENGTH,
  type ObjectId,
  Permission,
  SECURITY_METHODS,
  type SecurityMethod,
} from '../../storage/osd/wire.js';
import { contains, type Range, WHOLE_FILE } from '../../support/range.js';

const ALL_ONES = 2n ** 64n - 1n;
const NONCE_WINDOW_MS = 60_000;
const NONCES_REMEMBERED = 65_536;

export interface Grant extends ObjectId {
  readonly permissions: readonly (keyof typeof Permission)[];
  /** The whole object if left out. */
  readonly range?: Range;
  /** In milliseconds since 1970. Never if left out. */
  readonly expiresAt?: number;
  /** CAPKEY if left out. */
  readonly method?: SecurityMethod;
}

/** What a command wants to do. */
export interface Access extends ObjectId {
  readonly permission: keyof typeof Permission;
  readonly range: Range | undefined;
  readonly policyTag: number;
}

export type Denial = 'signature' | 'nonce' | 'expired' | 'revoked' | 'object' | 'permission' | 'range';

const mac = (key: Buffer, ...parts: Buffer[]): Buffer =>
  createHmac('sha256', key).update(Buffer.concat(parts)).digest();

/** The secret that an OSD shares with its metadata server (draft-ietf-nfsv4-rfc5664bis-03, section 13.2). */
export class Security {
  readonly #secret = randomBytes(32);
  /** Oldest first. */
  readonly #nonces = new Set<string>();
  /** As on a real device, an unsigned request is taken only once the metadata server has asked for that. */
  #takesUnsigned = false;

  constructor(private readonly systemId: Buffer) {}

  grant(grant: Grant, policyTag: number): { capability: Buffer; key: Buffer } {
    const { partition, id, permissions, range = WHOLE_FILE, expiresAt = 0, method = 'capkey' } = grant;
    const capability = Buffer.alloc(CAPABILITY_LENGTH);
    capability[CapabilityAt.format] = 2;
    capability[CapabilityAt.method] = SECURITY_METHODS.indexOf(method);
    capability.writeUIntBE(Math.ceil(expiresAt), CapabilityAt.expiry, 6);
    randomFillSync(capability, CapabilityAt.discriminator, 12);
    capability[CapabilityAt.objectType] = id === 0n ? 0x01 : 0x80;
    capability[CapabilityAt.permissions] = permissions.reduce((bits, name) => bits | Permission[name], 0);
    capability[CapabilityAt.descriptorType] = id === 0n ? 0x20 : 0x10;
    capability.writeUInt32BE(policyTag, CapabilityAt.policyTag);
    capability.writeBigUInt64BE(partition, CapabilityAt.partition);
    capability.writeBigUInt64BE(id, CapabilityAt.object);
    capability.writeBigUInt64BE(
      range.end === Infinity ? ALL_ONES : BigInt(range.end - range.start),
      CapabilityAt.rangeLength,
    );
    capability.writeBigUInt64BE(BigInt(range.start), CapabilityAt.rangeStart);
    this.#takesUnsigned ||= method === 'nosec';
    return { capability, key: mac(this.#secret, capability, this.systemId) };
  }

  /** Why the command may not run, if it may not. */
  check(cdb: Buffer, token: Buffer, access: Access): Denial | undefined {
    const capability = cdb.subarray(CdbAt.capability, CdbAt.capability + CAPABILITY_LENGTH);
    const method = SECURITY_METHODS[capability.readUInt8(CapabilityAt.method)];
    if (!this.#isSigned(cdb, capability, method, token)) return 'signature';
    if (method === 'cmdrsp' && !this.#isFresh(cdb.subarray(CdbAt.nonce, CdbAt.nonce + NONCE_LENGTH))) return 'nonce';

    const wide = (at: number): bigint => capability.readBigUInt64BE(at);
    if (Date.now() > (capability.readUIntBE(CapabilityAt.expiry, 6) || Infinity)) return 'expired';
    if (wide(CapabilityAt.partition) !== access.partition || wide(CapabilityAt.object) !== access.id) return 'object';
    if (capability.readUInt32BE(CapabilityAt.policyTag) !== access.policyTag) return 'revoked';
    if ((capability.readUInt8(CapabilityAt.permissions) & Permission[access.permission]) === 0) return 'permission';
    const start = Number(wide(CapabilityAt.rangeStart));
    const allowed = { start, end: start + Number(wide(CapabilityAt.rangeLength)) };
    return access.range === undefined || contains(allowed, access.range) ? undefined : 'range';
  }

  #isSigned(cdb: Buffer, capability: Buffer, method: SecurityMethod | undefined, token: Buffer): boolean {
    if (method !== 'capkey' && method !== 'cmdrsp') return method === 'nosec' && this.#takesUnsigned;
    const end = CdbAt.checkValue + CHECK_VALUE_LENGTH;
    const signed = method === 'capkey' ? token : Buffer.from(cdb).fill(0, CdbAt.checkValue, end);
    return mac(mac(this.#secret, capability, this.systemId), signed).equals(cdb.subarray(CdbAt.checkValue, end));
  }

  #isFresh(nonce: Buffer): boolean {
    const text = nonce.toString('hex');
    if (Math.abs(Date.now() - nonce.readUIntBE(0, 6)) > NONCE_WINDOW_MS || this.#nonces.has(text)) return false;
    const [oldest = text] = this.#nonces.add(text);
    if (this.#nonces.size > NONCES_REMEMBERED) this.#nonces.delete(oldest);
    return true;
  }
}
