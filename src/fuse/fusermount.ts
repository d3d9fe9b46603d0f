/** The setuid program through which an ordinary user mounts and unmounts. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync } from 'node:fs';
import type { DescriptorHelper } from '../native/descriptors.js';
import { systemCodeOf, UserError } from '../support/errors.js';
import { type FuseOptions, SUBTYPE } from './front-end.js';

const PROGRAMS = ['fusermount3', 'fusermount'];

/** mount(8) gives its helpers no PATH. */
export const SYSTEM_PATH = '/usr/local/bin:/usr/bin:/bin';

/** Only the latest fusermount knows these, and they change nothing: the server alone keeps access times. */
const HARMLESS_FLAGS = new Set(['nodiratime', 'relatime', 'strictatime', 'lazytime']);

/** Options as fusermount and libfuse parse them. Escaping keeps the source from being read as more options. */
export function optionString({ source, flags, allowOther, kernelChecksModes }: FuseOptions): string {
  return [
    `fsname=${source.replace(/[\\,]/g, '\\$&')}`,
    `subtype=${SUBTYPE}`,
    ...flags.filter((flag) => !HARMLESS_FLAGS.has(flag)),
    ...(allowOther ? ['allow_other'] : []),
    ...(kernelChecksModes ? ['default_permissions'] : []),
  ].join(',');
}

function remedyFor(complaint: string): string {
  if (complaint.includes('user_allow_other')) {
    return 'Add the line "user_allow_other" to /etc/fuse.conf, or leave out allow_other.';
  }
  if (complaint.includes('busy')) return 'Close its files and leave its directories: "fuser -m" names the processes.';
  if (complaint.includes('determine username')) return 'Run as a user who has an entry in /etc/passwd.';
  if (complaint.includes('not permitted')) return 'Run as root. In a container, add CAP_SYS_ADMIN, or pass /dev/fd/N.';
  if (/no write access|not owned by user/.test(complaint)) {
    return 'An ordinary user needs a mount point that they own, even with "user" in fstab. Have root chown it.';
  }
  return 'Run as root, or use a mount point that you own and can write to.';
}

async function runProgram(program: string, args: readonly string[], socket?: number): Promise<void> {
  const child = spawn(program, args, {
    stdio: ['ignore', 'ignore', 'pipe', socket ?? 'ignore'],
    env: { PATH: process.env.PATH ?? SYSTEM_PATH, _FUSE_COMMFD: '3' },
  });
  let complaint = '';
  child.stderr?.setEncoding('utf8').on('data', (text: string) => {
    complaint += text;
  });
  const [code] = await once(child, 'close');
  if (code !== 0) throw new UserError(complaint.trim() || `${program} failed.`, remedyFor(complaint));
}

async function fusermount(args: readonly string[], socket?: number): Promise<void> {
  for (const program of PROGRAMS) {
    try {
      return await runProgram(program, args, socket);
    } catch (error) {
      if (systemCodeOf(error) !== 'ENOENT') throw error;
    }
  }
  throw new UserError(
    'this process may not mount or unmount by itself, and fusermount3 is not installed.',
    'Install the fuse3 package, or run as root (in a container, with CAP_SYS_ADMIN).',
  );
}

/** Gives the mounted descriptor of /dev/fuse, which fusermount sends back over a socket. */
export async function mountAsUser(helper: DescriptorHelper, options: FuseOptions): Promise<number> {
  const [ours, theirs] = helper.socketPair();
  try {
    await fusermount(['-o', optionString(options), '--', options.mountPoint], theirs);
    return helper.receiveDescriptor(ours);
  } finally {
    closeSync(ours);
    closeSync(theirs);
  }
}

export const detachAsUser = (mountPoint: string): Promise<void> => fusermount(['-u', '-z', '--', mountPoint]);

/** Fails if files are open in the mount, unless `evenIfBusy`. */
export function unmountIfIdle(mountPoint: string, evenIfBusy = false): Promise<void> {
  if (process.geteuid?.() !== 0) return fusermount([evenIfBusy ? '-uz' : '-u', '--', mountPoint]);
  return runProgram('umount', [...(evenIfBusy ? ['-l'] : []), '-i', '-c', '--', mountPoint]);
}

/** For root on a host with neither the native helper nor, perhaps, fusermount. */
export const detachByUmount = (mountPoint: string): Promise<void> => runProgram('umount', ['-l', '--', mountPoint]);
