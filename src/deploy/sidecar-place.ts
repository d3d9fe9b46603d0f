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
import { ignore } from '../support/async.js';
import { messageOf, systemCodeOf, UserError } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import { layFloor } from './floor.js';
import { isGuard, liftGuards, placeGuard } from './guard.js';
import { isInit } from './orphans.js';
import { isStopSign, putUpStopSign, takeDownStopSign, withdrawStopSign } from './stop-sign.js';

export const isInPod = (): boolean => process.env.KUBERNETES_SERVICE_HOST !== undefined;
export const isInContainer = (): boolean => isInit || keeperPid() === 1 || isInPod();

/** As against a directory in one. */
export const isVolume = (mountPoint: string): boolean =>
  readMountTable().some((entry) => entry.mountPoint === mountPoint && !isGuard(entry) && !isOurs(entry));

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
    const mountPoint = resolveMountPoint(directory);
    withdrawStopSign(mountPoint);
    return mountPoint;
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
    // If it cannot be laid, the stop will say so.
    if (isInPod() && isVolume(mountPoint)) await layFloor(mountPoint).catch(ignore);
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
  if (isStopSign(mountPoint) || (top !== undefined && isOurs(top))) return;
  const isGuarded = await placeGuard(mountPoint);
  if (isInPod()) return leaveInPod(mountPoint, log);
  if (!isGuarded) return leaveDeadMount(mountPoint, log);
  if (!isInContainer()) return;
  try {
    if (isVolume(mountPoint)) throw new Error('it is a volume itself, and not a directory in one');
    await putUpStopSign(mountPoint, false);
  } catch (error) {
    log.info({ reason: messageOf(error) }, 'the mount point stays guarded until it is unmounted');
  }
}

/** No guard may stay, or the pod could never be deleted. */
async function leaveInPod(mountPoint: string, log: Logger): Promise<void> {
  if (isVolume(mountPoint)) return layFloor(mountPoint);
  try {
    await putUpStopSign(mountPoint, true);
  } catch (error) {
    if (isStopSign(mountPoint))
      return log.warn({ reason: messageOf(error) }, "cannot move the mount point's own files");
    await layFloor(mountPoint);
    const remedy = 'If the pod stays in Terminating, unmount it on the node.';
    log.warn({ reason: messageOf(error), remedy }, 'a read-only tmpfs stays on the mount point');
  }
}

/** fusermount cannot mount on a guard, so an ordinary user gets one only now. The next start takes it for a crash. */
async function leaveDeadMount(mountPoint: string, log: Logger): Promise<void> {
  const helper = nativeHelper<DescriptorHelper>();
  if (helper === undefined) throw new Error('the native helper is missing');
  closeSync(await mountAsUser(helper, { mountPoint, source: 'not-mounted', flags: ['ro'], allowOther: false, log }));
}
