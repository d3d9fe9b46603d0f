/**
 * Keeps SIGCHLD away from libfuse's threads, which libfuse cancels when the file system ends. One that is cancelled in
 * libuv's signal handler loses the signal, so Node never sees the child end, or keeps the handler's lock, so the next
 * signal hangs the process. libfuse blocks the signals that stop a daemon, but not this one.
 */
import { open } from 'node:fs/promises';
import type { ChildrenHelper } from '../../native/children.js';
import { nativeHelper } from '../../native/helper.js';

/** Opens without a request to the file system. Node has no name for it. */
const O_PATH = 0o10000000;

let starting = 0;

/** A thread inherits the mask of the one that starts it. */
export async function startWithoutChildSignal(startThreads: () => Promise<void>): Promise<void> {
  const helper = nativeHelper<ChildrenHelper>();
  starting++;
  helper?.blockChildSignal(true);
  try {
    await startThreads();
  } finally {
    if (--starting === 0) helper?.blockChildSignal(false);
  }
}

/**
 * Without the helper nothing can be blocked, and it is a child that unmounts. A reference to the file system puts off
 * its end until that child has gone.
 */
export async function keepAliveDuring(mountPoint: string, detach: () => Promise<void>): Promise<void> {
  const reference = await open(mountPoint, O_PATH).catch(() => undefined);
  try {
    await detach();
  } finally {
    await reference?.close();
  }
}
