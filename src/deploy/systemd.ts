/** What a service of `Type=notify` tells systemd (sd_notify(3)). Without $NOTIFY_SOCKET, nothing is sent. */

import { execFile } from 'node:child_process';
import { keeperPid, notifyThroughKeeper } from '../handover/keeper.js';
import type { Mount, MountRequest } from '../mount/mount.js';
import { nativeHelper } from '../native/helper.js';
import type { NotifyHelper } from '../native/notify.js';
import { messageOf, type UserError } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import { stopLimitMs } from './daemons.js';

const PINGS_PER_PERIOD = 4;
const LONGEST_PING_INTERVAL_MS = 60_000;

/** A newline would start another assignment. */
const status = (text: string): string => `STATUS=${text.replace(/\p{Cc}/gu, '?')}`;

export function notify(log: Logger, ...assignments: string[]): void {
  const address = process.env.NOTIFY_SOCKET;
  if (!address || notifyThroughKeeper(assignments.join('\n'))) return;
  const failed = (error: unknown): void => log.warn({ reason: messageOf(error) }, 'cannot notify systemd');
  const helper = nativeHelper<NotifyHelper>();
  try {
    if (helper === undefined) execFile('systemd-notify', assignments, (error) => error && failed(error));
    else helper.sendDatagram(Buffer.from(address.replace(/^@/, '\0')), Buffer.from(assignments.join('\n')));
  } catch (error) {
    failed(error);
  }
}

/** The timer shares its event loop with FUSE, and owes nothing to the server: a restart would not cure an outage. */
function feedWatchdog(log: Logger): void {
  const { WATCHDOG_USEC: period, WATCHDOG_PID: pid } = process.env;
  const intervalMs = Math.min(Number(period) / 1000 / PINGS_PER_PERIOD, LONGEST_PING_INTERVAL_MS);
  const isOurs = !pid || [process.pid, keeperPid()].includes(Number(pid));
  if (intervalMs > 0 && isOurs) setInterval(() => notify(log, 'WATCHDOG=1'), intervalMs).unref();
}

export interface SystemdHooks {
  onWaiting(reason: UserError): void;
  onMounted(mount: Mount): void;
}

/** The hooks of a mount that runs in the foreground. */
export function systemdHooks({ source, mountPoint, options }: MountRequest, log: Logger): SystemdHooks {
  return {
    onWaiting: (reason) => notify(log, status(`Waiting: ${reason.message}`)),
    onMounted: (mount) => {
      notify(log, 'READY=1', status(`Serving ${source.text} on ${mountPoint}`));
      feedWatchdog(log);
      const patience = `EXTEND_TIMEOUT_USEC=${stopLimitMs(options) * 1000}`;
      void mount.detached.then(() => notify(log, 'STOPPING=1', patience, status('Saving files')));
    },
  };
}
