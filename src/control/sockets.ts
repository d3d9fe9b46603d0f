/**
 * A control socket is named after its file system's device number, which every view of the mount shares, and after the
 * keeper. A dead daemon's socket stays until its successor listens, and so tells whether one is to be expected.
 */
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';

/** For a daemon that cannot learn its device number. */
export const UNKNOWN_DEVICE = 'fd';

const prefixOf = (device: string): string => `${device.replace(':', '-')}.`;

/** The kernel gives a number to the next mount at once, so a name is never used twice. */
export const newSocketPath = (directory: string, device: string, keeperPid = 0): string =>
  join(directory, `${prefixOf(device)}${randomBytes(4).toString('hex')}.${keeperPid}.sock`);

export const socketsFor = (directory: string, device: string): string[] =>
  readdirSync(directory)
    .filter((name) => name.startsWith(prefixOf(device)))
    .map((name) => join(directory, name));

/** Whether the keeper of the daemon that made this socket still runs. The command line of a zombie is empty. */
export function isKept(socketPath: string): boolean {
  const [, , keeperPid] = basename(socketPath).split('.');
  try {
    return readFileSync(`/proc/${Number(keeperPid)}/cmdline`, 'utf8').startsWith('pnfs-keeper\0');
  } catch {
    return false;
  }
}
