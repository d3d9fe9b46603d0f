import { ExitCode, type FailureKind, UserError } from '../support/errors.js';

/** What a person is told of a failure. Plain data, so that a daemon can send it to the command that started it. */
export interface Failure {
  readonly cause: string;
  readonly remedy: string;
  readonly exitCode: number;
  readonly kind?: FailureKind;
}

export function failureOf(error: unknown): Failure {
  if (error instanceof UserError) {
    const { message, remedy, exitCode, kind } = error;
    return { cause: message, remedy, exitCode, kind };
  }
  const cause = `internal error: ${error instanceof Error ? error.stack : error}`;
  return { cause, remedy: 'This is a bug in pnfs-mount. Please report it.', exitCode: ExitCode.internal };
}

/** Servers choose some of the text that is shown, so none of it may steer the terminal. */
export const printable = (text: string): string => text.replace(/(?!\n)\p{Cc}/gu, '?');

export function complain(cause: string, remedy: string): void {
  process.stderr.write(printable(`pnfs-mount: ${cause}\n${remedy}\n`));
}

export function print(lines: readonly string[]): void {
  process.stdout.write(printable(`${lines.join('\n')}\n`));
}

export function printJson(value: unknown): void {
  process.stdout.write(`${JSON.stringify(value, undefined, 2)}\n`);
}
