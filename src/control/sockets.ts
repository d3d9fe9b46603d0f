/** A control socket is named after its file system's device number, which every view of the mount shares. */
import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';

/** For a daemon that cannot learn its device number. */
export const UNKNOWN_DEVICE = 'fd';

const prefixOf = (device: string): string => `${device.replace(':', '-')}.`;

/** The kernel gives a number to the next mount at once, so a name is never used twice. */
export const newSocketPath = (directory: string, device: string): string =>
  join(directory, `${prefixOf(device)}${randomBytes(4).toString('hex')}.sock`);

export const socketsFor = (directory: string, device: string): string[] =>
  readdirSync(directory)
    .filter((name) => name.startsWith(prefixOf(device)))
    .map((name) => join(directory, name));
