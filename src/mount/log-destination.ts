/** Where a mount that has no terminal writes its log. */
import { once } from 'node:events';
import { constants, mkdirSync, openSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { ExitCode, messageOf, systemCodeOf, UserError } from '../support/errors.js';
import { type LogDestination, standardError } from './log.js';
import { canonicalPath, isWithin } from './paths.js';
import { ownRuntimeDirectory } from './runtime-directory.js';

const JOURNAL_SOCKET = '/run/systemd/journal/stdout';

/** The identifier, no unit, priority "info", lines carry their own priority, and no forwarding of three kinds. */
const JOURNAL_GREETING = 'pnfs-mount\n\n6\n1\n0\n0\n0\n';

/** A stream to the journal, if this host runs one. */
export async function connectToJournal(path: string = JOURNAL_SOCKET): Promise<Socket | undefined> {
  const socket = connect(path);
  try {
    await once(socket, 'connect');
    await new Promise((written) => socket.write(JOURNAL_GREETING, written));
    return socket;
  } catch {
    return undefined;
  }
}

/** The file named by `logfile=`. */
export function openLogFile(path: string, mountPoint: string): LogDestination {
  try {
    return openOutside(path, mountPoint);
  } catch (error) {
    const cause = `cannot log to ${path}: ${systemCodeOf(error) ?? messageOf(error)}.`;
    throw new UserError(cause, 'Give logfile= a file that you can write, outside the mount.', ExitCode.mountFailed);
  }
}

/** For a mount in the foreground. A successor goes without its file sooner than let the mount die. */
export function foregroundLog(path: string | undefined, mountPoint: string, isSuccessor: boolean): LogDestination {
  try {
    return path === undefined ? standardError() : openLogFile(path, mountPoint);
  } catch (error) {
    if (!isSuccessor) throw error;
    return standardError();
  }
}

/** The first of the usual places that can be written. */
export function openDefaultLogFile(mountPoint: string): LogDestination {
  const stateHome = (): string => process.env.XDG_STATE_HOME || join(homedir(), '.local/state');
  const places = process.geteuid?.() === 0 ? [() => '/var/log'] : [stateHome];
  for (const place of [...places, ownRuntimeDirectory]) {
    try {
      const directory = place();
      if (isWithin(directory, mountPoint)) continue;
      mkdirSync(directory, { recursive: true, mode: 0o700 });
      return openOutside(join(directory, 'pnfs-mount.log'), mountPoint);
    } catch {
      // The next place may do.
    }
  }
  throw new UserError('there is no journal, and no place for a log file.', 'Give logfile=PATH, or use --foreground.');
}

/** The daemon would wait for itself if it ever opened a path in its own mount. */
function openOutside(path: string, mountPoint: string): LogDestination {
  if (isWithin(canonicalPath(dirname(path)), mountPoint)) throw new Error('it is under the mount point');
  const { O_WRONLY, O_APPEND, O_CREAT, O_NONBLOCK } = constants;
  return { fd: openSync(path, O_WRONLY | O_APPEND | O_CREAT | O_NONBLOCK, 0o600), path };
}
