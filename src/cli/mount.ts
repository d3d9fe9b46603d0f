/** `pnfs-mount server:/export DIR`, which is also what mount(8) runs. */

import { resolve } from 'node:path';
import { becomeKeeper } from '../handover/keeper.js';
import type { MountRequest } from '../mount/mount.js';
import { MissingMountPoint, resolveMountPoint } from '../mount/mount-point.js';
import { parseOptions } from '../mount/options/parse.js';
import type { MountOptions } from '../mount/options/settings.js';
import { parseSource } from '../mount/source.js';
import { readStorageSettings } from '../mount/storage.js';
import { ExitCode, UserError } from '../support/errors.js';
import { mountInItsPlace } from './placed.js';
import { failureOf, print, printable } from './report.js';

export interface MountFlags {
  readonly options: readonly string[];
  readonly foreground?: boolean;
  readonly readOnly?: boolean;
  readonly readWrite?: boolean;
  readonly sloppy?: boolean;
  readonly fake?: boolean;
  readonly verbose?: boolean;
  readonly namespace?: string;
  /** Run as mount.pnfs. */
  readonly mountHelper?: boolean;
}

export async function mount(source: string, directory: string, flags: MountFlags): Promise<void> {
  const inherited = flags.foreground && (await import('../mount/succession.js')).inheritedRequest();
  if (inherited) return mountInForeground(inherited, true);
  if (flags.namespace !== undefined) {
    throw new UserError('-N is not supported.', 'Use nsenter --mount=NAMESPACE mount ...', ExitCode.usage);
  }
  const parsed = { source: parseSource(source), options: optionsOf(flags) };
  await readStorageSettings(parsed.options);
  const request = { ...parsed, mountPoint: mountPointOf(directory, parsed.options) };
  const say = (text: string): void => {
    if (flags.verbose) print([`pnfs-mount: ${text}`]);
  };

  if (flags.fake) return say(`${source} would be mounted on ${request.mountPoint}`);
  if (flags.foreground) {
    becomeKeeper(request);
    return mountInForeground(request);
  }
  const tell = (text: string): void => void process.stderr.write(printable(`pnfs-mount: ${text}\n`));
  const { pid, isMounted, log } = await mountInItsPlace(request, tell);
  say(`process ${pid} ${isMounted ? 'serves' : 'waits for'} ${source} on ${request.mountPoint}, and logs to ${log}`);
}

export function optionsOf(flags: MountFlags): MountOptions {
  const implied = [flags.sloppy && 'sloppy', flags.readWrite && 'rw', flags.readOnly && 'ro'];
  const lists = [...flags.options, ...implied.filter((name) => typeof name === 'string')];
  const options = parseOptions(lists);
  // What root mounts from fstab is for every user, as it would be with the type nfs4.
  const isShared = flags.mountHelper && process.geteuid?.() === 0 && options.frontEnd !== 'fuse-native';
  return isShared ? parseOptions(['allow_other', ...lists]) : options;
}

function mountPointOf(directory: string, { retryInBackground }: MountOptions): string {
  try {
    return resolveMountPoint(directory);
  } catch (error) {
    if (retryInBackground && error instanceof MissingMountPoint) return resolve(directory);
    throw error;
  }
}

async function mountInForeground(request: MountRequest, isSuccessor = false): Promise<never> {
  const [{ serve }, { createLog }, { foregroundLog }, { systemdHooks }] = await Promise.all([
    import('./serve.js'),
    import('../mount/log.js'),
    import('../mount/log-destination.js'),
    import('../deploy/systemd.js'),
  ]);
  const { mountPoint, options } = request;
  const destination = foregroundLog(options.logFile, mountPoint, isSuccessor);
  const log = createLog(destination, options.logLevel, { mount: mountPoint });
  try {
    await serve(request, { log, ...systemdHooks(request, log) });
  } catch (error) {
    const { cause, remedy } = failureOf(error);
    if (options.logFile !== undefined) log.error({ remedy }, cause);
    throw error;
  }
  process.exit(0);
}
