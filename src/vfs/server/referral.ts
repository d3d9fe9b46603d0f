/** Finds out where a server sends us when it answers that a file system is not there (RFC 5661, section 11.4.3). */
import type { Nfs4Client } from '../../nfs4/client.js';
import { hasStatus } from '../../nfs4/errors.js';
import { type Attributes, maskOf } from '../../nfs4/wire/attributes.js';
import { op } from '../../nfs4/wire/compound.js';
import type { WireLocation } from '../../nfs4/wire/locations.js';
import type { Request } from '../../nfs4/wire/operation.js';
import type { FileHandle } from '../../nfs4/wire/types.js';
import type { Credential } from '../../rpc/message.js';
import { ErrnoError } from '../../support/errors.js';
import type { Place } from '../inodes/inode.js';
import type { Server } from './server.js';

const GET_LOCATIONS = op.getAttr(maskOf('fsid', 'locations'));
const GET_TYPE = op.getAttr(maskOf('type'));

/** A path leads into a file system that is somewhere else. */
export class Referral extends ErrnoError {
  /** `rest` holds the names of the path that lie beyond the root of that file system. */
  constructor(
    readonly locations: readonly WireLocation[],
    readonly rest: readonly Buffer[] = [],
  ) {
    super('EIO', 'the path leads to a referral');
  }
}

export async function referralAt(server: Server, { parent, name }: Place, credential: Credential): Promise<Referral> {
  const [, found] = await server.call(parent, [op.lookup(name), GET_LOCATIONS], { credential });
  return new Referral(found.locations?.locations ?? []);
}

/** After a walk along `names` from the server's root has met NFS4ERR_MOVED, walks again, step by step, to see where. */
export async function referralOnPath(client: Nfs4Client, names: readonly Buffer[]): Promise<Referral | undefined> {
  let steps: Request[] = [op.putRootFh()];
  for (let depth = 0; ; depth++) {
    let fileHandle: FileHandle;
    try {
      fileHandle = (await client.call([...steps, GET_TYPE, op.getFh()])).at(-1) as FileHandle;
    } catch (error) {
      if (!hasStatus(error, 'MOVED')) throw error;
      const found = (await client.call([...steps, GET_LOCATIONS])).at(-1) as Attributes;
      return new Referral(found.locations?.locations ?? [], names.slice(depth));
    }
    const name = names[depth];
    if (name === undefined) return undefined;
    steps = [op.putFh(fileHandle), String(name) === '..' ? op.lookupParent() : op.lookup(name)];
  }
}
