/** A holder's end of a mount that no sidecar came back for. It leaves what the sidecar's own stop would have left. */
import { basename } from 'node:path';
import { readMountTable } from '../../fuse/mount-table.js';
import { detachMount } from '../../fuse/mounting.js';
import { isGuard } from '../guard.js';
import { isStopSignPrepared, putUpStopSign } from '../stop-sign.js';
import type { Ending } from './protocol.js';

/** For a holder on the host. Only while it has the descriptors is `device` sure to be this mount. */
export async function uncoverGuard(device: string, { mountPoint }: Ending): Promise<void> {
  const [top, beneath] = readMountTable()
    .filter((entry) => entry.mountPoint === mountPoint)
    .reverse();
  if (top?.device === device && isGuard(beneath)) await detachMount(mountPoint);
}

/**
 * This needs neither a privilege nor the volume. Linux lets anyone remove a directory whose mounts are all in other
 * namespaces, and takes those mounts away with it.
 */
export async function replaceByStopSign(parent: number, { mountPoint, mayMoveFiles }: Ending): Promise<void> {
  const path = `/proc/self/fd/${parent}/${basename(mountPoint)}`;
  if (isStopSignPrepared(path)) await putUpStopSign(path, mayMoveFiles);
}
