/**
 * A sidecar's SIGTERM when it has a holder. The signal is the same for a restart and for the end of the pod, but at the
 * end the applications have gone first. So a mount that is in use is left with the holder, and any other is unmounted.
 */
import { closeSync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import { mountAt } from '../../fuse/mount-table.js';
import { releaseMount } from '../../handover/keeper.js';
import type { Mount, MountRequest } from '../../mount/mount.js';
import type { CoveredHelper } from '../../native/covered.js';
import { nativeHelper } from '../../native/helper.js';
import type { MountHelper } from '../../native/mount.js';
import { ExitCode, messageOf, systemCodeOf } from '../../support/errors.js';
import type { Logger } from '../../support/log.js';
import { isInContainer, isInPod, isVolume } from '../sidecar-place.js';
import { prepareStopSign, withdrawStopSign } from '../stop-sign.js';
import { askToMind, holderPath } from './client.js';
import { type Ending, requireHelper } from './protocol.js';

/** The kernel also knows of working directories. It unmounts what is not in use, so no program can slip in between. */
async function isInUse(mount: Mount, mountPoint: string): Promise<boolean> {
  if (mountAt(mountPoint)?.device !== mount.device) return false;
  if (mount.status().state.handles > 0) return true;
  try {
    await nativeHelper<MountHelper>()?.unmount(mountPoint);
    return false;
  } catch (error) {
    return systemCodeOf(error) === 'EBUSY';
  }
}

async function whyNotLeft(mount: Mount, request: MountRequest): Promise<string | undefined> {
  // The engine looks at a volume before it starts the container, and would wait for the daemon that it is to start.
  if (isInContainer() && isVolume(request.mountPoint)) return 'the mount point is a volume itself';
  if (!(await askToMind(mount, request))) return 'no holder answers that can end it';
  return mount.whyNotHandOver();
}

async function entrust(mount: Mount, request: MountRequest): Promise<boolean> {
  const { mountPoint } = request;
  const ending: Ending = { mountPoint, wantsStopSign: isInContainer(), mayMoveFiles: isInPod() };
  if (ending.wantsStopSign) await prepareStopSign(mountPoint);
  // Any descriptor lets the holder remove the mount point, but only this kind shows it the files in there.
  const uncovered = nativeHelper<CoveredHelper>()?.openUncovered(dirname(mountPoint)) ?? -1;
  const parent = uncovered >= 0 ? uncovered : openSync(dirname(mountPoint), 'r');
  return askToMind(mount, request, { ending, parent }).finally(() => closeSync(parent));
}

function exit(unsaved: readonly string[], log: Logger): never {
  if (unsaved.length === 0) log.info('left the mount with the holder');
  else
    log.error(
      { unsaved, remedy: 'Start the sidecar again within ten minutes, and it will send them.' },
      'left the mount with the holder, with writes that the server does not have',
    );
  releaseMount();
  return requireHelper().exitAtOnce(unsaved.length === 0 ? 0 : ExitCode.mountFailed);
}

/** Ends this process, or resolves if the mount is to be stopped as usual. */
export async function leaveWithHolder(mount: Mount, request: MountRequest, log: Logger): Promise<void> {
  if (holderPath() === undefined || mount.device === undefined || mount.descriptors === undefined) return;
  try {
    if (!(await isInUse(mount, request.mountPoint))) return;
    const refusal = await whyNotLeft(mount, request);
    if (refusal !== undefined) throw new Error(refusal);
    await mount.suspend(
      () => entrust(mount, request),
      (unsaved) => exit(unsaved, log),
    );
    withdrawStopSign(request.mountPoint);
    throw new Error('the holder has gone, or the mount does not come to rest');
  } catch (error) {
    log.warn({ reason: messageOf(error) }, 'cannot leave the mount with the holder, so its open files will fail');
  }
}
