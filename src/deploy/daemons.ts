/** The background daemons of this user and this mount namespace. Their sockets close before they end, so /proc is asked. */
import { readdirSync, readFileSync, readlinkSync, statSync } from 'node:fs';
import type { MountOptions } from '../mount/options/settings.js';
import { sleep } from '../support/async.js';
import { UserError } from '../support/errors.js';

const POLL_MS = 50;

/** What a daemon may spend on returning its state, once its files are saved, with room to spare. */
const GOODBYE_MS = 15_000;

export interface DaemonProcess {
  readonly pid: number;
  readonly mountPoint: string;
}

/** The longest that a daemon takes to end. */
export const stopLimitMs = ({ stopTimeoutMs }: Pick<MountOptions, 'stopTimeoutMs'>): number =>
  stopTimeoutMs + GOODBYE_MS;

/** Its command line is `pnfs-mount .../daemon.js SOURCE DIR`. That of a zombie is empty. */
function mountPointServedBy(pid: number): string | undefined {
  try {
    if (statSync(`/proc/${pid}`).uid !== process.geteuid?.()) return undefined;
    if (readlinkSync(`/proc/${pid}/ns/mnt`) !== readlinkSync('/proc/self/ns/mnt')) return undefined;
    const [name, script, , mountPoint] = readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0');
    return name === 'pnfs-mount' && script?.endsWith('/daemon.js') ? mountPoint : undefined;
  } catch {
    return undefined;
  }
}

export function findDaemons(): DaemonProcess[] {
  // Its numbers would name other processes here.
  if (readlinkSync('/proc/self') !== String(process.pid)) {
    throw new UserError('/proc belongs to another pid namespace.', 'Mount a new one, as "unshare --mount-proc" does.');
  }
  return readdirSync('/proc')
    .map(Number)
    .flatMap((pid) => {
      const mountPoint = pid > 0 ? mountPointServedBy(pid) : undefined;
      return mountPoint === undefined ? [] : [{ pid, mountPoint }];
    });
}

/** Gives those that still run after `limitMs`. */
export async function awaitEnd(daemons: readonly DaemonProcess[], limitMs: number): Promise<DaemonProcess[]> {
  const deadline = performance.now() + limitMs;
  for (; ; await sleep(POLL_MS)) {
    const running = daemons.filter(({ pid, mountPoint }) => mountPointServedBy(pid) === mountPoint);
    if (running.length === 0 || performance.now() >= deadline) return running;
  }
}

/** Has each one unmount and save its files. Gives those that still run after `limitMs`. */
export function stopDaemons(daemons: readonly DaemonProcess[], limitMs: number): Promise<DaemonProcess[]> {
  for (const { pid } of daemons) {
    try {
      process.kill(pid, 'SIGTERM');
    } catch {
      // It has just ended.
    }
  }
  return awaitEnd(daemons, limitMs);
}
