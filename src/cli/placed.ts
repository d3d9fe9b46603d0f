/** Mounts in the background, with the daemon where neither systemd nor the OOM killer ends it before its users. */
import { markAsNetworkMount } from '../deploy/network-mark.js';
import { isInMountUnit, moveToScope, scopeManager, shieldFromOomKiller } from '../deploy/scope.js';
import { isDescriptorPath } from '../fuse/front-end.js';
import { type MountEntry, mountAt } from '../fuse/mount-table.js';
import type { MountRequest } from '../mount/mount.js';
import { retryLimitMs } from '../mount/options/settings.js';
import { isOurs } from '../mount/paths.js';
import { ignore } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import { type Daemon, mountInBackground } from './background.js';

export async function mountInItsPlace(request: MountRequest, tell: (text: string) => void): Promise<Daemon> {
  shieldFromOomKiller();
  if (isInMountUnit()) return mountInBackground(inForeground(request), tell);
  const manager = scopeManager();
  if (manager === undefined) return mountInBackground(request, tell);

  const place = placeOf(request);
  let unmark = ignore;
  try {
    if (manager === 'system' && place !== undefined) unmark = markAsNetworkMount(place);
  } catch (error) {
    tell(`${messageOf(error)}. At shutdown, the network may stop before this mount.`);
  }
  const daemon = await mountInBackground(request, tell).catch((error: unknown) => {
    unmark();
    throw error;
  });
  await moveToScope(daemon.pid, { ...request, mountPoint: place?.mountPoint ?? request.mountPoint }, manager).catch(
    (error: unknown) =>
      tell(`systemd gave the daemon no scope (${messageOf(error)}). The mount will end with this login or service.`),
  );
  return daemon;
}

/** The mount as systemd will see it. For /dev/fd/N, only the helper that `setup` installs tells where that is. */
function placeOf({ source, mountPoint }: MountRequest): Pick<MountEntry, 'source' | 'mountPoint'> | undefined {
  if (!isDescriptorPath(mountPoint)) return { source: source.text, mountPoint };
  const entry = mountAt(process.env.PNFS_MOUNT_MOUNTED_ON ?? '');
  return entry !== undefined && isOurs(entry) ? entry : undefined;
}

/** systemd is the one that waits in the background. The command stays, and tries for as long as `bg` would. */
function inForeground(request: MountRequest): MountRequest {
  const { options } = request;
  if (!options.retryInBackground) return request;
  return { ...request, options: { ...options, retryInBackground: false, retryMs: retryLimitMs(options) } };
}
