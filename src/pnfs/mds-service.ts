/**
 * What is known of whether the MDS serves the file data of one file system.
 *
 * RFC 5661 has it serve all I/O (section 12.2.9), but some hold no data. One kind refuses READ and WRITE, which costs
 * only a request. The other keeps a separate copy and gives no error, so that bytes sent there are lost. To tell that
 * kind, a few bytes of direct I/O are kept as samples, and read through the MDS before it first stands in for a device.
 */
import type { Nfs4Client } from '../nfs4/client.js';
import { hasStatus, Nfs4Error } from '../nfs4/errors.js';
import { isSlip } from '../nfs4/verdict.js';
import { maskOf } from '../nfs4/wire/attributes.js';
import { op } from '../nfs4/wire/compound.js';
import { ANONYMOUS_STATEID, type FileHandle } from '../nfs4/wire/types.js';
import type { Credential } from '../rpc/message.js';
import { now } from '../support/clock.js';
import type { Logger } from '../support/log.js';
import { KiB, type Range } from '../support/range.js';
import type { Transfer } from './path.js';
import type { ServiceNotes } from './service-notes.js';

/** Where `smallfile=` is not given, and the MDS can have no separate copy. */
export const SMALL_FILE_BYTES = 32 * KiB;

/**
 * Where the mount expects a file system's data: with the `mds` for want of layouts, on `disks` that hold the MDS's own
 * file system, or on `servers` of their own.
 */
export type DataHome = 'mds' | 'disks' | 'servers';

/** A status that may be an accident, such as IO, does not count against the MDS for good. */
const SLIP_REMEMBERED_MS = 60_000;

const MAX_SAMPLES = 4;
const SAMPLE_BYTES = 64;
/** How far into a transfer a byte other than zero is looked for. */
const SEARCH_BYTES = 512;

/** Bytes that a device is known to hold. They are not all zero, which is what a copy without them would give. */
export interface Sample extends Range {
  readonly fileHandle: FileHandle;
  readonly credential: Credential;
  readonly bytes: Buffer;
  /** The file's change attribute when its layout was given up. Until then, its router withdraws an outdated sample. */
  change?: bigint | undefined;
}

/** Never of the first byte, which the MDS may have been given too, so that it drops the file's privileges. */
export function sampleOf(fileHandle: FileHandle, { offset, bytes, right }: Transfer): Sample | undefined {
  const skip = bytes.subarray(0, SEARCH_BYTES).findIndex((byte, at) => at > 0 && byte !== 0);
  if (skip < 0) return undefined;
  const kept = Buffer.from(bytes.subarray(skip, skip + SAMPLE_BYTES));
  const start = offset + skip;
  return { fileHandle, credential: right.credential, start, end: start + kept.length, bytes: kept };
}

export const isOutOfSpace = (error: unknown): boolean => hasStatus(error, 'NOSPC', 'DQUOT', 'FBIG');

/** The refusal is about one user or one file, and says nothing of the server. */
export const isDenial = (error: unknown): boolean => hasStatus(error, 'ACCESS', 'PERM', 'OPENMODE', 'LOCKED', 'ROFS');

/** The MDS will not do this I/O, though a device might: it is not for want of space, nor because the file has gone. */
export const isMdsRefusal = (error: unknown): error is Nfs4Error =>
  error instanceof Nfs4Error &&
  ['read', 'write'].includes(error.operation) &&
  !isOutOfSpace(error) &&
  !hasStatus(error, 'STALE', 'DELAY', 'GRACE');

export class MdsService {
  /** A long wait for a layout has ended without one, so later files do not repeat it. */
  hasWaitedInVain = false;
  #hasWorkingDevices: boolean;
  #refusesUntil = 0;
  #copy: 'same' | 'separate' | undefined;
  /** Oldest first. */
  readonly #samples: Set<Sample>;
  #examining: Promise<void> | undefined;

  readonly #smallFileBytes: number;

  constructor(
    private readonly mds: Nfs4Client,
    private readonly log: Logger,
    readonly home: DataHome,
    smallFileBytes: number | undefined,
    readonly notes: ServiceNotes,
  ) {
    this.#hasWorkingDevices = notes.hasWorkingDevices;
    this.#samples = new Set(notes.samples);
    this.#copy = home !== 'servers' ? 'same' : notes.hasSeparateCopy ? 'separate' : undefined;
    this.#smallFileBytes = smallFileBytes ?? (home === 'servers' ? 0 : SMALL_FILE_BYTES);
  }

  /** A file no larger goes through the MDS, because a layout would cost more requests than it saves. */
  get smallFileBytes(): number {
    return this.mayServe ? this.#smallFileBytes : 0;
  }

  /** A device has done I/O for this mount, so one that is out of reach is worth waiting for. */
  get hasWorkingDevices(): boolean {
    return this.#hasWorkingDevices;
  }

  /** It has refused a READ or a WRITE, so none goes there by choice. */
  get hasRefused(): boolean {
    return now() < this.#refusesUntil;
  }

  get hasSeparateCopy(): boolean {
    return this.#copy === 'separate';
  }

  get isUnexamined(): boolean {
    return this.#copy === undefined;
  }

  /** Nothing is known against it. */
  get mayServe(): boolean {
    return !this.hasRefused && !this.hasSeparateCopy;
  }

