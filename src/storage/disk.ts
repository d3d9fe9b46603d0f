import type { Unit } from '../handover/aftermath.js';
import { ErrnoError } from '../support/errors.js';
import type { Gate } from '../support/permit.js';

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

/** Called right before each submission, after any wait in a queue. A wrapper must pass its permit on. */
export type { Gate };

/** An image file, a local block device or an iSCSI logical unit, open for reading and writing. */
export interface Disk {
  /** A path or a URL, for people. Holds no secret. */
  readonly name: string;
  readonly size: number;
  /** Offsets and lengths are multiples of this. Buffers may lie anywhere, though page-aligned ones are faster. */
  readonly sectorSize: number;
  /** Behind our own initiator, where a write can outlive the process that sent it. */
  readonly unit?: Unit | undefined;

  /** Once `read` or `write` has settled, even by a timeout, the buffer is the caller's again. */
  read(offset: number, into: Buffer, gate: Gate): Promise<void>;
  write(offset: number, data: Buffer, gate: Gate): Promise<void>;
  /** Makes stable every write that had finished before the call. Once one may be lost, it fails until the disk is opened anew. */
  flush(): Promise<void>;
  /** Resolves when no write that failed or timed out can still land. */
  settle(): Promise<void>;
  /** Also removes the reservation key, if one was registered. */
  close(): Promise<void>;
}

/** Bytes that a disk must hold. A negative offset counts from its end (RFC 5663, section 2.2.1). */
export interface SignaturePart {
  readonly offset: number;
  readonly contents: Buffer;
}

/** A name of a logical unit, with the numbers of VPD page 0x83 (RFC 8154, section 2.3.1). */
export interface Designator {
  readonly codeSet: number;
  readonly type: number;
  readonly value: Buffer;
}

/** Each call gives a handle of its own, to be closed once, or fails with a StorageError that says why not. */
export interface DiskSource {
  openBySignature(parts: readonly SignaturePart[]): Promise<Disk>;
  /** Registers `key`. A handle that has been fenced fails for good: only this call registers again. */
  openByDesignator(designator: Designator, key: bigint): Promise<Disk>;
}

/** A disk as one mount holds it, under all of its handles. */
export interface Drive extends Disk {
  /** How often writes that had finished may have been lost. A flush that follows proves nothing of them. */
  readonly losses: number;
  /** Replaces any key that this connection to the disk had. Until then, a reserved disk may not know its size. */
  register(key: bigint): Promise<void>;
  unregister(key: bigint): Promise<void>;
  /** Where another disk can take this one's place unseen: from now on, no data moves unless it has this signature. */
  requireSignature?(parts: readonly SignaturePart[]): void;
}

export const openGate: Gate = () => {};

export const timedOut = (name: string): StorageError => new StorageError('timeout', `${name} did not answer in time`);
