import { hasStatus } from '../nfs4/errors.js';
import { op } from '../nfs4/wire/compound.js';
import type { FileHandle } from '../nfs4/wire/types.js';
import { now } from '../support/clock.js';
import { ErrnoError } from '../support/errors.js';
import type { Inode } from './inode.js';
import { GET_STAT, type Remote } from './remote.js';

/** SEQUENCE, PUTFH and GETFH. */
const OTHER_OPERATIONS = 3;

/** Walks from the server's root to the export (RFC 5661, section 7). */
export async function findExport(remote: Remote, path: string): Promise<Inode> {
  const { client } = remote;
  const { credential } = client.options.identity;
  const steps = path
    .split('/')
    .filter((name) => name !== '' && name !== '.')
    .map((name) => (name === '..' ? op.lookupParent() : op.lookup(Buffer.from(name))));

  let fileHandle: FileHandle | undefined;
  do {
    const start = fileHandle === undefined ? op.putRootFh() : op.putFh(fileHandle);
    const next = steps.splice(0, Math.max(1, client.limits.maxOperations - OTHER_OPERATIONS));
    const results = await client.call([start, ...next, op.getFh()]).catch((error: unknown) => {
      throw hasStatus(error, 'SYMLINK') ? new ErrnoError('ENOTDIR', `${path} leads through a symbolic link`) : error;
    });
    fileHandle = results.at(-1) as FileHandle;
  } while (steps.length > 0);

  const sentAt = now();
  const [, attributes] = await client.call([op.putFh(fileHandle), GET_STAT]);
  if (attributes.type !== 'directory') throw new ErrnoError('ENOTDIR', `${path} is not a directory`);
  const root = remote.inodes.intern(fileHandle, { attributes, sentAt });
  await remote.traitsOf(root, credential);
  return root;
}