  noteWorkingDevice(): void {
    if (!this.#hasWorkingDevices) this.notes.noteHome(false);
    this.#hasWorkingDevices = true;
  }

  noteRefusal(error: Nfs4Error): void {
    if (this.hasRefused || isDenial(error)) return;
    this.#refusesUntil = isSlip(error.code) ? now() + SLIP_REMEMBERED_MS : Infinity;
    this.log.warn({ reason: error.message }, 'the MDS refuses file data: small files will take layouts too');
  }

  keep(sample: Sample): void {
    if (!this.isUnexamined) return;
    const [oldest] = this.#samples.add(sample);
    this.notes.noteSample(sample);
    if (oldest !== undefined && this.#samples.size > MAX_SAMPLES) this.withdraw(oldest);
  }

  /** One that an earlier daemon had of a file in use, and that its new Sampler must now watch over. */
  undatedSampleOf(file: FileHandle): Sample | undefined {
    return [...this.#samples].find(({ fileHandle, change }) => change === undefined && fileHandle.equals(file));
  }

  /** The sample is good only while its file has this change attribute. */
  date(sample: Sample, change: bigint | undefined): void {
    sample.change = change;
    if (this.#samples.has(sample)) this.notes.noteSample(sample);
  }

  withdraw(sample: Sample): void {
    this.#samples.delete(sample);
    this.notes.dropSample(sample);
  }

  /** Reads the samples through the MDS, unless that has already told what it holds. Never rejects. */
  examine(): Promise<void> {
    this.#examining ??= this.#compareSamples().finally(() => {
      this.#examining = undefined;
    });
    return this.#examining;
  }

  async #compareSamples(): Promise<void> {
    if (!this.isUnexamined) return;
    const findings = await Promise.all([...this.#samples].map((sample) => this.#compare(sample)));
    if (findings.includes('same')) this.#copy = 'same';
    else if (findings.includes('separate')) {
      this.#copy = 'separate';
      this.notes.noteHome(true);
      this.log.warn({}, 'the MDS does not hold the data of files: I/O will wait for the devices instead');
    }
    if (!this.isUnexamined) for (const sample of this.#samples) this.withdraw(sample);
  }

  /** Undefined where the file may have changed, or the MDS will not say. */
  async #compare(sample: Sample): Promise<'same' | 'separate' | undefined> {
    const { fileHandle, credential, start, end, bytes } = sample;
    const read = op.read({ stateid: ANONYMOUS_STATEID, offset: start, length: bytes.length });
    try {
      const requests = [op.putFh(fileHandle), op.getAttr(maskOf('change', 'size')), read] as const;
      const [, { change, size = 0 }, { data }] = await this.mds.call(requests, { credential });
      if (data.equals(bytes)) return 'same';
      const isCurrent = this.#samples.has(sample) && size >= end && (sample.change ?? change) === change;
      return isCurrent && data.every((byte) => byte === 0) ? 'separate' : undefined;
    } catch {
      return undefined;
    }
  }
}

/**
 * Supplies an MdsService with one file's sample, and replaces it when the file's own writes outdate it.
 *
 * The write that outdates it may be the very one that finds its device gone. So the old sample stays until the next is
 * kept, for as long as one of its bytes cannot have become zero: a blank copy is then still not the file.
 */
export class Sampler {
  #sample: Sample | undefined;
  #isKept: boolean;
  #outdated: { readonly sample: Sample; neverZeroAt: number[] } | undefined;

  constructor(
    private readonly service: MdsService,
    private readonly fileHandle: FileHandle,
  ) {
    this.#sample = service.undatedSampleOf(fileHandle);
    this.#isKept = this.#sample !== undefined;
  }

  get wantsSample(): boolean {
    return this.#sample === undefined && this.service.isUnexamined;
  }

  /** Before a write is sent, by any path. */
  noteWriting({ offset, bytes }: Transfer): void {
    const sample = this.#sample;
    if (sample !== undefined && offset < sample.end && offset + bytes.length > sample.start) {
      const neverZeroAt = [...sample.bytes].flatMap((byte, index) => (byte === 0 ? [] : sample.start + index));
      if (this.#isKept) this.#outdated = { sample, neverZeroAt };
      this.#sample = undefined;
    }
    const outdated = this.#outdated;
    if (outdated === undefined) return;
    outdated.neverZeroAt = outdated.neverZeroAt.filter((at) => bytes[at - offset] !== 0);
    if (outdated.neverZeroAt.length === 0) this.#withdrawOutdated();
  }

  noteDirect(transfer: Transfer): void {
    this.service.noteWorkingDevice();
    if (!this.wantsSample || transfer.parking?.isOpen) return;
    this.#sample = sampleOf(this.fileHandle, transfer);
    this.#isKept = false;
    if (transfer.iomode === 'read') this.keep();
  }

  /** The MDS need not show a direct write until it has been committed. */
  keep(): void {
    if (this.#sample === undefined || this.#isKept) return;
    this.#withdrawOutdated();
    this.service.keep(this.#sample);
    this.#isKept = true;
  }

  /** From here on the file may change without this object's knowing. */
  letGo(change: bigint | undefined): void {
    for (const sample of [this.#sample, this.#outdated?.sample])
      if (sample !== undefined) this.service.date(sample, change);
    this.#sample = this.#outdated = undefined;
  }

  #withdrawOutdated(): void {
    if (this.#outdated !== undefined) this.service.withdraw(this.#outdated.sample);
    this.#outdated = undefined;
  }
}
