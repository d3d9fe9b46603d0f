/** Starts the daemon of a mount. Mounting waits for this file to load, so it imports nothing that only the daemon needs. */

import { type ChildProcess, spawn } from 'node:child_process';
import { closeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { fileURLToPath } from 'node:url';
import { isDescriptorPath } from '../fuse/front-end.js';
import { canBeKept, KEEPER } from '../handover/keeper.js';
import type { LogDestination } from '../mount/log.js';
import { connectToJournal, openDefaultLogFile, openLogFile } from '../mount/log-destination.js';
import type { MountRequest } from '../mount/mount.js';
import { mountHolding } from '../mount/paths.js';
import { ExitCode, UserError } from '../support/errors.js';
import type { Failure } from './report.js';

export interface DaemonOrder {
  readonly request: MountRequest;
  readonly logDestination: LogDestination;
  /** The daemon is still in its caller's session, and must leave it once it has mounted. */
  readonly sharesSession: boolean;
}

export type DaemonReport =
  | { readonly kind: 'mounted'; readonly pid: number }
  | { readonly kind: 'backgrounded'; readonly pid: number; readonly text: string }
  | { readonly kind: 'notice' | 'waiting'; readonly text: string }
  | { readonly kind: 'failed'; readonly failure: Failure };

export interface Daemon {
  readonly pid: number;
  /** False if, under `bg`, it is still waiting for the server. */
  readonly isMounted: boolean;
  /** The path of its log, or "the journal". */
  readonly log: string;
}

const DAEMON = fileURLToPath(new URL('daemon.js', import.meta.url));

/** Where the daemon finds a descriptor of /dev/fuse: after the standard three and the channel. */
const PASSED_DESCRIPTOR = 4;

/**
 * Resolves once the mount answers. If it fails, the daemon has ended. `tell` is given what a person should know meanwhile.
 * With `held`, the two descriptors of a mount on a directory, the daemon takes that mount up instead.
 */
export async function mountInBackground(
  request: MountRequest,
  tell: (text: string) => void,
  held?: readonly number[],
): Promise<Daemon> {
  const { source, mountPoint } = request;
  const descriptor = await descriptorOf(mountPoint);
  const { output, destination } = await openLog(request);
  // autofs holds up everyone but its own process group until the mount is there, so the mount must be made from it.
  const sharesSession = mountHolding(mountPoint)?.type === 'autofs';
  // Node reads these certificates at every start, which can take longer than the mount, and TLS here does not use them.
  const { NODE_EXTRA_CA_CERTS: _, ...env } = process.env;
  if (held !== undefined) env.PNFS_MOUNT_INHERITED = held.map((_, index) => PASSED_DESCRIPTOR + index).join();

  // The arguments are for ps(1), and for src/deploy/daemons.ts, which finds daemons by them.
  const daemon = [process.execPath, 'pnfs-mount', DAEMON, source.text, mountPoint];
  const [program = '', argv0, ...args] = canBeKept(request.options)
    ? [KEEPER, 'pnfs-keeper', 'background', ...daemon]
    : daemon;
  const child = spawn(program, args, {
    argv0,
    cwd: '/',
    env,
    detached: !sharesSession,
    stdio: ['ignore', 'ignore', output, 'ipc', ...(held ?? (descriptor === undefined ? [] : [descriptor]))],
    serialization: 'advanced',
  });
  if (typeof output === 'number') closeSync(output);
  else output.destroy();

  const passed = descriptor === undefined ? request : { ...request, mountPoint: `/dev/fd/${PASSED_DESCRIPTOR}` };
  const log = destination.path ?? 'the journal';
  const outcome = awaitOutcome(child, log, tell);
  child.send({ request: passed, logDestination: destination, sharesSession } satisfies DaemonOrder, () => {});
  const { pid, isMounted } = await outcome;
  if (child.connected) child.disconnect();
  child.unref();
  return { pid, isMounted, log };
}

async function descriptorOf(mountPoint: string): Promise<number | undefined> {
  return isDescriptorPath(mountPoint)
    ? (await import('../fuse/mounting.js')).inheritedDescriptor(mountPoint)
    : undefined;
}

/** The log becomes the daemon's standard error, so that even a crash of Node is recorded. */
async function openLog({ mountPoint, options }: MountRequest): Promise<{
  output: Socket | number;
  destination: LogDestination;
}> {
  const journal = options.logFile === undefined ? await connectToJournal() : undefined;
  if (journal !== undefined) return { output: journal, destination: { fd: 2, isJournal: true } };
  const { fd, path } =
    options.logFile === undefined ? openDefaultLogFile(mountPoint) : openLogFile(options.logFile, mountPoint);
  return { output: fd, destination: { fd: 2, path } };
}

function awaitOutcome(child: ChildProcess, log: string, tell: (text: string) => void): Promise<Omit<Daemon, 'log'>> {
  return new Promise((resolve, reject) => {
    let failure: Failure | undefined;
    child.on('message', (report: DaemonReport) => {
      if (report.kind === 'mounted') resolve({ pid: report.pid, isMounted: true });
      else if (report.kind === 'failed') failure = report.failure;
      else if (report.kind === 'notice') tell(report.text);
      else if (report.kind === 'waiting') tell(`${report.text} Trying again; retry=0 gives up at once.`);
      else if (report.kind === 'backgrounded') {
        tell(`${report.text} Trying again in the background; the outcome will be in ${log}.`);
        resolve({ pid: report.pid, isMounted: false });
      }
    });
    child.on('error', ({ message }) =>
      reject(new UserError(`cannot start the daemon: ${message}.`, 'Check the limits on processes.', ExitCode.system)),
    );
    child.on('close', (code, signal) => {
      const cause = `the daemon ended with ${signal ?? `status ${code}`} before it had mounted.`;
      const told = failure ?? { cause, remedy: `The reason may be in ${log}.`, exitCode: ExitCode.mountFailed };
      reject(new UserError(told.cause, told.remedy, told.exitCode, failure?.kind));
    });
  });
}
