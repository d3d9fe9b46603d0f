/** The messages of RPCSEC_GSS, version 1 (RFC 2203, section 5). */
import { KiB } from '../../support/range.js';
import * as xdr from '../../xdr/index.js';
import type { FlavorName } from '../protection.js';

export type KerberosFlavor = Exclude<FlavorName, 'sys'>;

export const SERVICES: Readonly<Record<KerberosFlavor, number>> = { krb5: 1, krb5i: 2, krb5p: 3 };
export const service = xdr.enumeration(SERVICES);

export const VERSION = 1;

/** No sequence number may reach this. */
export const MAX_SEQUENCE = 2 ** 31;

/** What is left of a credential's 400 bytes. */
export const handle = xdr.bytes(380);

/** A ticket from Active Directory carries all of its user's groups. */
export const token = xdr.bytes(64 * KiB);

export const credential = xdr.struct({
  version: xdr.uint32,
  step: xdr.enumeration({ data: 0, init: 1, continueInit: 2, destroy: 3 }),
  sequence: xdr.uint32,
  service,
  handle,
});
export type GssCredential = xdr.Infer<typeof credential>;

export const initResult = xdr.struct({ handle, major: xdr.uint32, minor: xdr.uint32, window: xdr.uint32, token });

/** The object identifier of Kerberos 5 (RFC 1964, section 1), as SECINFO gives it. */
export const KERBEROS_OID = Buffer.from('2a864886f712010202', 'hex');
