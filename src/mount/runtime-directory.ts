/** The directory for one user's control sockets. Nobody else can enter it, which is all the protection they have. */
import { accessSync, constants, lstatSync, mkdirSync } from 'node:fs';
import { isAbsolute, join } from 'node:path';

/** A socket's whole path must fit in 107 bytes. */
const LONGEST_PATH = 75;

/** Best first. A daemon and a later command need not share an environment, so a command looks in all of them. */
function candidates(uid: number): string[] {
  const { PNFS_MOUNT_RUNTIME_DIR: chosen, XDG_RUNTIME_DIR: session } = process.env;
  const usual = uid === 0 ? '/run/pnfs-mount' : `/run/user/${uid}/pnfs-mount`;
  const paths = [chosen, usual, `/tmp/pnfs-mount-${uid}`, session && join(session, 'pnfs-mount')];
  return [...new Set(paths)].filter(
    (path): path is string => path !== undefined && isAbsolute(path) && Buffer.byteLength(path) <= LONGEST_PATH,
  );
}

/** Anyone can make a directory of any name in /tmp, so the name proves nothing. */
function isPrivateTo(uid: number, path: string): boolean {
  try {
    const stats = lstatSync(path);
    accessSync(path, constants.R_OK | constants.W_OK);
    return stats.isDirectory() && stats.uid === uid && (stats.mode & 0o077) === 0;
  } catch {
    return false;
  }
}

/** Those of a user's runtime directories that exist, and that this process may use. */
export const runtimeDirectoriesOf = (uid: number): string[] => candidates(uid).filter((path) => isPrivateTo(uid, path));

/** Makes one if need be. */
export function ownRuntimeDirectory(): string {
  const uid = process.geteuid?.() ?? 0;
  for (const path of candidates(uid)) {
    try {
      mkdirSync(path, { mode: 0o700 });
    } catch {
      // It exists, or this is no place for it: the check tells which.
    }
    if (isPrivateTo(uid, path)) return path;
  }
  throw new Error(`none of ${candidates(uid).join(', ')} can be made private; set PNFS_MOUNT_RUNTIME_DIR`);
}
