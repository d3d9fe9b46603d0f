/** Brings a mount to rest for a successor that can start only once this process has ended, and may never start. */
import type { FuseConnection } from '../fuse/front-end.js';
import { ignore, sleep, within } from '../support/async.js';

/** For the writes of the last requests, when the limit is used up. */
const LAST_SAVE_MS = 500;
const RETRY_MS = 20;

export interface Suspension {
  readonly connection: FuseConnection;
  readonly limitMs: number;
  saveAll(limitMs: number): Promise<readonly string[]>;
  /** Asked once all is saved. False calls the suspension off. */
  confirm(): Promise<boolean>;
  exit(unsaved: readonly string[]): never;
}

/** Resolves only if it has been called off, or has found no moment of rest. The mount is then served as before. */
export async function suspend({ connection, limitMs, saveAll, confirm, exit }: Suspension): Promise<void> {
  const deadline = performance.now() + limitMs;
  const leftMs = (): number => Math.max(deadline - performance.now(), LAST_SAVE_MS);
  do {
    try {
      // A request under way may be waiting for room that only saving makes.
      await Promise.all([within(leftMs(), connection.pause(), () => new Error()).catch(ignore), saveAll(leftMs())]);
      const unsaved = await saveAll(leftMs());
      if (!(await confirm())) return;
      if (!connection.isNotifying()) exit(unsaved);
    } finally {
      connection.resume();
    }
    await sleep(RETRY_MS);
  } while (performance.now() < deadline);
}
