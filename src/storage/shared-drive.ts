import { ignore, Mutex, within } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import { type Disk, type Drive, type Gate, StorageError, timedOut } from './disk.js';

/** One registering of a key. Once it has ended, it never comes back, even if the same key is registered again. */
interface Registration {
  readonly key: bigint;
  handles: number;
  ended: boolean;
}

/** A drive with its handles. A connection to a disk carries one key, so the handles share that too. */
export class SharedDrive {
  #registration: Registration | undefined;
  readonly #keyChanges = new Mutex();

  constructor(
    private readonly drive: Drive,
    private readonly ioTimeoutMs: number,
    private readonly log: Logger,
  ) {}

  /** Calls `closed` when the handle has been. */
  async open(key: bigint | undefined, closed: () => Promise<void>): Promise<Disk> {
    const registration = key === undefined ? undefined : await this.#keyChanges.run(() => this.#join(key));
    return new Handle(this.drive, registration, async () => {
      if (registration !== undefined) await this.#keyChanges.run(() => this.#leave(registration));
      await closed();
    });
  }

  async #join(key: bigint): Promise<Registration> {
    const { drive } = this;
    let registration = this.#registration;
    if (registration?.key !== key || registration.ended) {
      if (registration !== undefined) registration.ended = true;
      // A write that the fence should stop must not land under the new key.
      await within(this.ioTimeoutMs, drive.settle(), () => timedOut(drive.name));
      this.#registration = undefined;
      try {
        await drive.register(key);
      } catch (error) {
        await drive.unregister(key).catch(ignore);
        throw error;
      }
      registration = { key, handles: 0, ended: false };
      this.#registration = registration;
    }
    registration.handles++;
    return registration;
  }

  /** Also after a fence (RFC 8154, section 2.4.10.5), when the disk is likely to refuse. */
  async #leave(registration: Registration): Promise<void> {
    if (--registration.handles > 0 || registration !== this.#registration) return;
    this.#registration = undefined;
    await this.drive.unregister(registration.key).catch((error: unknown) => {
      const level = error instanceof StorageError && error.code === 'fenced' ? 'debug' : 'warn';
      this.log[level]({ disk: this.drive.name }, `the reservation key was not removed: ${messageOf(error)}`);
    });
  }
}

class Handle implements Disk {
  readonly name: string;
  readonly size: number;
  readonly sectorSize: number;
  readonly #earlierLosses: number;
  #closing: Promise<void> | undefined;

  constructor(
    private readonly drive: Drive,
    private readonly registration: Registration | undefined,
    private readonly release: () => Promise<void>,
  ) {
    this.name = drive.name;
    this.size = drive.size;
    this.sectorSize = drive.sectorSize;
    this.#earlierLosses = drive.losses;
  }

  get unit(): Disk['unit'] {
    return this.drive.unit;
  }

  /** Where a write was lost, the disk holds what it held before, which may be another file's data. */
  async read(offset: number, into: Buffer, gate: Gate): Promise<void> {
    await this.#transfer('read', offset, into, gate);
    this.#requireNoLoss();
  }

  write(offset: number, data: Buffer, gate: Gate): Promise<void> {
    return this.#transfer('write', offset, data, gate);
  }

  /** A loss outranks any other failure: after a mere fence the writes would still be committed. */
  async flush(): Promise<void> {
    try {
      this.#requireUsable();
      await this.drive.flush().catch((error: unknown) => this.#fail(error));
    } catch (error) {
      this.#requireNoLoss(error);
      throw error;
    }
    this.#requireNoLoss();
  }

  settle(): Promise<void> {
    return this.drive.settle();
  }

  close(): Promise<void> {
    this.#closing ??= this.release();
    return this.#closing;
  }

  async #transfer(direction: 'read' | 'write', offset: number, buffer: Buffer, gate: Gate): Promise<void> {
    const { size, sectorSize } = this;
    if (!(offset >= 0 && offset + buffer.length <= size && offset % sectorSize === 0) || buffer.length % sectorSize) {
      throw new StorageError('io', `a ${direction} is not whole sectors within ${this.name}`);
    }
    try {
      this.#requireUsable();
      await this.drive[direction](offset, buffer, () => {
        this.#requireUsable();
        return gate();
      });
    } catch (error) {
      this.#fail(error);
    }
  }

  #requireNoLoss(cause?: unknown): void {
    if (this.drive.losses === this.#earlierLosses) return;
    const why = cause === undefined ? '' : `: ${messageOf(cause)}`;
    throw new StorageError('io', `${this.name} may have lost writes${why}`, { cause });
  }

  #requireUsable(): void {
    if (this.#closing !== undefined) throw new StorageError('unreachable', `${this.name} has been closed`);
    if (this.registration?.ended) throw new StorageError('fenced', `our reservation key on ${this.name} is gone`);
  }

  #fail(error: unknown): never {
    if (this.registration && error instanceof StorageError && error.code === 'fenced') this.registration.ended = true;
    throw error;
  }
}
