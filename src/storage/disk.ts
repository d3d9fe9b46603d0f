import { ErrnoError } from '../support/errors.js';

/**
 * - `fenced`: a reservation conflict, or our registration is gone.
 * - `timeout`: no answer in time. The command may still be carried out: see `Disk.settle`.
 * - `unreachable`: the device cannot be opened or logged in to.
 * - `io`: the device refused or failed the command.
 */
export type StorageFault = 'fenced' | 'timeout' | 'unreachable' | 'io';

export class StorageError extends ErrnoError {
  constructor(
    readonly code: StorageFault,
    message: string,
    options?: ErrorOptions,
  ) {
    super('EIO', message, options);
  }
}

/** Throws if the I/O may no longer be issued. Called right before each submission, after any wait in a queue. */
export type Gate = () => void;

/** An image file, a local block device or an iSCSI logical unit, open for reading and writing. */
export interface Disk {
  /** A path or a URL, for people. Holds no secret. */
  readonly name: string;
  readonly size: number;
  /** Offsets and lengths are multiples of this. Buffers may lie anywhere, though page-aligned ones are faster. */
  readonly sectorSize: number;

  /** Once `read` or `write` has settled, even by a timeout, the buffer is the caller's again. */
  read(offset: number, into: Buffer, gate: Gate): Promise<void>;
  write(offset: number, data: Buffer, gate: Gate): Promise<void>;
  /** Makes stable every write that had finished before the call. */
  flush(): Promise<void>;
  /** Resolves when no write that failed or timed out can still land. */
  settle(): Promise<void>;
  /** Also removes the reservation key, if one was registered. */
  close(): Promise<void>;
}
