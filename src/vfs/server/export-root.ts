/** Finds the root of the mount on the server. */
import type { Nfs4Client } from '../../nfs4/client.js';
import { hasStatus } from '../../nfs4/errors.js';
import { op } from '../../nfs4/wire/compound.js';
import type { FileHandle } from '../../nfs4/wire/types.js';
import { now } from '../../support/clock.js';
import { ErrnoError } from '../../support/errors.js';
import type { Inode } from '../inodes/inode.js';
import { referralOnPath } from './referral.js';
import { GET_STAT, type Server } from './server.js';

/** SEQUENCE, PUTFH and GETFH. */
const OTHER_OPERATIONS = 3;

/** As in path_resolution(7). */
const MAX_LINKS = 40;

/** One character for each byte, because the target of a link need not be UTF-8. */
const namesIn = (path: Buffer): string[] =>
  path
    .toString('latin1')
    .split('/')
    .filter((name) => name !== '' && name !== '.');

/**
 * Walks from the server's root to the export (RFC 5661, section 7). As on Linux, symbolic links are followed, and an
 * absolute one starts again at the server's root. A link among the last `confinedNames` names is refused.
 * Fails with a Referral if the path leads to another place.
 */
export async function findExport(server: Server, path: string, confinedNames = 0): Promise<Inode> {
  const { client } = server;
  let names = namesIn(Buffer.from(path));
  const refer = async (error: unknown): Promise<never> => {
    const steps = names.map((name) => Buffer.from(name, 'latin1'));
    throw (hasStatus(error, 'MOVED') && (await referralOnPath(client, steps))) || error;
  };
  for (let links = 0; links <= MAX_LINKS; links++) {
    const { fileHandle, depth } = await walk(client, names).catch(refer);
    const sentAt = now();
    const [, attributes] = await client.call([op.putFh(fileHandle), GET_STAT]).catch(refer);
    if (attributes.type === 'directory' && depth === names.length) {
      const root = server.inodes.intern(fileHandle, { attributes, sentAt });
      await server.traitsOf(root, client.options.identity.credential);
      return root;
    }
    if (attributes.type !== 'symlink') throw new ErrnoError('ENOTDIR', `${path} is not a directory`);
    if (depth > names.length - confinedNames) throw new ErrnoError('ENOTDIR', `${path} leads through a symbolic link`);
    const [, target] = await client.call([op.putFh(fileHandle), op.readLink()]);
    const base = target.indexOf('/') === 0 ? [] : names.slice(0, depth - 1);
    names = [...base, ...namesIn(target), ...names.slice(depth)];
  }
  throw new ErrnoError('ELOOP', `${path} leads through too many symbolic links`);
}

/** Stops early at a symbolic link. `depth` counts the names that lead to the handle. */
async function walk(client: Nfs4Client, names: readonly string[]): Promise<{ fileHandle: FileHandle; depth: number }> {
  const batch = Math.max(1, client.limits.maxOperations - OTHER_OPERATIONS);
  let fileHandle: FileHandle | undefined;
  let depth = 0;
  do {
    const start = fileHandle === undefined ? op.putRootFh() : op.putFh(fileHandle);
    const steps = names
      .slice(depth, depth + batch)
      .map((name) => (name === '..' ? op.lookupParent() : op.lookup(Buffer.from(name, 'latin1'))));
    try {
      fileHandle = (await client.call([start, ...steps, op.getFh()])).at(-1) as FileHandle;
    } catch (error) {
      if (!hasStatus(error, 'SYMLINK')) throw error;
      // It is the step after the link that fails.
      const taken = error.results.length - 1;
      if (taken < 0 || taken >= steps.length) throw error;
      return walk(client, names.slice(0, depth + taken));
    }
    depth += steps.length;
  } while (depth < names.length);
  return { fileHandle, depth };
}
