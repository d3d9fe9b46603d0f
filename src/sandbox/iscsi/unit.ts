import { encodeSense, Operation, SenseCode, SenseKey, Status } from '../../storage/scsi/wire.js';

/** One login of an initiator. */
export interface Nexus {
  /** The initiator's name and ISID, to which a registration belongs. The same for each of its logins. */
  readonly port: string;
  /** Random, and new for each login. */
  readonly token: Buffer;
}

export interface UnitRequest {
  readonly nexus: Nexus;
  readonly cdb: Buffer;
  readonly dataOut: Buffer;
}

export interface Outcome {
  readonly status: number;
  readonly sense?: Buffer;
  /** The target cuts it to the length that the initiator expects. */
  readonly data?: Buffer;
}

/** A logical unit behind the sandbox's iSCSI target. */
export interface Unit {
  /** The name under which the command is counted and faults are injected. `read` and `write` are file data. */
  operationOf(cdb: Buffer): string;
  execute(request: UnitRequest): Outcome;
}

export const MAX_TRANSFER = 1 << 24;

export const GOOD: Outcome = { status: Status.good };

export const withData = (data: Buffer): Outcome => ({ status: Status.good, data });

export const checkCondition = (key: number, code: number, ...descriptors: Buffer[]): Outcome => ({
  status: Status.checkCondition,
  sense: encodeSense(key, code, ...descriptors),
});

export const illegal = (code: number, ...descriptors: Buffer[]): Outcome =>
  checkCondition(SenseKey.illegalRequest, code, ...descriptors);

/** Answers INQUIRY. `pages` holds the VPD pages without their headers. */
export function inquiry(cdb: Buffer, deviceType: number, pages: Readonly<Record<number, Buffer>>): Outcome {
  if (cdb[1] === 0) {
    return withData(
      Buffer.concat([Buffer.of(deviceType, 0, 6, 2, 31, 0, 0, 2), Buffer.from('PNFS    SANDBOX'.padEnd(28))]),
    );
  }
  const number = cdb.readUInt8(2);
  const page = pages[number];
  if (page === undefined) return illegal(SenseCode.invalidField);
  return withData(Buffer.concat([Buffer.of(deviceType, number, page.length >> 8, page.length & 255), page]));
}

export const commonOperationOf = (cdb: Buffer): string =>
  Object.entries(Operation).find(([, code]) => code === cdb[0])?.[0] ?? 'unknown';

const NO_DEVICE = 0x7f;

/** What answers for a LUN that does not exist. */
export const MISSING_UNIT: Unit = {
  operationOf: commonOperationOf,
  execute: ({ cdb }) => (cdb[0] === Operation.inquiry ? inquiry(cdb, NO_DEVICE, {}) : illegal(SenseCode.noSuchUnit)),
};
