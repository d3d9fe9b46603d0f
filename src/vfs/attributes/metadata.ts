/** Reading and changing the attributes of one inode. */
import { constants } from 'node:fs';
import type { Attempt } from '../../handover/attempt.js';
import { hasStatus } from '../../nfs4/errors.js';
import { type Attributes, maskOf } from '../../nfs4/wire/attributes.js';
import { op } from '../../nfs4/wire/compound.js';
import { Access } from '../../nfs4/wire/file-operations.js';
import { ANONYMOUS_STATEID, type Stateid } from '../../nfs4/wire/types.js';
import type { Credential } from '../../rpc/message.js';
import { ErrnoError } from '../../support/errors.js';
import { PAGE } from '../../support/slab.js';
import type { CachedStat, Caller, StatChanges, Usage } from '../file-system.js';
import { PERMISSION_BITS } from '../flags.js';
import type { Inode } from '../inodes/inode.js';
import type { FileUser } from '../inodes/open-file.js';
import { MAX_NAME } from '../names/resolver.js';
import { isAlterationDue } from '../server/alterations.js';
import { credentialOf, type Server } from '../server/server.js';
import { statOf } from '../server/stat.js';

const USAGE_MASK = maskOf('filesFree', 'filesTotal', 'maxName', 'spaceAvailable', 'spaceFree', 'spaceTotal');

/** Amid many writes, the kernel would ask before every read, and get the same answer. Each write ends this time early. */
const BETWEEN_READS_MS = 10;

/** `descriptor` is there when the kernel asks for its own sake, as before a read. */
export async function getAttributes(
  server: Server,
  caller: Caller,
  inode: Inode,
  descriptor: FileUser | undefined,
): Promise<CachedStat> {
  const { file } = inode;
  // tar takes a file without blocks for one hole, and looks no further.
  if (descriptor === undefined && inode.attributes.spaceUsed === 0 && inode.size > 0) await file?.collectMappedWrites();
  if (descriptor === undefined && file?.hasFewUnsafeWrites) await file.io.flushForOnlooker();
  const credential = (): Credential => descriptor?.hold.credential ?? credentialOf(caller);
  if (file?.missedRevalidation) await server.revalidate(file, credential());
  // While we write, the size that counts is ours, and every commit brings the rest.
  else if (inode.freshMs === 0 && !file?.io.hasUnsafeWrites) await server.refresh(inode, credential());
  inode.kernel.leaveToKernel();
  await inode.kernel.beforeAttributes(descriptor);
  const answer = await statOf(server, inode);
  if (descriptor === undefined || !file?.hasManyUnsafeWrites || !inode.attributes.spaceUsed) return answer;
  inode.kernel.noteLentAttributes();
  return { ...answer, statValidMs: Math.min(BETWEEN_READS_MS, server.options.fileCacheTime.minMs) };
}

