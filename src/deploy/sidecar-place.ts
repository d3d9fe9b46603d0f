/** The sidecar's mount point, from before the first mount until after the last: applications never find it bare. */

import { closeSync, mkdirSync, realpathSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { isDescriptorPath } from '../fuse/front-end.js';
import { mountAsUser } from '../fuse/fusermount.js';
import { mountAt, readMountTable } from '../fuse/mount-table.js';
import { keeperPid } from '../handover/keeper.js';
import type { MountRequest } from '../mount/mount.js';
import { clearMountPoint, MissingMountPoint, resolveMountPoint } from '../mount/mount-point.js';
import { isOurs } from '../mount/paths.js';
import { inheritedRequest } from '../mount/succession.js';
import type { DescriptorHelper } from '../native/descriptors.js';
import { nativeHelper } from '../native/helper.js';
import { messageOf, systemCodeOf, UserError } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import { isGuard, liftGuards, placeGuard } from './guard.js';
import { isInit } from './orphans.js';
import { isStopSign, putUpStopSign, takeDownStopSign } from './stop-sign.js';

const isInPod = (): boolean => process.env.KUBERNETES_SERVICE_HOST !== undefined;

const cannotMake = (directory: string, error: unknown): UserError =>
  new UserError(
    `cannot make the mount point ${directory}: ${systemCodeOf(error) ?? messageOf(error)}.`,
    'Name another directory.',
  );

/** Gives the canonical path. A new volume is empty, so the directory is made, as systemd makes that of a mount unit. */
export async function ensureMountPoint(directory: string): Promise<string> {
  const path = resolve(directory);
  if (isStopSign(path)) {
    await takeDownStopSign(join(realpathSync(dirname(path)), basename(path))).catch((error: unknown) => {
      throw cannotMake(directory, error);
    });
  }
  try {
    return resolveMountPoint(directory);
  } catch (error) {
    if (!(error instanceof MissingMountPoint)) throw error;
  }
  try {
    mkdirSync(directory, { recursive: true });
  } catch (error) {
    throw cannotMake(directory, error);
  }
  return resolveMountPoint(directory);
}

/** Runs `serve` with a guard beneath its mount. It fails before `serve` if another daemon has that export there. */
export async function guarded(request: MountRequest, log: Logger, serve: () => Promise<void>): Promise<void> {
  const { mountPoint, source, options } = request;
  if (isDescriptorPath(mountPoint)) return serve();
  // A successor finds the guard in place, under the mount that waits for it.
  if (inheritedRequest() === undefined) {
    await clearMountPoint(mountPoint, source, log);
    const top = mountAt(mountPoint);
    // Another export is live here, and a guard would hide it for good.
    if (top !== undefined && isOurs(top)) return serve();
    // libfuse looks at the directory before it mounts.
    await (options.frontEnd === 'fuse-native' ? liftGuards(mountPoint) : placeGuard(mountPoint));
  }
  try {
    await serve();
  } finally {
    await leave(mountPoint, log).catch((error: unknown) =>
      log.warn({ reason: messageOf(error) }, 'the mount point is bare, so writes to it will stay on this host'),
    );
  }
}

async function leave(mountPoint: string, log: Logger): Promise<void> {
  const top = mountAt(mountPoint);
  if (top !== undefined && isOurs(top)) return;
  if (!(await placeGuard(mountPoint))) return leaveDeadMount(mountPoint, log);
  if (!isInit && keeperPid() !== 1 && !isInPod()) return;
  try {
    const isVolume = readMountTable().some((entry) => entry.mountPoint === mountPoint && !isGuard(entry));
    if (isVolume) throw new Error('it is a volume itself, and not a directory in one');
    await putUpStopSign(mountPoint);
  } catch (error) {
    if (!isInPod())
      return log.info({ reason: messageOf(error) }, 'the mount point stays guarded until it is unmounted');
    // The pod could never be deleted.
    await liftGuards(mountPoint);
    throw error;
  }
}

/** fusermount cannot mount on a guard, so an ordinary user gets one only now. The next start takes it for a crash. */
async function leaveDeadMount(mountPoint: string, log: Logger): Promise<void> {
  const helper = nativeHelper<DescriptorHelper>();
  if (helper === undefined) throw new Error('the native helper is missing');
  if (isInPod()) throw new Error('this container may not mount by itself');
  closeSync(await mountAsUser(helper, { mountPoint, source: 'not-mounted', flags: ['ro'], allowOther: false, log }));
}
