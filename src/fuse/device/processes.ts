/**
 * What a request does not say of the thread that made it, from /proc/PID/status. That file takes no lock that a thread
 * may hold while it waits for this daemon, as `stat` and `cmdline` do, so it is safe to read on the event loop.
 */

import { readFileSync } from 'node:fs';
import { constants } from 'node:os';
import type { Attempt } from '../../handover/attempt.js';
import type { Caller, Purpose } from '../../vfs/file-system.js';
import { purposeOf } from './system-calls.js';

/** Empty for a thread that has gone, is hidden, or lives in another pid namespace (whose pid is given as 0). */
function statusOf(pid: number): string {
  if (pid === 0) return '';
  try {
    // Node reads UTF-8 in one native call, which is twice as fast as any other encoding.
    return readFileSync(`/proc/${pid}/status`, 'utf8');
  } catch {
    return '';
  }
}

/** The kernel escapes newlines in the thread's name, so a name cannot pass for a field. */
function field(status: string, name: string): string {
  const start = status.indexOf(`\n${name}:`);
  return start < 0 ? '' : status.slice(start + name.length + 2, status.indexOf('\n', start + 1)).trim();
}

const ids = (status: string, name: string): number[] => field(status, name).match(/\d+/g)?.map(Number) ?? [];

/**
 * None unless the thread is the user whom the request names. It is not when the kernel acts for someone else
 * (overlayfs), or when the mount was made in another pid namespace than that of /proc.
 */
export function groupsIn(status: string, uid: number, gid: number): number[] {
  return ids(status, 'Uid').includes(uid) && ids(status, 'Gid').includes(gid) ? ids(status, 'Groups') : [];
}

/** Groups are read when first needed, and afresh for each request, since a process may change them at any time. */
export class CallingThread implements Caller {
  /** A group that the mount gives to every caller. It comes first, because only 16 are sent. */
  extraGroup: number | undefined;
  attempt: Attempt | undefined;
  #groups: readonly number[] | undefined;

  constructor(
    readonly uid: number,
    readonly gid: number,
    readonly pid: number,
  ) {}

  get groups(): readonly number[] {
    this.#groups ??= groupsIn(statusOf(this.pid), this.uid, this.gid);
    return this.extraGroup === undefined ? this.#groups : [this.extraGroup, ...this.#groups];
  }

  get purpose(): Purpose {
    return purposeOf(this.pid);
  }

  get processId(): number | undefined {
    return ids(statusOf(this.pid), 'Tgid')[0];
  }
}

const HARMLESS_BY_DEFAULT = (
  ['SIGCHLD', 'SIGCONT', 'SIGURG', 'SIGWINCH', 'SIGSTOP', 'SIGTSTP', 'SIGTTIN', 'SIGTTOU'] as const
).reduce((mask, name) => mask | (1n << BigInt(constants.signals[name] - 1)), 0n);

/** The signal that kills a process usually stays in ShdPnd, so this still holds while the process closes its files. */
export function hasFatalSignal(status: string): boolean {
  const mask = (name: string): bigint => BigInt(`0x0${field(status, name)}`);
  const survived = mask('SigBlk') | mask('SigIgn') | mask('SigCgt') | HARMLESS_BY_DEFAULT;
  return ((mask('SigPnd') | mask('ShdPnd')) & ~survived) !== 0n;
}

export const isBeingKilled = (pid: number): boolean => hasFatalSignal(statusOf(pid));
