import type { Unit } from '../../handover/aftermath.js';
import { allEnded } from '../../support/async.js';
import { MiB } from '../../support/range.js';
import { identityOf } from '../candidate.js';
import { type Designator, type Drive, type Gate, openGate, type SignaturePart, StorageError } from '../disk.js';
import type { Session } from '../iscsi/session.js';
import type { ScsiReply } from '../iscsi/task.js';
import { hasSignature } from '../signature.js';
import { decodeIdentification } from './designators.js';
import { isGood, isRefusedAs, LogicalUnit } from './logical-unit.js';
import { changeKey, decodeKeys, isPersisting, RegisterFlag, readKeys, reportCapabilities } from './reservations.js';
import { decodeSense, Operation, READ_CAPACITY, SenseCode, SenseKey, Status, VpdPage } from './wire.js';

const MAX_TRANSFER = MiB;
const SECTOR_SIZES = [512, 1024, 2048, 4096];

export async function designatorsOf(unit: LogicalUnit): Promise<Designator[]> {
  const page = await unit.inquire(VpdPage.identification);
  return page === undefined ? [] : decodeIdentification(page);
}

const isIllegal = ({ status, sense }: ScsiReply): boolean =>
  status === Status.checkCondition && decodeSense(sense).key === SenseKey.illegalRequest;

/** A disk behind our own initiator (SBC-3). */
export class LunDrive implements Drive {
  size = 0;
  sectorSize = 512;
  losses = 0;
  readonly #unit: LogicalUnit;
  #maxTransfer = MAX_TRANSFER;
  #key: bigint | undefined;
  #signature: readonly SignaturePart[] = [];
  /** How many writes have finished, and how many of them a flush has made stable. */
  #written = 0;
  #flushed = 0;
  #upsets = 0;

  /** `designators` are those by which the unit was chosen. */
  constructor(
    readonly name: string,
    session: Session,
    lun: Buffer,
    private readonly designators: readonly Designator[],
  ) {
    this.#unit = new LogicalUnit(name, session, lun, () => this.#verify().finally(() => this.#noteUpsets()));
  }

  get unit(): Unit {
    return this.#unit.address;
  }

  /** A reserved unit tells its size only to those who have registered. */
  async measure(): Promise<void> {
    const cdb = Buffer.alloc(16);
    const dataIn = Buffer.alloc(32);
    cdb.set([Operation.serviceActionIn, READ_CAPACITY]);
    cdb.writeUInt32BE(dataIn.length, 10);
    this.#unit.requireGood(await this.#unit.manage({ cdb, dataIn }), 'READ CAPACITY');
    const sectorSize = dataIn.readUInt32BE(8);
    const size = (Number(dataIn.readBigUInt64BE()) + 1) * sectorSize;
    if (!SECTOR_SIZES.includes(sectorSize) || !Number.isSafeInteger(size)) {
      throw new StorageError('unreachable', `${this.name} has a size, or sectors of a size, that cannot be used`);
    }
    const limits = await this.#unit.inquire(VpdPage.blockLimits);
    const maxSectors = limits !== undefined && limits.length >= 12 ? limits.readUInt32BE(8) : 0;
    this.#maxTransfer = Math.min(MAX_TRANSFER, (maxSectors || Infinity) * sectorSize);
    this.size = size;
    this.sectorSize = sectorSize;
  }

  read(offset: number, into: Buffer, gate: Gate): Promise<void> {
    return this.#split(Operation.read, offset, into, gate);
  }

  write(offset: number, data: Buffer, gate: Gate): Promise<void> {
    return this.#split(Operation.write, offset, data, gate);
  }

  async flush(): Promise<void> {
    const written = this.#written;
    const cdb = Buffer.alloc(10);
    cdb[0] = Operation.synchronizeCache;
    const reply = await this.#unit.execute(() => ({ cdb }), openGate);
    // A unit that does not know the command has no cache to flush.
    if (!isRefusedAs(reply, SenseCode.invalidOperation)) this.#requireGood(reply, 'a flush', true);
    this.#flushed = Math.max(this.#flushed, written);
  }

  settle(): Promise<void> {
    return this.#unit.session.settle();
  }

  /** Every target port is asked for, if the target can do that (RFC 8154, section 2.4.10.3). */
  async register(key: bigint): Promise<void> {
    await this.#changeKey(0n, key);
    this.#key = key;
    await this.measure();
  }

  async unregister(key: bigint): Promise<void> {
    this.#key = undefined;
    await this.#changeKey(key, 0n);
  }

  requireSignature(parts: readonly SignaturePart[]): void {
    this.#signature = parts;
  }

  /** The session stays, for the next search. */
  close(): Promise<void> {
    return Promise.resolve();
  }

