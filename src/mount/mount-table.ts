/** The mounts of this process's namespace, read without touching any of them. */
import { readFileSync, realpathSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';

export const SUBTYPE = 'pnfs-mount';

export interface MountEntry {
  /** `major:minor`. Shared by every view of one file system: bind mounts, and other namespaces. */
  readonly device: string;
  /** The directory of the file system that appears at the mount point: `/`, except in a bind mount. */
  readonly root: string;
  readonly mountPoint: string;
  readonly type: string;
  readonly source: string;
  /** Who made a FUSE mount. */
  readonly owner: number | undefined;
}

export const isOurs = ({ type }: MountEntry): boolean => type === `fuse.${SUBTYPE}`;

export const isWithin = (path: string, directory: string): boolean =>
  path === directory || path.startsWith(directory === '/' ? '/' : `${directory}/`);

const unescapeField = (field: string = ''): string =>
  field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)));

/** Oldest first. The format is in proc(5), under mountinfo. */
export function readMountTable(): MountEntry[] {
  return (readFileSync('/proc/self/mountinfo', 'utf8').match(/[^\n]+/g) ?? []).map((line) => {
    const fields = line.split(' ');
    const [type, source, options = ''] = fields.slice(fields.indexOf('-', 6) + 1);
    const owner = /(?:^|,)user_id=(\d+)/.exec(options)?.[1];
    return {
      device: fields[2] ?? '',
      root: unescapeField(fields[3]),
      mountPoint: unescapeField(fields[4]),
      type: unescapeField(type),
      source: unescapeField(source),
      owner: owner === undefined ? undefined : Number(owner),
    };
  });
}

/** The uppermost mount at a canonical path. */
export const mountAt = (path: string): MountEntry | undefined =>
  readMountTable().findLast(({ mountPoint }) => mountPoint === path);

/** The mount that holds a canonical path. A later mount hides an earlier one at or below its mount point. */
export function mountHolding(path: string): MountEntry | undefined {
  return readMountTable()
    .filter(({ mountPoint }) => isWithin(path, mountPoint))
    .reduce<MountEntry | undefined>(
      (deepest, entry) => (entry.mountPoint.length >= (deepest?.mountPoint.length ?? 0) ? entry : deepest),
      undefined,
    );
}

/** Resolves links, but does not look at a mount point itself: its daemon may be dead, or waiting for its server. */
export function canonicalPath(path: string): string {
  const absolute = resolve(path);
  const beside = join(realpathSync.native(dirname(absolute)), basename(absolute));
  return mountAt(beside) === undefined ? realpathSync.native(beside) : beside;
}
