/** Finds out from /proc whether some process works in a directory of the mount, or has a file system mounted below it. */
import { readdir, readFile, readlink } from 'node:fs/promises';
import { posix } from 'node:path';
import { Mutex, within } from '../../support/async.js';
import { SUBTYPE } from '../front-end.js';
import { type MountEntry, parseMountTable } from '../mount-table.js';

/** A descriptor that someone else has mounted may have no subtype. */
const OUR_TYPES = ['fuse', `fuse.${SUBTYPE}`];

const isAtOrBelow = (path: string, top: string): boolean => `${path}/`.startsWith(top === '/' ? top : `${top}/`);

/** Where `path` shows in one mount namespace. Bind mounts can show it more than once. */
const appearancesOf = (path: string, mounts: readonly MountEntry[]): string[] =>
  mounts
    .filter(({ type, root }) => OUR_TYPES.includes(type) && isAtOrBelow(path, root) && path !== root)
    .map(({ mountPoint, root }) => posix.join(mountPoint, path.slice(root.length)));

const orNothing = (text: Promise<string>): Promise<string> => text.catch(() => '');

/** A process that is stuck in execve(2) holds up whoever reads its links. One thread of the pool may wait for it. */
const SCAN_LIMIT_MS = 5000;
const scanning = new Mutex();

async function scan(path: string, isWanted: () => boolean): Promise<boolean> {
  const placesByNamespace = new Map<string, string[]>();
  const pids = (await readdir('/proc').catch(() => [])).filter((name) => /^\d+$/.test(name));
  for (const pid of ['self', ...pids]) {
    if (!isWanted()) break;
    const link = (name: string): Promise<string> => orNothing(readlink(`/proc/${pid}/${name}`));
    const directories = [await link('cwd')];
    // A process that we may not trace shows no namespace, but its mounts.
    const namespace = await link('ns/mnt');
    let places = placesByNamespace.get(namespace);
    if (places === undefined) {
      const mounts = parseMountTable(await orNothing(readFile(`/proc/${pid}/mountinfo`, 'utf8')));
      places = appearancesOf(path, mounts);
      if (namespace !== '') placesByNamespace.set(namespace, places);
      directories.push(...mounts.map(({ mountPoint }) => mountPoint));
    }
    if (places.some((place) => directories.some((directory) => isAtOrBelow(directory, place)))) return true;
  }
  return false;
}

/**
 * `path` starts at the root of the file system. Nothing here touches the mount. It sees the mounts of every process in
 * this pid namespace, and the working directories of those that it may trace. In doubt, the place is in use.
 */
export async function isInUse(path: string): Promise<boolean> {
  let isWanted = true;
  const found = scanning.run(async () => isWanted && scan(path, () => isWanted));
  try {
    return await within(SCAN_LIMIT_MS, found, () => new Error('/proc does not answer'));
  } catch {
    isWanted = false;
    return true;
  }
}
