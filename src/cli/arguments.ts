/** Readers for the values of flags. */
import { ExitCode, UserError } from '../support/errors.js';

export function secondsOf(flag: string, text: string): number {
  const seconds = Number(text);
  if (seconds >= 0.1 && seconds <= 86_400) return seconds;
  throw new UserError(`${flag} ${text} is not valid.`, 'Give seconds from 0.1 to 86400.', ExitCode.usage);
}
