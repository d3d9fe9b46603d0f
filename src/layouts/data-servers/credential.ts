import type { Credential } from '../../rpc/message.js';

const DECIMAL = /^(0|[1-9]\d{0,9})$/;

const idOf = (text: string): number | undefined =>
  DECIMAL.test(text) && Number(text) < 2 ** 32 ? Number(text) : undefined;

/** The synthetic owner of a data file (RFC 8435, section 5.1). Undefined for names, which only Kerberos has use for. */
export function credentialOf(user: string, group: string): Credential | undefined {
  const uid = idOf(user);
  const gid = idOf(group);
  return uid === undefined || gid === undefined ? undefined : { uid, gid, groups: [] };
}
