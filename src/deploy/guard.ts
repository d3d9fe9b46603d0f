/**
 * Keeps applications off the bare directory of a mount point, where their writes would succeed and then be hidden.
 *
 * A guard is a FUSE mount that never had a daemon. Every call on it fails with ENOTCONN, root's too. An empty read-only
 * file system would not do, because a backup would take it for an export whose files have all been deleted.
 */
import { closeSync } from 'node:fs';
import { MOUNT_FLAGS } from '../fuse/front-end.js';
import { type MountEntry, mountAt } from '../fuse/mount-table.js';
import { detachMount, mountData, openFuseDevice } from '../fuse/mounting.js';
import { GUARD_TYPE } from '../mount/paths.js';
import { nativeHelper } from '../native/helper.js';
import type { MountHelper } from '../native/mount.js';
import { messageOf, systemCodeOf, UserError } from '../support/errors.js';

const FLAGS = MOUNT_FLAGS.ro | MOUNT_FLAGS.nosuid | MOUNT_FLAGS.nodev;

export const isGuard = (entry: MountEntry | undefined): boolean => entry?.type === GUARD_TYPE;

/** Puts a guard on top of whatever is there, unless that is one. False if this process may not mount by itself. */
export async function placeGuard(mountPoint: string): Promise<boolean> {
  if (isGuard(mountAt(mountPoint))) return true;
  const helper = nativeHelper<MountHelper>();
  if (helper === undefined) return false;
  const fd = openFuseDevice();
  try {
    await helper.mount('not-mounted', mountPoint, GUARD_TYPE, FLAGS, mountData(fd, { allowOther: true }));
    return true;
  } catch (error) {
    if (systemCodeOf(error) === 'EPERM') return false;
    throw new UserError(
      `the kernel refused to mount on ${mountPoint} (${messageOf(error)}).`,
      'See dmesg for its reason. In a container, the AppArmor or SELinux profile must allow FUSE mounts.',
    );
  } finally {
    closeSync(fd);
  }
}

export async function liftGuards(mountPoint: string): Promise<void> {
  while (isGuard(mountAt(mountPoint))) await detachMount(mountPoint);
}
