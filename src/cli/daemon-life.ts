/**
 * The daemon of a mount in the background. `background.ts` starts it, and waits for one report.
 * The keeper starts it too, to take up a mount, and then nobody waits.
 */

import { once } from 'node:events';
import { createLog } from '../mount/log.js';
import { inherited } from '../mount/succession.js';
import { nativeHelper } from '../native/helper.js';
import type { SessionHelper } from '../native/session.js';
import { ignore } from '../support/async.js';
import type { DaemonOrder, DaemonReport } from './background.js';
import { failureOf } from './report.js';
import { serve } from './serve.js';

async function takeOrder(): Promise<DaemonOrder> {
  const left = inherited();
  if (left === undefined) return (await once(process, 'message'))[0] as DaemonOrder;
  return { request: left.request, logDestination: left.logDestination ?? { fd: 2 }, sharesSession: false };
}

function report(message: DaemonReport, sent: () => void = ignore): void {
  if (process.connected) process.send?.(message, sent);
  else sent();
}

/** It ends the process. */
export async function runDaemon(): Promise<void> {
  const { request, logDestination, sharesSession } = await takeOrder().catch((error: unknown) => {
    const { cause, remedy, exitCode } = failureOf(error);
    createLog({ fd: 2 }, 'error').error({ remedy }, cause);
    return process.exit(exitCode);
  });
  const log = createLog(logDestination, request.options.logLevel, { mount: request.mountPoint });

  // Until it is released, the mount is given up when the command that asked for it goes.
  const abandoned = new AbortController();
  const abandon = (): void => abandoned.abort();
  process.on('disconnect', abandon);
  if (!process.connected && inherited() === undefined) abandon();

  function release(message: DaemonReport): void {
    process.off('disconnect', abandon);
    if (sharesSession && process.connected) nativeHelper<SessionHelper>()?.newSession();
    report(message);
  }

  try {
    await serve(request, {
      log,
      logDestination,
      signal: abandoned.signal,
      onMounted: () => release({ kind: 'mounted', pid: process.pid }),
      onNotice: (text) => report({ kind: 'notice', text }),
      onWaiting: ({ message: text }) =>
        request.options.retryInBackground && !sharesSession
          ? release({ kind: 'backgrounded', pid: process.pid, text })
          : report({ kind: 'waiting', text }),
    });
    process.exit(0);
  } catch (error) {
    const failure = failureOf(error);
    log.error({ remedy: failure.remedy }, failure.cause);
    report({ kind: 'failed', failure }, () => process.exit(failure.exitCode));
  }
}
