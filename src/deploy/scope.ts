/**
 * Gives a mount that is made by hand the place under systemd that a mount unit has.
 *
 * A daemon starts in its caller's cgroup, and would be killed with that login or service. It moves to a scope that
 * stops after the mount's unit, and so after every service with RequiresMountsFor=, but before the network.
 * An ordinary user's scope belongs to that user's own systemd, which knows nothing of the system's order.
 */
import { execFile } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { promisify } from 'node:util';
import { isDescriptorPath } from '../fuse/front-end.js';
import { SYSTEM_PATH } from '../fuse/fusermount.js';
import type { MountRequest } from '../mount/mount.js';
import { sleep } from '../support/async.js';
import { stopLimitMs } from './daemons.js';

const CALL_MS = 10_000;
const POLL_MS = 5;
const LONGEST_UNIT_NAME = 255;

/** As in the units of `setup`. -1000 would leave the kernel no way out if the daemon itself were the cause. */
const OOM_SCORE = -900;

/** systemd refuses a property that it does not know. The first came to scopes in version 253, the second in 248. */
const NEWER_PROPERTIES = [
  ['OOMPolicy', 's', 'continue'],
  ['ManagedOOMPreference', 's', 'omit'],
];

function readOr<T>(otherwise: T, read: () => T): T {
  try {
    return read();
  } catch {
    return otherwise;
  }
}

/** systemd may use either of two hierarchies, whichever exist. */
const unitPathsOf = (pid: number | 'self'): string[] =>
  readOr('', () => readFileSync(`/proc/${pid}/cgroup`, 'utf8'))
    .split('\n')
    .filter((line) => /^\d+:(name=systemd)?:/.test(line));

/** Whether the name of the process's unit ends so. */
const isInUnit = (pid: number | 'self', ending: string): boolean =>
  unitPathsOf(pid).some((path) => path.endsWith(ending));

/** systemd itself has run mount(8), and fails the unit unless the mount is there when that ends. */
export const isInMountUnit = (): boolean => isInUnit('self', '.mount');

export type Manager = 'system' | 'user';

/** No two namespaces have a mount with the same id. Unlike /proc/1/ns/mnt, this can be read with no privilege. */
const firstMountOf = (pid: 1 | 'self'): number => Number.parseInt(readFileSync(`/proc/${pid}/mountinfo`, 'utf8'), 10);

const userBus = (): string => `/run/user/${process.geteuid?.()}/bus`;

/**
 * A user's systemd stops at their last logout, unless they linger, while a login's own scope may stay for as long as it has
 * processes. So a daemon goes there only if that cannot shorten its life.
 */
function userManagerOutlastsCaller(): boolean {
  const isCallersManager = unitPathsOf('self').some((path) => path.includes(`/user@${process.geteuid?.()}.service/`));
  return isCallersManager || readOr(false, () => existsSync(`/var/lib/systemd/linger/${userInfo().username}`));
}

/** Who is to give a scope, if anyone. A mount in a namespace of its own, as under PrivateTmp=, ends with its service. */
export function scopeManager(): Manager | undefined {
  if (!existsSync('/run/systemd/system') || !readOr(false, () => firstMountOf(1) === firstMountOf('self')))
    return undefined;
  if (process.geteuid?.() === 0) return 'system';
  return existsSync(userBus()) && userManagerOutlastsCaller() ? 'user' : undefined;
}

/** For this process and those that it starts: a daemon's memory holds writes that applications believe to be done. */
export function shieldFromOomKiller(): void {
  const path = '/proc/self/oom_score_adj';
  // Only CAP_SYS_RESOURCE may lower it, and a mount is worth having without.
  readOr(undefined, () => Number(readFileSync(path, 'utf8')) > OOM_SCORE && writeFileSync(path, String(OOM_SCORE)));
}

