/** `pnfs-mount drain`. umount(8) returns before a daemon has said goodbye, and the network must wait for that. */
import { awaitEnd, findDaemons } from '../deploy/daemons.js';
import { isDescriptorPath } from '../fuse/front-end.js';
import { mountAt } from '../fuse/mount-table.js';
import { isOurs } from '../mount/paths.js';
import { UserError } from '../support/errors.js';

const LIMIT_MS = 60_000;

function isUnmounted(mountPoint: string): boolean {
  const entry = mountAt(mountPoint);
  return !isDescriptorPath(mountPoint) && (entry === undefined || !isOurs(entry));
}

export async function drain(): Promise<void> {
  const ending = findDaemons().filter(({ mountPoint }) => isUnmounted(mountPoint));
  const left = await awaitEnd(ending, LIMIT_MS);
  if (left.length === 0) return;
  throw new UserError(
    `these daemons still run: ${left.map(({ pid, mountPoint }) => `${pid} (${mountPoint})`).join(', ')}.`,
    'Each waits for its server, or serves files that were open at a lazy unmount. SIGTERM ends it.',
  );
}
