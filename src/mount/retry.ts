import { backoffMs, sleep } from '../support/async.js';
import type { UserError } from '../support/errors.js';
import { ServerUnavailable } from './explain.js';
import { MissingMountPoint } from './mount-point.js';
import { type MountOptions, retryLimitMs } from './options/settings.js';

const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 5000;

export interface RetryHooks {
  readonly signal?: AbortSignal;
  /** Called before the first pause, and again whenever the reason changes. */
  onWaiting?(reason: UserError): void;
}

/** Repeats `attempt` for as long as `retry` and `bg` say, while it fails in a way that may pass. */
export async function retrying<T>(options: MountOptions, hooks: RetryHooks, attempt: () => Promise<T>): Promise<T> {
  const { retryInBackground } = options;
  const deadline = performance.now() + retryLimitMs(options);
  let lastReason: string | undefined;
  for (let tries = 0; ; tries++) {
    try {
      return await attempt();
    } catch (error) {
      hooks.signal?.throwIfAborted();
      // With `bg`, the mount point may lie in another mount that is still to come.
      const mayPass = error instanceof ServerUnavailable || (retryInBackground && error instanceof MissingMountPoint);
      const leftMs = deadline - performance.now();
      if (!mayPass || leftMs <= 0) throw error;
      if (error.message !== lastReason) hooks.onWaiting?.(error);
      lastReason = error.message;
      const pauseMs = Math.min(leftMs, backoffMs(tries, FIRST_PAUSE_MS, LONGEST_PAUSE_MS));
      await sleep(pauseMs, undefined, { signal: hooks.signal });
    }
  }
}