export async function setAttributes(
  server: Server,
  credential: Credential,
  inode: Inode,
  changes: StatChanges,
  descriptor: FileUser | undefined,
  attempt?: Attempt,
): Promise<void> {
  const { mode, uid, gid, size, atime, mtime } = changes;
  if ([mode, uid, gid, size, atime, mtime].every((change) => change === undefined)) return;
  server.requireWritable();
  // What an earlier daemon has set may have taken away the right to set it.
  if (attempt?.progress?.kind === 'done') {
    await server.refresh(inode, credential);
    if (size === undefined && inode.isOpen) await inode.kernel.beforeAttributes();
    return;
  }
  if (size !== undefined && size > Number.MAX_SAFE_INTEGER) throw new ErrnoError('EFBIG');
  const attributes: Attributes = {
    size,
    mode: mode === undefined ? undefined : mode & PERMISSION_BITS,
    setAccessTime: atime,
    setModifyTime: mtime,
  };

  // An open for writing may truncate whatever the mode has become since.
  const hold = size !== undefined && descriptor?.hold.canWrite ? descriptor.hold : undefined;
  // A server lets the owner truncate whatever the mode is, because it cannot tell truncate(2) from ftruncate(2).
  if (size !== undefined && !hold && !((await server.accessOf(inode, credential, Access.modify)) & Access.modify))
    throw new ErrnoError('EACCES');
  const send = (owners: Attributes): Promise<unknown> => {
    const withState = (stateid: Stateid): Promise<unknown> =>
      server.change(
        inode,
        op.setAttr({ stateid, attributes: { ...attributes, ...owners } }),
        hold?.credential ?? credential,
        { mayResize: size !== undefined, attempt },
      );
    return hold ? hold.withStateid(withState) : withState(ANONYMOUS_STATEID);
  };
  const sendNames = async (): Promise<unknown> =>
    send({ owner: await server.ids.nameOf('passwd', uid), group: await server.ids.nameOf('group', gid) });
  const sendNumbers = (): Promise<unknown> =>
    send({ owner: uid?.toString(), group: gid?.toString() }).catch((error: unknown) => {
      if (!hasStatus(error, 'BADOWNER')) throw error;
      return sendNames();
    });
  // Under Kerberos, a number may be someone else's at the server (RFC 5661, section 5.9).
  const sendOwners = server.client.flavors.ofFile(inode.fileHandle) === 'sys' ? sendNumbers : sendNames;
  const apply = async (): Promise<void> => {
    if (size === undefined || (await isAlterationDue(server, inode, hold?.credential ?? credential, attempt, size)))
      await sendOwners();
  };

  // Writes that came first must not move the times afterwards, nor be refused under the new owner or mode.
  const { file } = inode;
  // The kernel sends no pages while it truncates.
  if (size === undefined) await file?.collectMappedWrites();
  if (file !== undefined && [size, mode, uid, gid].some((change) => change !== undefined)) {
    await file.io.exclusively(apply);
  } else {
    await file?.io.flush();
    await apply();
  }
  if (inode.ageMs === Infinity) await server.refresh(inode, credential);
  if (size === undefined && inode.isOpen) await inode.kernel.beforeAttributes();
}

export async function checkAccess(server: Server, caller: Caller, inode: Inode, mask: number): Promise<void> {
  const isStored = inode.type === 'file' || inode.isDirectory;
  let needed = mask & constants.R_OK ? Access.read : 0;
  if (mask & constants.X_OK) needed |= inode.isDirectory ? Access.lookup : Access.execute;
  if (mask & constants.W_OK) {
    if (isStored) server.requireWritable();
    needed |= Access.modify | Access.extend;
  }
  if (needed & ~(await server.accessOf(inode, credentialOf(caller), needed))) throw new ErrnoError('EACCES');
}

export async function readLink(server: Server, caller: Caller, inode: Inode): Promise<Buffer> {
  if (inode.type !== 'symlink') throw new ErrnoError('EINVAL');
  if (inode.linkTarget === undefined) {
    const [target] = await server.call(inode, [op.readLink()], { credential: credentialOf(caller) });
    if (target.includes(0)) throw new ErrnoError('EIO', 'the target of a link holds a NUL');
    inode.linkTarget = target;
  } else if (inode.freshMs === 0) {
    // A link never changes, but it may have been replaced. ESTALE then makes the kernel look its name up again.
    await server.refresh(inode, credentialOf(caller));
  }
  return inode.linkTarget;
}

export async function usageOf(server: Server, caller: Caller, inode: Inode): Promise<Usage> {
  const [usage] = await server.call(inode, [op.getAttr(USAGE_MASK)], { credential: credentialOf(caller) });
  const blocksIn = (bytes = 0n): bigint => bytes / BigInt(PAGE);
  return {
    blockSize: PAGE,
    blocks: blocksIn(usage.spaceTotal),
    freeBlocks: blocksIn(usage.spaceFree),
    availableBlocks: blocksIn(usage.spaceAvailable),
    files: usage.filesTotal ?? 0n,
    freeFiles: usage.filesFree ?? 0n,
    maxNameLength: Math.min(usage.maxName || MAX_NAME, MAX_NAME),
  };
}
