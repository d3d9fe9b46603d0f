/**
 * What a sidecar in a container leaves in place of its mount point: a symbolic link that leads to itself.
 *
 * A guard cannot stay there, because kubelet cannot delete a volume that holds a mount. The link can be deleted, and yet
 * every path through it fails with ELOOP, even for `mkdir -p`. It and the guarded directory swap places in one step.
 */
import {
  closeSync,
  existsSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  readdirSync,
  readlinkSync,
  renameSync,
  rmdirSync,
  symlinkSync,
  unlinkSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { CoveredHelper } from '../native/covered.js';
import { nativeHelper } from '../native/helper.js';
import { systemCodeOf } from '../support/errors.js';
import { liftGuards, placeGuard } from './guard.js';

const textOf = (path: string): string => `${basename(path)}/pnfs-mount has stopped`;
const spareOf = (path: string): string => join(dirname(path), `.${basename(path)}.pnfs-mount`);
/** Where the directory's own files wait while the sign is up. */
const storeOf = (path: string): string => `${spareOf(path)}-files`;

function isLink(path: string, text: string): boolean {
  try {
    return readlinkSync(path) === text;
  } catch {
    return false;
  }
}

export const isStopSign = (path: string): boolean => isLink(path, textOf(path));

/** One by one, because the directory itself may have dead mounts on it that only its removal takes away. */
function storeFiles(spare: string, store: string): void {
  const names = readdirSync(spare, 'buffer');
  if (names.length === 0) return;
  const destination = existsSync(store) ? mkdtempSync(`${store}-`) : store;
  mkdirSync(destination, { recursive: true, mode: lstatSync(spare).mode });
  const within = (directory: string, name: Buffer): Buffer => Buffer.concat([Buffer.from(`${directory}/`), name]);
  for (const name of names) renameSync(within(spare, name), within(destination, name));
}

/** A sidecar that was killed in the middle of a swap leaves one too. */
async function removeSpare(path: string): Promise<void> {
  const spare = spareOf(path);
  await liftGuards(spare);
  const found = lstatSync(spare, { throwIfNoEntry: false });
  if (found?.isSymbolicLink()) unlinkSync(spare);
  else if (found !== undefined) {
    storeFiles(spare, storeOf(path));
    rmdirSync(spare);
  }
}

async function withSpare(path: string, work: (spare: string, parent: number) => Promise<void>): Promise<void> {
  await removeSpare(path);
  const parent = openSync(dirname(path), 'r');
  try {
    await work(spareOf(path), parent);
  } finally {
    closeSync(parent);
    await removeSpare(path);
  }
}

/** Replaces a directory and its mounts. If it has files of its own that may not be moved, it fails and changes nothing. */
export const putUpStopSign = (path: string, mayMoveFiles: boolean): Promise<void> =>
  withSpare(path, async (spare, parent) => {
    const helper = nativeHelper<CoveredHelper>();
    if (helper === undefined) throw new Error('the native helper is missing');
    const exchange = () => helper.exchangeCovered(parent, basename(path), basename(spare));
    symlinkSync(textOf(path), spare);
    await exchange();
    await helper.removeCovered(parent, basename(spare)).catch(async (error: unknown) => {
      if (mayMoveFiles && systemCodeOf(error) === 'ENOTEMPTY') return;
      await exchange();
      throw error;
    });
  });

/** Leaves a directory there, with the files that it had. It is guarded if this process may mount. */
export const takeDownStopSign = (path: string): Promise<void> =>
  withSpare(path, async (spare, parent) => {
    if (lstatSync(storeOf(path), { throwIfNoEntry: false })?.isDirectory()) renameSync(storeOf(path), spare);
    else mkdirSync(spare);
    if (await placeGuard(spare)) {
      await nativeHelper<CoveredHelper>()?.exchangeCovered(parent, basename(path), basename(spare));
    } else {
      unlinkSync(path);
      renameSync(spare, path);
    }
  });

/**
 * Lays a sign ready beside the directory, for a holder to put up. The next sidecar withdraws it, so that no holder ever
 * takes away a mount that is served again.
 */
export async function prepareStopSign(path: string): Promise<void> {
  await removeSpare(path);
  symlinkSync(textOf(path), spareOf(path));
}

export const isStopSignPrepared = (path: string): boolean => isLink(spareOf(path), textOf(path));

export function withdrawStopSign(path: string): void {
  if (isStopSignPrepared(path)) unlinkSync(spareOf(path));
}
