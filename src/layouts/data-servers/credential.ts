/** The synthetic owner of a data file, as AUTH_SYS needs it (RFC 8435, section 5.1). */
import type { Credential } from '../../rpc/message.js';

interface Owners {
  readonly owner: string;
  readonly group: string;
}

/** This host's users and groups. A name that it does not know, or of another domain, is nobody's. */
export interface OwnerNames {
  learn(owners: Owners): Promise<void>;
  idsOf(owners: Owners): { uid: number; gid: number };
}

const ROOT = 0;
const NOBODY = 65534;
/** Root has to be asked for as a bare 0. */
const NUMERIC = /^(?:0|([1-9]\d{0,9})(?:@[^@]+)?)$/;

function numberIn(text: string): number | undefined {
  const match = NUMERIC.exec(text);
  const id = Number(match?.[1] ?? ROOT);
  return match !== null && id < 2 ** 32 ? id : undefined;
}

/** Undefined unless both are numbers, with or without a domain, or names of this host's other than root and nobody. */
export async function credentialOf(owners: Owners, names?: OwnerNames): Promise<Credential | undefined> {
  const idOf = async (text: string, field: 'uid' | 'gid'): Promise<number | undefined> => {
    const number = numberIn(text);
    if (number !== undefined || names === undefined || !text.includes('@')) return number;
    await names.learn(owners);
    const id = names.idsOf(owners)[field];
    return id === ROOT || id === NOBODY ? undefined : id;
  };
  const uid = await idOf(owners.owner, 'uid');
  const gid = await idOf(owners.group, 'gid');
  return uid === undefined || gid === undefined ? undefined : { uid, gid, groups: [] };
}
