import { copyFileSync, fstatSync, ftruncateSync, writeSync } from 'node:fs';
import type pino from 'pino';
import { requireLate } from '../support/late.js';
import type { Logger } from '../support/log.js';
import { MiB } from '../support/range.js';
import { LOG_LEVELS, type LogLevel } from './options/settings.js';

/** A log file that passes this size is copied to FILE.1 and emptied. */
export const MAX_LOG_BYTES = 16 * MiB;

const SYSLOG_PRIORITY: Readonly<Record<string, number>> = { error: 3, warn: 4, info: 6, debug: 7 };

export interface LogDestination {
  readonly fd: number;
  /** Set if `fd` is a file of ours, open for appending. */
  readonly path?: string;
  /** `fd` is a stream to the journal, which takes each line's priority from a prefix. */
  readonly isJournal?: boolean;
}

/** Standard error, which systemd may have connected to the journal (systemd.exec(5), under $JOURNAL_STREAM). */
export function standardError(): LogDestination {
  const { dev, ino } = fstatSync(2);
  return { fd: 2, isJournal: process.env.JOURNAL_STREAM === `${dev}:${ino}` };
}

/** One JSON object a line, each with `fields`. pino is loaded for the first line, which mounting does not wait for. */
export function createLog(destination: LogDestination, level: LogLevel, fields: object = {}): Logger {
  let loaded: pino.Logger | undefined;
  const method = (name: LogLevel): pino.LogFn => {
    if (LOG_LEVELS.indexOf(name) > LOG_LEVELS.indexOf(level)) return () => {};
    return (...args: unknown[]) => {
      loaded ??= loadPino(destination, level, fields);
      Reflect.apply(loaded[name], loaded, args);
    };
  };
  return { error: method('error'), warn: method('warn'), info: method('info'), debug: method('debug') };
}

function loadPino(destination: LogDestination, level: LogLevel, fields: object): pino.Logger {
  const create = requireLate('pino') as typeof pino;
  return create(
    {
      level,
      base: { pid: process.pid, ...fields },
      timestamp: create.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    { write: (line) => writeLine(destination, line) },
  );
}

function writeLine({ fd, path, isJournal }: LogDestination, line: string): void {
  try {
    const level = /^\{"level":"(\w+)"/.exec(line)?.[1] ?? 'info';
    writeSync(fd, isJournal ? `<${SYSLOG_PRIORITY[level]}>${line}` : line);
    if (path !== undefined && fstatSync(fd).size > MAX_LOG_BYTES) {
      // Other mounts may be appending to the same file, so it keeps its name.
      copyFileSync(`/proc/self/fd/${fd}`, `${path}.1`);
      ftruncateSync(fd);
    }
  } catch {
    // A full disk or a reader that has gone must not take the mount with it.
  }
}
