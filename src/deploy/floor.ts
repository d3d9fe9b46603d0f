/**
 * What stays on a pod's mount point that no stop sign can replace, because it is a volume itself: an empty, read-only
 * tmpfs that only root may enter. It lies beneath the guard from the start, so that the volume is never bare.
 *
 * A guard could not stay. A container does not start with a dead mount as its volume, and kubelet cannot delete one.
 * But kubelet does unmount a tmpfs that it finds on an emptyDir, whatever medium the volume asked for.
 */
import { MOUNT_FLAGS } from '../fuse/front-end.js';
import { readMountTable } from '../fuse/mount-table.js';
import { nativeHelper } from '../native/helper.js';
import type { MountHelper } from '../native/mount.js';
import { liftGuards } from './guard.js';

const SOURCE = 'pnfs-mount-stopped';
const FLAGS = MOUNT_FLAGS.ro | MOUNT_FLAGS.nosuid | MOUNT_FLAGS.nodev;

/** Leaves it on top, with no guard. Fails if this process may not mount by itself. */
export async function layFloor(mountPoint: string): Promise<void> {
  const helper = nativeHelper<MountHelper>();
  if (helper === undefined) throw new Error('the native helper is missing');
  await liftGuards(mountPoint);
  const isThere = readMountTable().some((entry) => entry.mountPoint === mountPoint && entry.source === SOURCE);
  if (!isThere) await helper.mount(SOURCE, mountPoint, 'tmpfs', FLAGS, 'mode=0,size=4k');
}
