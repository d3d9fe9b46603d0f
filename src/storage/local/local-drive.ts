/** Reads and writes a disk of this host, within a time limit and right after its gate. */
import { constants, readSync, writeSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { constants as system } from 'node:os';
import { getSystemErrorName } from 'node:util';
import type { Completion, DiskHelper, Loan } from '../../native/disk.js';
import { passthroughHelper } from '../../native/passthrough.js';
import { Condition, ignore, Semaphore, within } from '../../support/async.js';
import { MAX_IO, Slab } from '../../support/slab.js';
import { type Drive, type Gate, StorageError, timedOut } from '../disk.js';
import { changeLocalKey } from './keys.js';

/** Each request in the kernel takes a thread and a buffer. */
const QUEUE_DEPTH = 32;

/** The kernel lets one writer at a time into a file. More would spin on its lock, and wait there past the gate. */
const IMAGE_WRITERS = 2;

/** A thread that could not run within this time of the gate, or within its permit, does nothing, and the gate is asked again. */
const START_WITHIN_MS = 100;

const IMAGE_SECTOR = 512;

/** How Linux reports RESERVATION CONFLICT to a transfer. */
const EBADE = 52;

export interface LocalOptions {
  readonly path: string;
  readonly kind: 'image' | 'device' | 'nvme';
  /** `claim` also keeps every other mount on this host, and every file system, off the device. */
  readonly access: 'look' | 'write' | 'claim';
  readonly ioTimeoutMs: number;
  /** The devices under a multipath device. */
  readonly paths?: readonly string[];
  /** Makes the kernel ask the device for its size again. */
  readonly rescan?: () => Promise<void>;
}

const ACCESS_FLAGS = { look: constants.O_RDONLY, write: constants.O_RDWR, claim: constants.O_RDWR | constants.O_EXCL };

const errnoOf = (error: unknown): number => (error as NodeJS.ErrnoException).errno ?? -system.errno.EIO;

/** Disks that have been given up with requests in the kernel. Each new try would leave one more thread hanging. */
const stuckPaths = new Set<string>();

function markStuck(path: string, until: Promise<void>): void {
  stuckPaths.add(path);
  until.catch(ignore).then(() => stuckPaths.delete(path));
}

/** An image file, through the host's page cache, or a block device, round it: other hosts write that too. */
export class LocalDrive implements Drive {
  readonly name: string;
  size = 0;
  sectorSize = IMAGE_SECTOR;
  losses = 0;
  readonly #slots = new Semaphore(QUEUE_DEPTH);
  readonly #imageWriters = new Semaphore(IMAGE_WRITERS);
  /** Requests that the kernel has, whether or not anyone still waits for them. */
  #running = 0;
  readonly #ended = new Condition();
  readonly #overdueWrites = new Set<Promise<unknown>>();
  readonly #flushes = new Set<Promise<void>>();
  #closed = false;
  #registered = false;
  #cacheAnswers: boolean;

  private constructor(
    private readonly file: FileHandle,
    private readonly options: LocalOptions,
    private readonly helper: DiskHelper | undefined,
  ) {
    this.name = options.path;
    this.#cacheAnswers = options.kind === 'image';
  }

  /** Fails with the system's own error if the path cannot be opened. */
  static async open(options: LocalOptions, helper: DiskHelper | undefined): Promise<LocalDrive> {
    const { path, ioTimeoutMs } = options;
    if (stuckPaths.has(path)) throw new StorageError('timeout', `${path} has still not answered an earlier request`);
    const opening = LocalDrive.#open(options, helper);
    return within(ioTimeoutMs, opening, () => {
      markStuck(
        path,
        opening.then((drive) => drive.close()),
      );
      return timedOut(path);
    });
  }

  static async #open(options: LocalOptions, helper: DiskHelper | undefined): Promise<LocalDrive> {
    const isImage = options.kind === 'image';
    if (!isImage && helper === undefined) throw new Error('block devices need the native helper, which is not built');
    const file = await open(options.path, ACCESS_FLAGS[options.access] | (isImage ? 0 : constants.O_DIRECT));
    try {
      const status = await file.stat();
      if (!(isImage ? status.isFile() : status.isBlockDevice())) throw new Error('it is not the disk that it was');
      const drive = new LocalDrive(file, options, helper);
      if (isImage) drive.size = status.size;
      else drive.#measure();
      return drive;
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  read(offset: number, into: Buffer, gate: Gate): Promise<void> {
    return this.#transfer(false, offset, into, gate, this.#deadline());
  }

  write(offset: number, data: Buffer, gate: Gate): Promise<void> {
    const deadline = this.#deadline();
    const transfer = (): Promise<void> => this.#transfer(true, offset, data, gate, deadline);
    return this.options.kind === 'image' ? this.#imageWriters.run(transfer) : transfer();
  }

  /** Linux tells only one flush of a lost write, so `losses` is right only when those beside this one have ended too. */
  flush(): Promise<void> {
    const flush: Promise<void> = this.#flush().finally(() => this.#flushes.delete(flush));
    this.#flushes.add(flush);
    return this.#inTime(flush.then(async () => void (await Promise.allSettled(this.#flushes))));
  }

  async settle(): Promise<void> {
    await Promise.allSettled(this.#overdueWrites);
  }

  async register(key: bigint): Promise<void> {
    await this.#changeKey(0n, key);
    this.#registered = true;
    // A disk that was already reserved when the kernel met it has refused to tell its size.
    if (this.size === 0) await this.#inTime(this.options.rescan?.() ?? Promise.resolve());
    this.#measure();
    if (this.size === 0) throw new StorageError('unreachable', `${this.name} has no size: rescan or resize it as root`);
  }

  async unregister(key: bigint): Promise<void> {
    this.#registered = false;
    await this.#changeKey(key, 0n);
  }

  /** The descriptor outlives any request that is stuck, or its number could come to mean another file. */
  async close(): Promise<void> {
    this.#closed = true;
    const closing = async (): Promise<void> => {
      while (this.#running > 0) await this.#ended.wait();
      await this.file.close();
    };
    if (this.#running > 0) markStuck(this.name, closing());
    else await this.#inTime(closing()).catch(ignore);
  }

  async #flush(): Promise<void> {
    const { helper, file } = this;
    const result = helper
      ? await this.#queue((done) => helper.diskFlush(file.fd, done))
      : await file.datasync().then(() => 0, errnoOf);
    if (result === 0) return;
    // A flush that was turned away has not touched the cache.
    if (result !== -EBADE) this.losses++;
    throw this.#failure('flush', result);
  }

  #measure(): void {
    if (this.helper === undefined) return;
    this.size = this.helper.diskSize(this.file.fd);
    this.sectorSize = this.helper.diskSectorSize(this.file.fd);
  }

  async #changeKey(oldKey: bigint, newKey: bigint): Promise<void> {
    const { helper, name, options } = this;
    const passthrough = passthroughHelper();
    if (!helper || !passthrough) throw new StorageError('unreachable', `${name} takes no reservation keys`);
    const { kind, paths = [], ioTimeoutMs: timeoutMs } = options;
    const disk = { name, fd: this.file.fd, isNvme: kind === 'nvme', paths, timeoutMs, passthrough, helper };
    await this.#inTime(this.#queue((done, fail) => changeLocalKey(disk, oldKey, newKey).then(() => done(0), fail)));
  }

  #deadline(): number {
    return performance.now() + this.options.ioTimeoutMs;
  }

  async #transfer(writing: boolean, offset: number, buffer: Buffer, gate: Gate, deadline: number): Promise<void> {
    const { helper } = this;
    for (let done = 0; done < buffer.length; ) {
      const piece = done === 0 && buffer.length <= MAX_IO ? buffer : buffer.subarray(done, done + MAX_IO);
      const at = offset + done;
      // A write whose time ran out in the queue would only become one more that is overdue.
      if (writing && performance.now() >= deadline) throw timedOut(this.name);
      if (helper === undefined) done += this.#moveNow(writing, at, piece, gate);
      else {
        const cached = writing ? 0 : this.#readCached(helper, at, piece, gate);
        done += cached > 0 ? cached : await this.#moveOnThread(helper, writing, at, piece, gate, deadline);
      }
    }
  }

  /** Without the helper, the only way to the kernel that has no queue is to block. */
  #moveNow(writing: boolean, offset: number, piece: Buffer, gate: Gate): number {
    this.#admit(gate);
    let result: number;
    try {
      const { fd } = this.file;
      result = writing ? writeSync(fd, piece, 0, piece.length, offset) : readSync(fd, piece, 0, piece.length, offset);
    } catch (error) {
      result = errnoOf(error);
    }
    if (result <= 0) throw this.#failure(writing ? 'write' : 'read', result);
    return result;
  }

  #readCached(helper: DiskHelper, offset: number, piece: Buffer, gate: Gate): number {
    if (!this.#cacheAnswers) return 0;
    this.#admit(gate);
    const result = helper.diskReadCached(this.file.fd, piece, offset);
    if (result === -system.errno.EOPNOTSUPP) this.#cacheAnswers = false;
    return result;
  }

  /**
   * Gives how many bytes moved, which is none if the thread was late. The thread has a buffer of its own, because a
   * request cannot be taken back from the kernel, and after a timeout the caller reuses `piece`.
   */
  async #moveOnThread(
    helper: DiskHelper,
    writing: boolean,
    offset: number,
    piece: Buffer,
    gate: Gate,
    deadline: number,
  ): Promise<number> {
    let slab: Slab | undefined;
    let loan: Loan | undefined;
    let abandoned = false;
    const work = this.#queue((done) => {
      if (abandoned) throw timedOut(this.name);
      slab = Slab.take(piece.length);
      loan = { lent: piece, own: slab.bytes.subarray(0, piece.length), state: Buffer.allocUnsafe(1).fill(0) };
      const clock = helper.diskClock();
      const startBy = clock + Math.floor(Math.min(START_WITHIN_MS, this.#admit(gate)?.remainingMs() ?? Infinity));
      helper.diskTransfer(this.file.fd, writing, loan, offset, startBy, done);
    }).finally(() => slab?.release());
    const result = await within(deadline - performance.now(), work, () => {
      abandoned = true;
      if (loan !== undefined) helper.diskRecall(loan);
      if (writing && slab !== undefined) {
        this.#overdueWrites.add(work);
        work.catch(ignore).then(() => this.#overdueWrites.delete(work));
      }
      return timedOut(this.name);
    });
    if (result === -system.errno.ECANCELED) return 0;
    if (result <= 0) throw this.#failure(writing ? 'write' : 'read', result);
    return result;
  }

  #admit(gate: Gate): ReturnType<Gate> {
    this.#requireOpen();
    return gate();
  }

  #requireOpen(): void {
    if (this.#closed) throw new StorageError('unreachable', `${this.name} has been closed`);
  }

  #queue(start: (done: Completion, fail: (error: unknown) => void) => void): Promise<number> {
    return this.#slots.run(async () => {
      this.#requireOpen();
      this.#running++;
      try {
        return await new Promise<number>(start);
      } finally {
        this.#running--;
        this.#ended.notify();
      }
    });
  }

  #inTime<T>(work: Promise<T>): Promise<T> {
    return within(this.options.ioTimeoutMs, work, () => timedOut(this.name));
  }

  #failure(what: string, result: number): StorageError {
    if (result === -EBADE) return new StorageError('fenced', `${this.name} reports a reservation conflict`);
    // The kernel has already retried whatever NVMe allows it to, and the rest counts as a fence (RFC 9561).
    const fault = this.#registered && this.options.kind === 'nvme' ? 'fenced' : 'io';
    const why = result === 0 ? 'the disk ends early' : getSystemErrorName(result);
    return new StorageError(fault, `${this.name} failed a ${what}: ${why}`);
  }
}
