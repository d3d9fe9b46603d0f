/**
 * Keeps a failed lookup from disturbing those who work in a directory of the mount, or have mounted something in it.
 *
 * The kernel drops a name for every user when looking it up again fails for one. That turns working directories below
 * it into "(deleted)", and detaches mounts for good. Only ENOMEM and EINTR spare the name (fuse_dentry_revalidate), and
 * many programs repeat a call after EINTR for ever. To succeed and refuse the next step would not do: O_PATH, `..` and
 * a step into a mount below send no request that could be refused.
 */
import { readdir, readFile, readlink } from 'node:fs/promises';
import { posix } from 'node:path';
import { Mutex, within } from '../../support/async.js';
import { ErrnoError } from '../../support/errors.js';
import type { HeldNameRefused } from '../../vfs/file-system.js';
import { SUBTYPE } from '../front-end.js';
import { type MountEntry, parseMountTable } from '../mount-table.js';

/** A descriptor that someone else has mounted may have no subtype. */
const OUR_TYPES = ['fuse', `fuse.${SUBTYPE}`];

const isAtOrBelow = (path: string, top: string): boolean => `${path}/`.startsWith(top === '/' ? top : `${top}/`);

/** `path` starts at the root of the file system, whose `device` may be unknown. */
interface Name {
  readonly path: string;
  readonly device: string | undefined;
}

/** Where the name shows in one mount namespace. Bind mounts can show it more than once. */
const appearancesOf = ({ path, device }: Name, mounts: readonly MountEntry[]): string[] =>
  mounts
    .filter((mount) => (device === undefined ? OUR_TYPES.includes(mount.type) : mount.device === device))
    .filter(({ root }) => isAtOrBelow(path, root) && path !== root)
    .map(({ mountPoint, root }) => posix.join(mountPoint, path.slice(root.length)));

const orNothing = (text: Promise<string>): Promise<string> => text.catch(() => '');

/** A process that is stuck in execve(2) holds up whoever reads its links. One thread of the pool may wait for it. */
const LINKS_LIMIT_MS = 5000;
const readingLinks = new Mutex();
const readingTables = new Mutex();

/** Without links it sees no working directory, and reads each process's mounts. Nothing here touches the mount. */
async function scan(name: Name, readsLinks: boolean, isWanted = (): boolean => true): Promise<boolean> {
  const placesByNamespace = new Map<string, string[]>();
  const pids = (await readdir('/proc').catch(() => [])).filter((entry) => /^\d+$/.test(entry));
  for (const pid of ['self', ...pids]) {
    if (!isWanted()) break;
    const link = async (to: string): Promise<string> => (readsLinks ? orNothing(readlink(`/proc/${pid}/${to}`)) : '');
    const directories = [await link('cwd')];
    // A process that we may not trace shows no namespace, so its table of mounts stands for that.
    const namespace = await link('ns/mnt');
    const table = placesByNamespace.has(namespace) ? '' : await orNothing(readFile(`/proc/${pid}/mountinfo`, 'utf8'));
    const key = namespace || table || 'gone';
    let places = placesByNamespace.get(key);
    if (places === undefined) {
      const mounts = parseMountTable(table);
      places = appearancesOf(name, mounts);
      placesByNamespace.set(key, places);
      directories.push(...mounts.map(({ mountPoint }) => mountPoint));
    }
    if (places.some((place) => directories.some((directory) => isAtOrBelow(directory, place)))) return true;
  }
  return false;
}

/** It sees the working directories of the processes in this pid namespace that it may trace. In doubt, there is one. */
async function hasMountOrWorker(name: Name): Promise<boolean> {
  let isWanted = true;
  const found = readingLinks.run(async () => isWanted && scan(name, true, () => isWanted));
  try {
    return await within(LINKS_LIMIT_MS, found, () => new Error('/proc does not answer'));
  } catch {
    isWanted = false;
    return true;
  }
}

/** The error to give for `failure`. Never rejects. */
export async function sparingIfInUse(failure: HeldNameRefused, device: string | undefined): Promise<ErrnoError> {
  const { path, errno, isOthersDirectory } = failure;
  const name = { path, device };
  const isInUse = await (isOthersDirectory ? hasMountOrWorker(name) : readingTables.run(() => scan(name, false)));
  if (!isInUse) return failure;
  return new ErrnoError('ENOMEM', `${errno} for ${path} would disturb those who use it`, { cause: failure });
}
