/** Which mount a path lies in, found without touching any. */
import { existsSync, realpathSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { SUBTYPE } from '../fuse/front-end.js';
import { type MountEntry, mountAt, readMountTable } from '../fuse/mount-table.js';
import { systemCodeOf, UserError } from '../support/errors.js';

export const isOurs = ({ type }: MountEntry): boolean => type === `fuse.${SUBTYPE}`;

/** The type of the dead mounts of src/deploy/guard.ts. */
export const GUARD_TYPE = `fuse.${SUBTYPE}-guard`;

/**
 * Each file system of ours once, where it was mounted first. One that lies under a guard is left out: it is dead, and stays
 * only to pass later mounts on to the containers that hold it.
 */
export function ourMounts(): MountEntry[] {
  const table = readMountTable();
  const isGuarded = ({ mountPoint }: MountEntry, index: number): boolean =>
    table.slice(index).some((later) => later.mountPoint === mountPoint && later.type === GUARD_TYPE);
  const ours = table.filter((entry, index) => isOurs(entry) && !isGuarded(entry, index));
  return ours.filter((entry) => entry === ours.find(({ device }) => device === entry.device));
}

export const isWithin = (path: string, directory: string): boolean =>
  path === directory || path.startsWith(directory === '/' ? '/' : `${directory}/`);

/** The uppermost of the deepest mounts over a canonical path. */
export function mountHolding(path: string): MountEntry | undefined {
  return readMountTable()
    .filter(({ mountPoint }) => isWithin(path, mountPoint))
    .sort((a, b) => a.mountPoint.length - b.mountPoint.length)
    .at(-1);
}

/** Resolves links, but does not look at a mount point itself: its daemon may be dead, or waiting for its server. */
export function canonicalPath(path: string): string {
  const absolute = resolve(path);
  const beside = join(realpathSync.native(dirname(absolute)), basename(absolute));
  return mountAt(beside) === undefined ? realpathSync.native(beside) : beside;
}

export interface OurMount extends MountEntry {
  /** The canonical form of the path that was asked about. */
  readonly path: string;
  /** The user who mounted it. */
  readonly owner: number;
}

/** The mount of ours that `path` is, or lies in. */
export function findOurMount(path: string): OurMount {
  const remedy = '"pnfs-mount status" lists the mounts.';
  let canonical: string;
  try {
    canonical = canonicalPath(path);
  } catch (error) {
    const code = systemCodeOf(error);
    throw new UserError(code === 'ENOENT' ? `${path} does not exist.` : `cannot reach ${path}: ${code}.`, remedy);
  }
  const entry = mountHolding(canonical);
  if (entry === undefined || !isOurs(entry)) throw new UserError(`${path} is not in a pnfs-mount mount.`, remedy);
  return withOwner(entry, canonical);
}

export function withOwner(entry: MountEntry, path: string): OurMount {
  const owner = entry.superOptions.find((option) => option.startsWith('user_id='))?.split('=')[1];
  return { ...entry, path, owner: Number(owner) };
}

export const isOnPath = (command: string): boolean =>
  (process.env.PATH ?? '').split(':').some((directory) => existsSync(join(directory, command)));
