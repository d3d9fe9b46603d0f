import {
  DeviceType,
  Operation,
  ReserveAction,
  ReserveQuery,
  SenseCode,
  SenseKey,
  Status,
  VpdPage,
} from '../../storage/scsi/wire.js';
import type { FileStorage } from '../provider.js';
import {
  checkCondition,
  commonOperationOf,
  GOOD,
  illegal,
  inquiry,
  MAX_TRANSFER,
  type Outcome,
  type Unit,
  type UnitRequest,
  withData,
} from './unit.js';

export interface DiskUnitOptions {
  readonly storage: Pick<FileStorage, 'read' | 'write'>;
  readonly size: number;
  /** The descriptors of VPD page 0x83, as on the wire. */
  readonly identification: Buffer;
  readonly sectorSize?: number;
  /** The most that one command may move. It is enforced. */
  readonly maxSectors?: number;
}

const CONFLICT: Outcome = { status: Status.reservationConflict };

/** A disk with persistent reservations, whose holder is whoever calls these methods. */
export class DiskUnit implements Unit {
  /** Exclusive access for registrants only. */
  isReserved = false;
  /** Whether keys would outlive a loss of power. The last change of any key decides it (APTPL). */
  persists = false;
  readonly keyByPort = new Map<string, bigint>();
  readonly #attentionByPort = new Map<string, number>();
  readonly #sectorSize: number;
  readonly #maxSectors: number;

  constructor(private readonly options: DiskUnitOptions) {
    this.#sectorSize = options.sectorSize ?? 512;
    this.#maxSectors = options.maxSectors ?? MAX_TRANSFER / this.#sectorSize;
  }

  /** Fences the holders of a key. */
  preempt(key: bigint): void {
    for (const [port, own] of this.keyByPort) {
      if (own !== key) continue;
      this.keyByPort.delete(port);
      this.#attentionByPort.set(port, SenseCode.registrationsPreempted);
    }
  }

  /** Forgets the reservation and every key, as a loss of power does. */
  reset(): void {
    for (const port of this.keyByPort.keys()) this.#attentionByPort.set(port, SenseCode.reset);
    this.keyByPort.clear();
    this.isReserved = false;
  }

  operationOf(cdb: Buffer): string {
    return commonOperationOf(cdb);
  }

  execute({ nexus: { port }, cdb, dataOut }: UnitRequest): Outcome {
    if (cdb[0] === Operation.inquiry) return this.#inquiry(cdb);
    const attention = this.#attentionByPort.get(port);
    this.#attentionByPort.delete(port);
    if (attention !== undefined) return checkCondition(SenseKey.unitAttention, attention);
    if (cdb[0] === Operation.testUnitReady) return GOOD;
    if (cdb[0] === Operation.reserveIn)
      return cdb[1] === ReserveQuery.capabilities ? this.#capabilities() : this.#keys();
    if (cdb[0] === Operation.reserveOut) return this.#register(port, cdb, dataOut);
    if (this.isReserved && !this.keyByPort.has(port)) return CONFLICT;
    if (cdb[0] === Operation.serviceActionIn) return this.#capacity();
    if (cdb[0] === Operation.read || cdb[0] === Operation.write) return this.#transfer(cdb, dataOut);
    return cdb[0] === Operation.synchronizeCache ? GOOD : illegal(SenseCode.invalidOperation);
  }

  #inquiry(cdb: Buffer): Outcome {
    const limits = Buffer.alloc(60);
    limits.writeUInt32BE(this.#maxSectors, 4);
    return inquiry(cdb, DeviceType.disk, {
      [VpdPage.identification]: this.options.identification,
      [VpdPage.blockLimits]: limits,
    });
  }

  #capacity(): Outcome {
    const data = Buffer.alloc(32);
    data.writeBigUInt64BE(BigInt(this.options.size / this.#sectorSize - 1));
    data.writeUInt32BE(this.#sectorSize, 8);
    return withData(data);
  }

  #capabilities(): Outcome {
    return withData(Buffer.of(0, 8, 0x05, this.persists ? 1 : 0, 0, 0, 0, 0));
  }

  #keys(): Outcome {
    const keys = [...this.keyByPort.values()];
    const data = Buffer.alloc(8 + 8 * keys.length);
    data.writeUInt32BE(8 * keys.length, 4);
    for (const [index, key] of keys.entries()) data.writeBigUInt64BE(key, 8 + 8 * index);
    return withData(data);
  }

  #register(port: string, cdb: Buffer, parameters: Buffer): Outcome {
    const ignoresKey = cdb[1] === ReserveAction.registerIgnoringKey;
    if ((!ignoresKey && cdb[1] !== ReserveAction.register) || parameters.length !== 24)
      return illegal(SenseCode.invalidField);
    if (!ignoresKey && parameters.readBigUInt64BE(0) !== (this.keyByPort.get(port) ?? 0n)) return CONFLICT;
    const key = parameters.readBigUInt64BE(8);
    this.persists = (parameters.readUInt8(20) & 1) !== 0;
    if (key === 0n) this.keyByPort.delete(port);
    else this.keyByPort.set(port, key);
    return GOOD;
  }

  #transfer(cdb: Buffer, dataOut: Buffer): Outcome {
    const { storage, size } = this.options;
    const offset = Number(cdb.readBigUInt64BE(2)) * this.#sectorSize;
    const sectors = cdb.readUInt32BE(10);
    const length = sectors * this.#sectorSize;
    if (offset + length > size) return illegal(SenseCode.outOfRange);
    const isWrite = cdb[0] === Operation.write;
    if (sectors > this.#maxSectors || (isWrite && dataOut.length !== length)) return illegal(SenseCode.invalidField);
    if (isWrite) {
      storage.write(offset, dataOut);
      return GOOD;
    }
    const data = Buffer.allocUnsafe(length);
    storage.read(offset, data);
    return withData(data);
  }
}
