/** The entry point of a mount in the background. `background.ts` starts it, and waits for one report. */
import { once } from 'node:events';
import { createLog } from '../mount/log.js';
import { nativeHelper } from '../native/helper.js';
import type { SessionHelper } from '../native/session.js';
import { ignore } from '../support/async.js';
import type { DaemonOrder, DaemonReport } from './background.js';
import { failureOf } from './report.js';
import { serve } from './serve.js';

const [{ request, logDestination, sharesSession }] = (await once(process, 'message')) as [DaemonOrder];
const log = createLog(logDestination, request.options.logLevel, { mount: request.mountPoint });

// Until it is released, the mount is given up when the command that asked for it goes.
const abandoned = new AbortController();
const abandon = (): void => abandoned.abort();
process.on('disconnect', abandon);
if (!process.connected) abandon();

function report(message: DaemonReport, sent: () => void = ignore): void {
  if (process.connected) process.send?.(message, sent);
  else sent();
}

function release(message: DaemonReport): void {
  process.off('disconnect', abandon);
  if (sharesSession && process.connected) nativeHelper<SessionHelper>()?.newSession();
  report(message);
}

try {
  await serve(request, {
    log,
    signal: abandoned.signal,
    onMounted: () => release({ kind: 'mounted' }),
    onNotice: (text) => report({ kind: 'notice', text }),
    onWaiting: ({ message: text }) =>
      request.options.retryInBackground && !sharesSession
        ? release({ kind: 'backgrounded', text })
        : report({ kind: 'waiting', text }),
  });
  process.exit(0);
} catch (error) {
  const failure = failureOf(error);
  log.error({ remedy: failure.remedy }, failure.cause);
  report({ kind: 'failed', failure }, () => process.exit(failure.exitCode));
}
