/**
 * Keeps a successor from truncating, punching or copying a second time, which would destroy what others have written
 * since the first. nfs4/once.ts finds out whether the first was made, unless the server has lost the session.
 */
import { createHash } from 'node:crypto';
import type { Attempt } from '../../handover/attempt.js';
import type { Credential } from '../../rpc/message.js';
import { ErrnoError } from '../../support/errors.js';
import type { Inode } from '../inodes/inode.js';
import type { Server } from './server.js';

/** Never 0. The change attribute would not do: some servers start it afresh when they restart. */
function witnessOf({ attributes: { size, modifyTime } }: Inode): number {
  const facts = `${size} ${modifyTime?.seconds} ${modifyTime?.nanoseconds}`;
  return 1 + createHash('sha256').update(facts).digest().readUIntBE(0, 6);
}

/**
 * Whether the request's change to the file's bytes is still to be made. Ask right before it is sent, with no write unsafe.
 * `size` is the one that a truncation leaves.
 */
export async function isAlterationDue(
  server: Server,
  inode: Inode,
  credential: Credential,
  attempt: Attempt | undefined,
  size?: number,
): Promise<boolean> {
  if (attempt === undefined) return true;
  const kind = attempt.progress?.kind;
  const isMade = kind === 'done';
  if (isMade || (kind === 'doubtful' && attempt.witness !== 0)) {
    await server.refresh(inode, credential);
    if (isMade || (size !== undefined && inode.attributes.size === size && witnessOf(inode) !== attempt.witness))
      return false;
    if (witnessOf(inode) !== attempt.witness)
      throw new ErrnoError('EIO', 'a change of an earlier daemon cannot be told from what others have written since');
  }
  attempt.witness = witnessOf(inode);
  return true;
}
