/**
 * What a holder is told. A holder runs outside a mount's container and keeps the mount's two descriptors open, so that
 * the container's next start can take the mount up. It is to a container what the keeper is to a daemon.
 *
 * Each message is one datagram, `VERB DEVICE IDENTITY`. A holder outlives upgrades, so none of this may change.
 *
 *   hold  Comes with the descriptors, and is repeated, because the holder may be restarted too.
 *   give  Comes with a socket, twice. One byte is sent back on it, with the descriptors if they are held.
 *   drop  The mount has ended.
 *
 * DEVICE is the mount's number in the mount table. What is held under another IDENTITY is dropped instead of given.
 */
import { closeSync } from 'node:fs';
import type { DescriptorHelper } from '../../native/descriptors.js';
import type { HandoverHelper } from '../../native/handover.js';
import { nativeHelper } from '../../native/helper.js';
import type { HolderHelper } from '../../native/holder.js';
import { ExitCode, UserError } from '../../support/errors.js';

export type Verb = 'hold' | 'give' | 'drop';

export const MAX_MESSAGE_BYTES = 256;

export const closeAll = (descriptors: readonly number[]): void => {
  for (const fd of descriptors) closeSync(fd);
};

export function requireHelper(): HolderHelper & HandoverHelper & DescriptorHelper {
  const helper = nativeHelper<HolderHelper & HandoverHelper & DescriptorHelper>();
  if (helper !== undefined) return helper;
  const remedy = 'Run "node native-helpers/build.js" in the package.';
  throw new UserError('a holder needs the native helper, which is missing.', remedy, ExitCode.system);
}
