/** Decides when attributes that are still within their time must be fetched all the same. */
import type { Caller } from '../file-system.js';
import type { Inode } from '../inodes/inode.js';
import type { Server } from '../server/server.js';

const EXECUTE = 0o1;
const EVERYTHING = 0o7;
const ANYONE_EXECUTES = 0o111;

/** The rwx bits that the cached mode gives the user, whatever groups they are in. */
function surelyAllowed({ ids }: Server, { attributes, isDirectory }: Inode, uid: number): number {
  const { mode = 0 } = attributes;
  if (uid === 0) return isDirectory || mode & ANYONE_EXECUTES ? EVERYTHING : EVERYTHING & ~EXECUTE;
  return (ids.idsOf(attributes).uid === uid ? mode >> 6 : mode & (mode >> 3)) & EVERYTHING;
}

/** The kernel asks for attributes once more before it refuses anyone by them. It always checks a program's mode. */
function mayRefuse(server: Server, inode: Inode, uid: number, isStat: boolean): boolean {
  const allowed = surelyAllowed(server, inode, uid);
  if (inode.isDirectory)
    return server.options.kernelChecksModes && (isStat ? !(allowed & EXECUTE) : allowed !== EVERYTHING);
  return !isStat && allowed !== EVERYTHING;
}

/** Before a GETATTR without a descriptor: expires the attributes if the caller must have the server's. */
export async function expireUnlessTrusted(server: Server, caller: Caller, inode: Inode): Promise<void> {
  if (server.inodes.isDelegated(inode) || (inode.freshMs === 0 && !inode.file?.io.hasUnsafeWrites)) return;
  const { purpose = 'stat', uid } = caller;
  if (purpose === 'forcedStat') await inode.file?.io.flushForOnlooker();
  if (purpose === 'forcedStat' || purpose === 'unknown' || mayRefuse(server, inode, uid, purpose === 'stat'))
    inode.expire();
}
