/**
 * Loads all that a daemon otherwise loads at first use, so that it goes on working when an upgrade replaces or removes
 * its files. That takes longer than mounting does, so it waits until the mount's first users have been served.
 */
import { loadPinoLibrary } from '../mount/log.js';
import { AGENT_PROGRAM } from '../rpc/gss/agent.js';
import { sleep } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import { loadAllLate } from '../support/late.js';
import type { Logger } from '../support/log.js';

const DELAY_MS = 3000;

export async function loadTheRest(): Promise<void> {
  AGENT_PROGRAM.keep();
  loadPinoLibrary();
  await loadAllLate();
}

export function loadTheRestSoon(log: Logger): void {
  sleep(DELAY_MS, undefined, { ref: false })
    .then(loadTheRest)
    .then(
      () => log.debug('the daemon no longer needs its files'),
      (error: unknown) => log.warn({ reason: messageOf(error) }, 'a part of the program cannot be loaded'),
    );
}
