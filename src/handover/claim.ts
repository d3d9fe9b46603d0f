/** Admits one daemon at a time to a mount's state. A keeper sees to that itself, but a holder gives it to whoever asks. */
import { nativeHelper } from '../native/helper.js';
import type { HolderHelper } from '../native/holder.js';

export function claimState(stateFd: number): void {
  if (process.env.PNFS_MOUNT_HOLDER && !nativeHelper<HolderHelper>()?.lockForProcess(stateFd)) {
    throw new Error('another daemon serves it');
  }
}
