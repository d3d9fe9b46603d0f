/** The life of a process that serves one mount. */

import { listenForControl } from '../control/listener.js';
import { startBeating } from '../handover/keeper.js';
import { holdAddon } from '../handover/program.js';
import type { Mount, MountHooks, MountRequest } from '../mount/mount.js';
import { inherited } from '../mount/succession.js';
import { optimiseLater } from '../support/compiler-pace.js';
import { messageOf, UserError } from '../support/errors.js';
import { holdLateCode } from '../support/late.js';
import type { Logger } from '../support/log.js';
import { restart, startKept } from './kept.js';

const STOP_SIGNALS = ['SIGTERM', 'SIGINT', 'SIGHUP'] as const;

export interface ServeHooks extends MountHooks {
  /** The mount answers, and so does its control socket. */
  onMounted?(mount: Mount): void;
  /** A stop has been asked for, and waits for this. */
  beforeStop?(mount: Mount): Promise<void>;
}

/**
 * Mounts, and resolves once the mount has ended: by an unmount, a signal or `hooks.signal`.
 * Fails with a UserError if it could not mount, or if it ended with data that the server does not have.
 */
export async function serve(request: MountRequest, hooks: ServeHooks): Promise<void> {
  const { log } = hooks;
  const signal = stopSignal(hooks.signal);
  surviveBugs(log);
  optimiseLater();

  startBeating(() => log.warn('the keeper has gone, so the mount will not outlive this daemon'));
  // Before anyone is told that the mount is under way, because the package may be removed from then on.
  holdAddon();
  await holdLateCode();
  const holder = process.env.PNFS_MOUNT_HOLDER ? await import('../deploy/holder/client.js') : undefined;
  const mount = await startKept(request, { ...hooks, signal, isHeldOutside: holder?.holderPath() !== undefined });
  const held = holder?.keepHeld(mount, request, log);
  // A working directory keeps its file system busy.
  process.chdir('/');
  const tellWaiters = await listenForControl(mount, log, (version) => restart(mount, version, log));
  hooks.onMounted?.(mount);
  if (inherited() === undefined) log.info({ source: request.source.text }, 'mounted');

  const stop = (): void => void Promise.resolve(hooks.beforeStop?.(mount)).finally(mount.stop);
  if (signal.aborted) stop();
  signal.addEventListener('abort', stop);
  const unsaved = await mount.ended;
  await Promise.all([tellWaiters(), held]);
  if (unsaved.length > 0) {
    throw new UserError(
      `the mount has ended, and the server does not have all that was written to: ${unsaved.join(', ')}`,
      'Write these files again once the server is back.',
    );
  }
  log.info('unmounted');
}

function stopSignal(outer: AbortSignal | undefined): AbortSignal {
  const stop = new AbortController();
  const request = (why: string): void =>
    stop.abort(new UserError(`${why} before the mount was made.`, 'Nothing was mounted.'));
  for (const name of STOP_SIGNALS) process.on(name, () => request(`stopped by ${name}`));
  if (outer?.aborted) request('stopped');
  outer?.addEventListener('abort', () => request('stopped'));
  return stop.signal;
}

/** To die of one failed request would lose every other file's unwritten data. */
function surviveBugs(log: Logger): void {
  const report = (error: unknown): void =>
    log.error({ reason: messageOf(error), stack: error instanceof Error ? error.stack : undefined }, 'internal error');
  process.on('unhandledRejection', report).on('uncaughtException', report);
}
