import { constants } from 'node:os';

/** Node does not know Linux's errors about keys. */
export const ERRNO_NUMBERS = { ...constants.errno, EKEYEXPIRED: 127 };

export type Errno = keyof typeof ERRNO_NUMBERS;

/** A failure that an application meets as an errno. */
export class ErrnoError extends Error {
  constructor(
    readonly errno: Errno,
    message: string = errno,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** The exit codes of mount(8). */
export const ExitCode = { usage: 1, system: 2, internal: 4, mountFailed: 32 } as const;

/** Why an export could not be mounted, for a program that must tell the reasons apart. */
export type FailureKind = 'missing' | 'refused' | 'unavailable';

/** A failure that a person meets: printed as its cause and its remedy, with no stack trace. */
export class UserError extends Error {
  constructor(
    cause: string,
    readonly remedy: string,
    readonly exitCode: number = ExitCode.mountFailed,
    readonly kind?: FailureKind,
  ) {
    super(cause);
  }
}

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

/** The `code` of a system call's error, such as `ENOENT`. */
export function systemCodeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}
