/**
 * Loads all that a daemon otherwise loads at first use, so that it goes on working when an upgrade replaces or removes
 * its files. That takes longer than mounting does, so it waits until the mount's first users have been served.
 */
import { sleep } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import type { Logger } from '../support/log.js';

const DELAY_MS = 3000;

/** test/handover/preload.test.js checks that no other module is imported late. */
const LOADERS: readonly (() => Promise<unknown>)[] = [
  () => import('../layouts/block/driver.js'),
  () => import('../layouts/scsi/driver.js'),
  () => import('../layouts/flexfiles/driver.js'),
  () => import('../layouts/flexfiles-draft/driver.js'),
  () => import('../layouts/files/driver.js'),
  () => import('../layouts/objects/driver.js'),
  () => import('../storage/finder.js'),
  () => import('../storage/iscsi/initiator.js'),
  () => import('../storage/iscsi/chap.js'),
  () => import('glob'),
  () => import('../control/service.js'),
  async () => (await import('../control/definition.js')).controlService(),
  async () => (await import('../mount/log.js')).loadPinoLibrary(),
];

/** One at a time, so that requests are served in between. */
export async function loadTheRest(): Promise<void> {
  for (const load of LOADERS) await load();
}

export function loadTheRestSoon(log: Logger): void {
  sleep(DELAY_MS, undefined, { ref: false })
    .then(loadTheRest)
    .then(
      () => log.debug('the daemon no longer needs its files'),
      (error: unknown) => log.warn({ reason: messageOf(error) }, 'a part of the program cannot be loaded'),
    );
}
