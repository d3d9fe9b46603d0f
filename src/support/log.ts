import type { BaseLogger } from 'pino';

/** What the layers need of pino. Only `mount` and `cli` decide where the lines go. */
export type Logger = Pick<BaseLogger, 'error' | 'warn' | 'info' | 'debug'>;

const discard = (): void => {};

export const silentLogger: Logger = { error: discard, warn: discard, info: discard, debug: discard };