/** systemd.unit(5), under "String Escaping for Inclusion in Unit Names". */
export function mountUnitOf(mountPoint: string): string {
  const name = Buffer.from(mountPoint.slice(1))
    .toString('latin1')
    .replace(/^\.|[^\w:./]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`)
    .replaceAll('/', '-');
  return `${name || '-'}.mount`;
}

async function ask(program: string, args: readonly string[]): Promise<string> {
  const options = { env: { PATH: SYSTEM_PATH }, timeout: CALL_MS };
  const { stdout } = await promisify(execFile)(program, args, options).catch((error: Error & { stderr?: string }) => {
    throw new Error(error.stderr?.trim() || `${program} did not run to its end`);
  });
  return stdout;
}

function familyOf(pid: number): number[] {
  const children = readOr([], () => readdirSync(`/proc/${pid}/task`)).flatMap(
    (thread) => readOr('', () => readFileSync(`/proc/${pid}/task/${thread}/children`, 'utf8')).match(/\d+/g) ?? [],
  );
  return [pid, ...children.map(Number).flatMap(familyOf)];
}

/** The keeper is the daemon's parent, and starts its successors. */
function headOf(daemon: number): number {
  const parent = /^PPid:\s*(\d+)/m.exec(readOr('', () => readFileSync(`/proc/${daemon}/status`, 'utf8')))?.[1];
  return readOr('', () => readFileSync(`/proc/${parent}/comm`, 'utf8')) === 'pnfs-keeper\n' ? Number(parent) : daemon;
}

async function orderOf(mountPoint: string): Promise<{ before: string[]; after: string[] }> {
  const unit = mountUnitOf(mountPoint);
  if (isDescriptorPath(mountPoint) || unit.length > LONGEST_UNIT_NAME)
    return { before: ['remote-fs.target'], after: ['network.target'] };
  // A unit file without _netdev puts the mount before the network, and systemd breaks a cycle by dropping any job of it.
  const isLocal = /\blocal-fs\.target\b/.test(await ask('systemctl', ['show', '--property=Before', '--', unit]));
  return { before: [unit, 'remote-fs.target'], after: isLocal ? [] : ['network.target'] };
}

/** Moves all the processes of the daemon's mount. Resolves once they have left, because the caller's unit may end at once. */
export async function moveToScope(
  pid: number,
  { source, mountPoint, options }: MountRequest,
  manager: Manager,
): Promise<void> {
  const scope = `pnfs-mount-${pid}.scope`;
  const { before, after } = manager === 'system' ? await orderOf(mountPoint) : { before: [], after: [] };
  const bus = manager === 'system' ? '--system' : `--address=unix:path=${userBus()}`;
  const list = (type: string, values: readonly unknown[]): string[] => [
    type,
    ...[values.length, ...values].map(String),
  ];
  const start = (newer: readonly string[][]): Promise<unknown> => {
    const properties = [
      ['Description', 's', `pNFS mount of ${source.text} on ${mountPoint}`],
      ['PIDs', ...list('au', familyOf(headOf(pid)))],
      ['Before', ...list('as', before)],
      ['After', ...list('as', after)],
      ['TimeoutStopUSec', 't', String(Math.ceil(stopLimitMs(options) * 1000))],
      ['CollectMode', 's', 'inactive-or-failed'],
      ...newer,
    ];
    return ask('busctl', [
      bus,
      ...['call', '--', 'org.freedesktop.systemd1', '/org/freedesktop/systemd1', 'org.freedesktop.systemd1.Manager'],
      ...[
        'StartTransientUnit',
        'ssa(sv)a(sa(sv))',
        scope,
        'fail',
        String(properties.length),
        ...properties.flat(),
        '0',
      ],
    ]).catch((error: Error) => {
      if (newer.length > 0 && /unknown property/i.test(error.message)) return start(newer.slice(1));
      throw error;
    });
  };
  await start(NEWER_PROPERTIES);
  for (const deadline = performance.now() + CALL_MS; !isInUnit(pid, scope); await sleep(POLL_MS)) {
    if (performance.now() > deadline) throw new Error(`${scope} has not started`);
  }
}
