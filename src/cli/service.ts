/** What the commands that run under a supervisor share. */
import { reapOrphans } from '../deploy/orphans.js';
import { createLog, standardError } from '../mount/log.js';
import type { Logger } from '../support/log.js';
import { failureOf } from './report.js';

/** Runs `work` and ends the process. A collector reads the output, so even a usage error is a line of JSON. */
export async function runService(work: (log: Logger) => Promise<void>): Promise<never> {
  const log = createLog(standardError(), 'info');
  reapOrphans();
  try {
    await work(log);
  } catch (error) {
    const { cause, remedy, exitCode } = failureOf(error);
    log.error({ remedy }, cause);
    process.exit(exitCode);
  }
  process.exit(0);
}
