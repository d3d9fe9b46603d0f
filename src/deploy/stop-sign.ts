/**
 * What a sidecar in a container leaves in place of its mount point: a symbolic link that leads to itself.
 *
 * A guard cannot stay there, because kubelet cannot delete a volume that holds a mount. The link can be deleted, and yet
 * every path through it fails with ELOOP, even for `mkdir -p`. It and the guarded directory swap places in one step.
 */
import { closeSync, lstatSync, mkdirSync, openSync, readlinkSync, rmdirSync, symlinkSync, unlinkSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { CoveredHelper } from '../native/covered.js';
import { nativeHelper } from '../native/helper.js';
import { liftGuards, placeGuard } from './guard.js';

const textOf = (path: string): string => `${basename(path)}/pnfs-mount has stopped`;
const spareOf = (path: string): string => join(dirname(path), `.${basename(path)}.pnfs-mount`);

export function isStopSign(path: string): boolean {
  try {
    return readlinkSync(path) === textOf(path);
  } catch {
    return false;
  }
}

/** A sidecar that was killed in the middle of a swap leaves one. */
async function removeSpare(spare: string): Promise<void> {
  await liftGuards(spare);
  const found = lstatSync(spare, { throwIfNoEntry: false });
  if (found?.isSymbolicLink()) unlinkSync(spare);
  else if (found !== undefined) rmdirSync(spare);
}

async function withSpare(path: string, work: (spare: string, parent: number) => Promise<void>): Promise<void> {
  const spare = spareOf(path);
  await removeSpare(spare);
  const parent = openSync(dirname(path), 'r');
  try {
    await work(spare, parent);
  } finally {
    closeSync(parent);
    await removeSpare(spare);
  }
}

/** Replaces a guarded directory. Fails, and changes nothing, if there are files beneath the guard. */
export const putUpStopSign = (path: string): Promise<void> =>
  withSpare(path, async (spare, parent) => {
    const helper = nativeHelper<CoveredHelper>();
    if (helper === undefined) throw new Error('the native helper is missing');
    const exchange = () => helper.exchangeCovered(parent, basename(path), basename(spare));
    symlinkSync(textOf(path), spare);
    await exchange();
    await helper.removeCovered(parent, basename(spare)).catch(async (error: unknown) => {
      await exchange();
      throw error;
    });
  });

/** Leaves a directory there, which is guarded if this process may mount. */
export const takeDownStopSign = (path: string): Promise<void> =>
  withSpare(path, async (spare, parent) => {
    mkdirSync(spare);
    if (await placeGuard(spare)) {
      await nativeHelper<CoveredHelper>()?.exchangeCovered(parent, basename(path), basename(spare));
    } else {
      unlinkSync(path);
      mkdirSync(path);
    }
  });