  async #changeKey(oldKey: bigint, newKey: bigint): Promise<void> {
    const choices = (await this.#persistenceChoices()).flatMap((flag) => [flag | RegisterFlag.allTargetPorts, flag]);
    for (const flags of choices) {
      const reply = await this.#unit.manage(changeKey(oldKey, newKey, flags));
      if (isIllegal(reply) && flags !== choices.at(-1)) continue;
      return this.#unit.requireGood(reply, 'a change of the reservation key');
    }
  }

  /** Where the unit will not tell whether its keys persist, they are made to if they can, as Linux does. */
  async #persistenceChoices(): Promise<number[]> {
    const query = reportCapabilities();
    const reply = await this.#unit.manage(query);
    if (!isGood(reply) || reply.received < query.dataIn.length) return [RegisterFlag.persists, 0];
    return [isPersisting(query.dataIn) ? RegisterFlag.persists : 0];
  }

  /**
   * Logging in again must not be a way round a fence, and a target that has restarted has forgotten the reservation
   * with the keys, and so would let anyone write. So the key is looked for, and never registered again from here.
   */
  async #verify(): Promise<void> {
    if (!(await this.#isSameDisk())) throw new StorageError('unreachable', `${this.name} has become another disk`);
    const key = this.#key;
    if (key !== undefined && !(await this.#registeredKeys()).includes(key)) {
      throw new StorageError('fenced', `our reservation key on ${this.name} is gone`);
    }
  }

  /** tgt makes designators up from the numbers of the target and the LUN, so they stay when another disk takes that place. */
  async #isSameDisk(): Promise<boolean> {
    if (identityOf(await designatorsOf(this.#unit)) !== identityOf(this.designators)) return false;
    const { size, sectorSize } = this;
    const read = async (offset: number, into: Buffer): Promise<void> => {
      for (let at = 0; at < into.length; at += this.#maxTransfer) {
        const dataIn = into.subarray(at, at + this.#maxTransfer);
        const cdb = this.#transferCdb(Operation.read, offset + at, dataIn.length);
        this.#requireWholeRead(await this.#unit.manage({ cdb, dataIn }), dataIn);
      }
    };
    return hasSignature({ size, sectorSize, read }, this.#signature);
  }

  /** Our key says nothing of the target's cache: it outlives a loss of power if any registrant has asked for that. */
  #noteUpsets(): void {
    const { upsets } = this.#unit.session;
    if (upsets !== this.#upsets && this.#flushed < this.#written) {
      this.#flushed = this.#written;
      this.losses++;
    }
    this.#upsets = upsets;
  }

  async #registeredKeys(): Promise<bigint[]> {
    const query = readKeys();
    this.#unit.requireGood(await this.#unit.manage(query), 'READ KEYS');
    return decodeKeys(query.dataIn);
  }

  async #split(operation: number, offset: number, buffer: Buffer, gate: Gate): Promise<void> {
    const deadline = this.#unit.deadline();
    const pieces: Promise<void>[] = [];
    for (let at = 0; at < buffer.length; at += this.#maxTransfer) {
      pieces.push(this.#transfer(operation, offset + at, buffer.subarray(at, at + this.#maxTransfer), gate, deadline));
    }
    await allEnded(pieces);
  }

  #transferCdb(operation: number, offset: number, length: number): Buffer {
    const cdb = Buffer.allocUnsafe(16).fill(0);
    cdb[0] = operation;
    cdb.writeUIntBE(offset / this.sectorSize, 4, 6);
    cdb.writeUInt32BE(length / this.sectorSize, 10);
    return cdb;
  }

  async #transfer(operation: number, offset: number, piece: Buffer, gate: Gate, deadline: number): Promise<void> {
    const cdb = this.#transferCdb(operation, offset, piece.length);
    const isWrite = operation === Operation.write;
    const reply = await this.#unit.execute(
      () => (isWrite ? { cdb, dataOut: piece } : { cdb, dataIn: piece }),
      gate,
      deadline,
    );
    if (!isWrite) return this.#requireWholeRead(reply, piece);
    this.#requireGood(reply, 'a write', false);
    this.#written++;
  }

  #requireWholeRead(reply: ScsiReply, into: Buffer): void {
    this.#requireGood(reply, 'a read', false);
    if (reply.received < into.length) throw new StorageError('io', `${this.name} sent only a part of a read`);
  }

  #requireGood(reply: ScsiReply, what: string, isFlush: boolean): void {
    if (reply.status === Status.checkCondition && (isFlush || decodeSense(reply.sense).isDeferred)) this.losses++;
    this.#unit.requireGood(reply, what);
  }
}
