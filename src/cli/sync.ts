/** `pnfs-mount sync` and `pnfs-mount umount`, which wait for the daemon as sync(1) and umount(8) cannot. */
import { execFile } from 'node:child_process';
import { ControlClient, NoDaemon } from '../control/client.js';
import { unmountIfIdle } from '../fuse/fusermount.js';
import { findOurMount } from '../mount/paths.js';
import { sleep } from '../support/async.js';
import { ExitCode, UserError } from '../support/errors.js';
import { secondsOf } from './arguments.js';
import { print } from './report.js';

export interface SyncFlags {
  readonly timeout?: string;
  readonly force?: boolean;
}

/** The daemon stops listening within this time of its last unmount. */
const DETACH_MS = 2000;

/**
 * syncfs(2) hands the daemon the pages that were changed through a mapping. It runs in a process that can be killed.
 * Only fuse-native needs it. Otherwise the daemon asks for them, which takes neither a server nor a Kerberos ticket.
 */
const handOverPages = (mountPoint: string, limitMs: number): Promise<boolean> =>
  new Promise((resolve) => {
    // The kernel may keep even a killed process waiting for the daemon, so it is the timer that keeps Node running.
    const timer = setTimeout(() => resolve(false), limitMs);
    execFile('sync', ['-f', '--', mountPoint], { timeout: limitMs, killSignal: 'SIGKILL' }, (error) => {
      clearTimeout(timer);
      resolve(!error);
    }).unref();
  });

async function save(
  client: ControlClient,
  { timeout, force }: SyncFlags,
): Promise<{ unsaved: string[]; isWaiting: boolean }> {
  const { options } = await client.status();
  const stopTimeout = options.find((option) => option.startsWith('stoptimeo='))?.split('=')[1];
  const limitMs = 1000 * secondsOf('--timeout', timeout ?? stopTimeout ?? '20');
  const deadline = performance.now() + limitMs;
  const hasPages = !options.includes('frontend=fuse-native') || (await handOverPages(client.mountPoint, limitMs));
  const unsaved = await client.sync(Math.max(100, deadline - performance.now()));
  if (!hasPages && unsaved.length === 0 && !force) {
    throw new UserError(
      `cannot have the kernel write out its pages of ${client.mountPoint}.`,
      'Check that "sync -f" works there.',
    );
  }
  return { unsaved, isWaiting: unsaved.length > 0 && (await client.status()).memory.unsavedBytes > 0 };
}

/** A successor that waits for the server is given the same time as the server. */
const reach = (path: string, { timeout }: SyncFlags): Promise<ControlClient> =>
  ControlClient.open(path, timeout === undefined ? undefined : 1000 * secondsOf('--timeout', timeout));

const notSaved = (unsaved: readonly string[], remedy: string): UserError =>
  new UserError(`the server does not have all that was written to: ${unsaved.join(', ')}`, remedy);

const WRITE_AGAIN = "Write these files again. The mount's log says what went wrong.";

export async function sync(directory: string, flags: SyncFlags): Promise<void> {
  const client = await reach(directory, flags);
  const { unsaved, isWaiting } = await save(client, flags).finally(() => client.close());
  if (isWaiting)
    throw notSaved(unsaved, 'The mount keeps the data, and goes on trying. Run this again, or give --timeout.');
  if (unsaved.length > 0) throw notSaved(unsaved, WRITE_AGAIN);
}

export async function umount(directory: string, flags: SyncFlags): Promise<void> {
  const { mountPoint, path } = findOurMount(directory);
  if (path !== mountPoint) throw new UserError(`${path} is not a mount point.`, `Name ${mountPoint}.`, ExitCode.usage);
  const client = await reach(mountPoint, flags).catch(async (error: unknown) => {
    if (!(error instanceof NoDaemon) || !flags.force) throw error;
    await unmountIfIdle(mountPoint, true);
    throw new UserError(
      `${mountPoint} is unmounted, but no daemon answered for it.`,
      'Check the files that were open.',
    );
  });
  try {
    const { unsaved, isWaiting } = await save(client, flags);
    if (isWaiting && !flags.force) {
      throw notSaved(
        unsaved,
        'It is still mounted, and goes on trying. --force unmounts it even if the data is then lost.',
      );
    }
    const { verdict } = await client.awaitEnd();
    await unmountIfIdle(mountPoint, flags.force);
    const isStillServing = await Promise.race([
      verdict.then(() => false),
      sleep(DETACH_MS, undefined, { ref: false }).then(() => client.isListening()),
    ]);
    if (isStillServing) print([`pnfs-mount: the daemon goes on, because its file system is still in use elsewhere.`]);
    const lost = isStillServing ? unsaved : await verdict;
    if (lost.length > 0) throw notSaved(lost, WRITE_AGAIN);
  } finally {
    client.close();
  }
}
