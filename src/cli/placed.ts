/** Mounts in the background, with the daemon where neither systemd nor the OOM killer ends it before its users. */
import { markAsNetworkMount } from '../deploy/network-mark.js';
import { isInMountUnit, moveToScope, needsScope, shieldFromOomKiller } from '../deploy/scope.js';
import { isDescriptorPath } from '../fuse/front-end.js';
import type { MountRequest } from '../mount/mount.js';
import { retryLimitMs } from '../mount/options/settings.js';
import { ignore } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import { type Daemon, mountInBackground } from './background.js';

export async function mountInItsPlace(request: MountRequest, tell: (text: string) => void): Promise<Daemon> {
  shieldFromOomKiller();
  if (isInMountUnit()) return mountInBackground(inForeground(request), tell);
  if (!needsScope() || isDescriptorPath(request.mountPoint)) return mountInBackground(request, tell);

  let unmark = ignore;
  try {
    unmark = markAsNetworkMount(request);
  } catch (error) {
    tell(`${messageOf(error)}. At shutdown, the network may stop before this mount.`);
  }
  const daemon = await mountInBackground(request, tell).catch((error: unknown) => {
    unmark();
    throw error;
  });
  await moveToScope(daemon.pid, request).catch((error: unknown) =>
    tell(`systemd gave the daemon no scope (${messageOf(error)}). The mount will end with this login or service.`),
  );
  return daemon;
}

/** systemd is the one that waits in the background. The command stays, and tries for as long as `bg` would. */
function inForeground(request: MountRequest): MountRequest {
  const { options } = request;
  if (!options.retryInBackground) return request;
  return { ...request, options: { ...options, retryInBackground: false, retryMs: retryLimitMs(options) } };
}
