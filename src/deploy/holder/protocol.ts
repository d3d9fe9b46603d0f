/**
 * What a holder is told. A holder runs outside a mount's container and keeps the mount's two descriptors open, so that
 * the container's next start can take the mount up. It is to a container what the keeper is to a daemon.
 *
 * Each message is one datagram, `VERB DEVICE IDENTITY`. A holder outlives upgrades, so none of this may change.
 *
 *   hold  Comes with the descriptors, and is repeated, because the holder may be restarted too.
 *   give  Comes with a socket, twice. One byte is sent back on it, with the descriptors if they are held.
 *   drop  The mount has ended.
 *   mind  Comes with a socket and the mount point's parent directory, and has an Ending as a fourth word. The daemon is
 *         about to go, and the holder is to end the mount if none comes back. One byte is sent back if it will.
 *         With no fourth word it only asks that. An older holder closes the socket instead.
 *
 * DEVICE is the mount's number in the mount table. What is held under another IDENTITY is dropped instead of given.
 */
import { closeSync } from 'node:fs';
import { isAbsolute } from 'node:path';
import type { DescriptorHelper } from '../../native/descriptors.js';
import type { HandoverHelper } from '../../native/handover.js';
import { nativeHelper } from '../../native/helper.js';
import type { HolderHelper } from '../../native/holder.js';
import { ExitCode, UserError } from '../../support/errors.js';
import { KiB } from '../../support/range.js';

export type Verb = 'hold' | 'give' | 'drop' | 'mind';

/** Room for the longest path, with every byte escaped. */
export const MAX_MESSAGE_BYTES = 40 * KiB;

/** How a mount that was left with the holder ends. It is sent as JSON in base64. */
export interface Ending {
  readonly mountPoint: string;
  readonly wantsStopSign: boolean;
  readonly mayMoveFiles: boolean;
}

export const encodeEnding = (ending: Ending): string => Buffer.from(JSON.stringify(ending)).toString('base64');

export function decodeEnding(word: string): Ending | undefined {
  try {
    const { mountPoint, wantsStopSign, mayMoveFiles } = JSON.parse(Buffer.from(word, 'base64').toString()) as Ending;
    if (!isAbsolute(mountPoint)) return undefined;
    return { mountPoint, wantsStopSign: wantsStopSign === true, mayMoveFiles: mayMoveFiles === true };
  } catch {
    return undefined;
  }
}

export const closeAll = (descriptors: readonly number[]): void => {
  for (const fd of descriptors) closeSync(fd);
};

export function requireHelper(): HolderHelper & HandoverHelper & DescriptorHelper {
  const helper = nativeHelper<HolderHelper & HandoverHelper & DescriptorHelper>();
  if (helper !== undefined) return helper;
  const remedy = 'Run "node native-helpers/build.js" in the package.';
  throw new UserError('a holder needs the native helper, which is missing.', remedy, ExitCode.system);
}
