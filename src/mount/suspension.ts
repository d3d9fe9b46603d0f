/** Brings a mount to rest for a successor that can start only once this process has ended, and may never start. */
import type { FuseConnection } from '../fuse/front-end.js';
import { sleep } from '../support/async.js';

/** For the last requests, and again for their writes, when the limit is used up. */
const LAST_WAIT_MS = 500;
/** To give up loses what a silent server has not taken, so a moment of rest is sought for this long past the limit. */
const OVERTIME_MS = 3000;
const POLL_MS = 20;

export interface Suspension {
  readonly connection: FuseConnection;
  readonly limitMs: number;
  /** It must not need any request of the kernel's to be served. */
  saveAll(limitMs: number): Promise<readonly string[]>;
  /** Asked once all is saved. False calls the suspension off. */
  confirm(): Promise<boolean>;
  exit(unsaved: readonly string[]): never;
}

/**
 * Holds new requests back, and waits at most `limitMs` for the others. Gives false as soon as it sees a notification:
 * one of the others may be waiting for that, and it for a request that is held back.
 */
async function pause(connection: FuseConnection, limitMs: number): Promise<boolean> {
  const deadline = performance.now() + limitMs;
  const idle = connection.pause().then(() => true);
  for (;;) {
    const isIdle = await Promise.race([idle, sleep(POLL_MS)]);
    if (connection.isNotifying()) return false;
    if (isIdle || performance.now() >= deadline) return true;
  }
}

/** Resolves only if it has been called off, or has found no moment of rest. The mount is then served as before. */
export async function suspend({ connection, limitMs, saveAll, confirm, exit }: Suspension): Promise<void> {
  const deadline = performance.now() + limitMs;
  const leftMs = (): number => Math.max(deadline - performance.now(), LAST_WAIT_MS);
  for (; performance.now() < deadline + OVERTIME_MS; await sleep(POLL_MS)) {
    try {
      if (!(await pause(connection, leftMs()))) continue;
      const unsaved = await saveAll(leftMs());
      if (!(await confirm())) return;
      if (!connection.isNotifying()) exit(unsaved);
    } finally {
      connection.resume();
    }
  }
}
