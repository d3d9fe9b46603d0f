/** Checks on the place where a mount is to go. */
import { execFile } from 'node:child_process';
import { statSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { isDescriptorPath } from '../fuse/front-end.js';
import { mountAt } from '../fuse/mount-table.js';
import { messageOf, systemCodeOf, UserError } from '../support/errors.js';
import { late } from '../support/late.js';
import type { Logger } from '../support/log.js';
import type { MountOptions } from './options/settings.js';
import { canonicalPath, isOurs, isWithin } from './paths.js';
import type { Source } from './source.js';

const loadMounting = late('mounting', () => import('../fuse/mounting.js'));

const PROBE_MS = 2000;
const PROBE_SCRIPT = 'require("fs").statfs(process.argv[1], (error) => console.log(error?.code))';

export class MissingMountPoint extends UserError {
  constructor(path: string) {
    super(`the mount point ${path} does not exist.`, 'Create it with mkdir, or name another directory.');
  }
}

/** The canonical path of a directory that can be mounted on. `/dev/fd/N` stays as it is. */
export function resolveMountPoint(path: string): string {
  if (isDescriptorPath(path)) return path;
  const mountPoint = findDirectory(path);
  if (isWithin(fileURLToPath(import.meta.url), mountPoint)) {
    throw new UserError(`pnfs-mount is installed under ${mountPoint}, and would hide itself.`, 'Mount somewhere else.');
  }
  return mountPoint;
}

function findDirectory(path: string): string {
  try {
    const mountPoint = path === '' ? undefined : canonicalPath(path);
    if (mountPoint !== undefined && (mountAt(mountPoint) !== undefined || statSync(mountPoint).isDirectory())) {
      return mountPoint;
    }
  } catch (error) {
    const code = systemCodeOf(error);
    if (code === 'ENOENT') throw new MissingMountPoint(path);
    throw new UserError(
      `cannot reach the mount point ${path}: ${code ?? messageOf(error)}.`,
      'Name another directory.',
    );
  }
  throw new UserError(`the mount point ${JSON.stringify(path)} is not a directory.`, 'Name a directory.');
}

/** The daemon opens these while it serves, and must never wait for its own mount. */
export function checkFilesOutside(mountPoint: string, { devices, caFile, certFile, keyFile }: MountOptions): void {
  const pathsByOption = { device: devices, cafile: [caFile], certfile: [certFile], keyfile: [keyFile] };
  for (const [option, paths] of Object.entries(pathsByOption)) {
    const hidden = paths.find((path) => path !== undefined && isWithin(path, mountPoint));
    if (hidden === undefined) continue;
    throw new UserError(
      `${option}=${hidden} lies under the mount point, which would hide it.`,
      'Mount somewhere else.',
    );
  }
}

/** Takes away mounts of ours whose daemon has gone, and refuses to cover a live one of the same export. */
export async function clearMountPoint(mountPoint: string, source: Source, log: Logger): Promise<void> {
  for (let entry = mountAt(mountPoint); entry !== undefined && isOurs(entry); entry = mountAt(mountPoint)) {
    if (await isDead(mountPoint)) {
      const { detachMount } = await loadMounting();
      await detachMount(mountPoint);
      log.warn({ replaced: entry.source }, 'removed a mount whose daemon had gone');
    } else if (entry.source === source.text) {
      throw new UserError(`${source.text} is already mounted on ${mountPoint}.`, 'Unmount it first to mount it anew.');
    } else return;
  }
}

/**
 * `umount -f` ends the connection, and then finds the mount still busy with the callers that it has just freed. This
 * takes away what is left. The kernel soon gives a free `device` number to another mount, but that one is alive.
 */
export async function finishForcedUnmount(mountPoint: string, device: string | undefined, log: Logger): Promise<void> {
  const isStillThere = (): boolean => device !== undefined && mountAt(mountPoint)?.device === device;
  if (!isStillThere() || !(await isDead(mountPoint))) return;
  const { detachMount } = await loadMounting();
  if (isStillThere())
    await detachMount(mountPoint).catch((error: unknown) =>
      log.warn({ reason: messageOf(error) }, 'could not unmount'),
    );
}

/** In a process of its own, because a live mount may wait for its server for ever, and a thread cannot be killed. */
function isDead(mountPoint: string): Promise<boolean> {
  return new Promise((resolve) => {
    const options = { timeout: PROBE_MS, killSignal: 'SIGKILL', env: {} } as const;
    execFile(process.execPath, ['-e', PROBE_SCRIPT, mountPoint], options, (_, printed) =>
      resolve(/^(ENOTCONN|ECONNABORTED)$/.test(printed.trim())),
    );
  });
}
