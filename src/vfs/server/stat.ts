/** Turns an inode's attributes into what stat(2) shows. */
import { constants } from 'node:fs';
import type { FileType } from '../../nfs4/wire/types.js';
import { KiB } from '../../support/range.js';
import type { CachedStat, Timestamp } from '../file-system.js';
import { PERMISSION_BITS } from '../flags.js';
import type { Inode } from '../inodes/inode.js';
import type { Server } from './server.js';

export const MODE_BY_TYPE: Readonly<Record<FileType, number>> = {
  file: constants.S_IFREG,
  directory: constants.S_IFDIR,
  block: constants.S_IFBLK,
  character: constants.S_IFCHR,
  symlink: constants.S_IFLNK,
  socket: constants.S_IFSOCK,
  fifo: constants.S_IFIFO,
  attributeDirectory: constants.S_IFDIR,
  namedAttribute: constants.S_IFREG,
};

const SECTOR = 512;
const DIRECTORY_BLOCK = 32 * KiB;
const NO_DEVICE = { major: 0, minor: 0 };
const EPOCH: Timestamp = { seconds: 0n, nanoseconds: 0 };

const bounded = (size: number): number => Math.min(size, Number.MAX_SAFE_INTEGER);

/** The inode as the application should see it now. Its owners must have been learnt. */
export function cachedStat({ ids, options }: Server, inode: Inode): CachedStat {
  const { attributes, file } = inode;
  const { mode = 0, links = 1, size = 0, spaceUsed = size } = attributes;
  const isDirty = file?.io.hasUnsafeWrites === true;
  const currentSize = file?.io.size ?? size;
  const { uid, gid } = ids.idsOf(attributes);
  const stat = {
    ino: inode.number,
    mode: MODE_BY_TYPE[inode.type] | (mode & PERMISSION_BITS),
    nlink: Math.max(0, links - (file?.hiddenNames.length ?? 0)),
    uid,
    gid,
    rdev: attributes.device ?? NO_DEVICE,
    size: bounded(currentSize),
    // A file that has a size and no blocks would be taken for one big hole.
    blocks: Math.ceil(bounded(isDirty ? Math.max(spaceUsed, currentSize) : spaceUsed) / SECTOR),
    blksize: inode.isDirectory ? DIRECTORY_BLOCK : options.writeSize,
    atime: attributes.accessTime ?? EPOCH,
    mtime: attributes.modifyTime ?? EPOCH,
    ctime: attributes.changeTime ?? EPOCH,
  };
  // A mapping can give it blocks at any moment, and nothing tells us.
  const mayGetBlocks = spaceUsed === 0 && currentSize > 0 && file?.mayBeMapped;
  return { stat, statValidMs: isDirty || mayGetBlocks ? 0 : inode.freshMs };
}

export async function statOf(server: Server, inode: Inode): Promise<CachedStat> {
  if (!server.ids.knows(inode.attributes)) await server.ids.learn(inode.attributes);
  return cachedStat(server, inode);
}
