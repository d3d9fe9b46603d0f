/** The commands of persistent reservations (SPC-4, sections 6.15 and 6.16), for iSCSI units and local disks alike. */
import { Operation, ReserveAction, ReserveQuery } from './wire.js';

const PARAMETERS_LENGTH = 24;
const CAPABILITIES_LENGTH = 8;

/** The most that the command can ask for, which is room for 8,190 keys. */
const KEY_LIST_LENGTH = 0xfff8;

/**
 * `persists` is APTPL. It is not a property of one key: the last registration, or removal of one, decides whether the
 * unit keeps all keys and the reservation through a loss of power. So a client must repeat what it finds.
 */
export const RegisterFlag = { persists: 0x01, allTargetPorts: 0x04 } as const;

function query(action: number, length: number): { cdb: Buffer; dataIn: Buffer } {
  const cdb = Buffer.alloc(10);
  cdb.set([Operation.reserveIn, action]);
  cdb.writeUInt16BE(length, 7);
  return { cdb, dataIn: Buffer.alloc(length) };
}

export const readKeys = () => query(ReserveQuery.keys, KEY_LIST_LENGTH);

export function decodeKeys(data: Buffer): bigint[] {
  const count = Math.min(data.readUInt32BE(4), data.length - 8) >> 3;
  return Array.from({ length: count }, (_, index) => data.readBigUInt64BE(8 + 8 * index));
}

export const reportCapabilities = () => query(ReserveQuery.capabilities, CAPABILITIES_LENGTH);

/** The PTPL_A bit of the capabilities. */
export const isPersisting = (capabilities: Buffer): boolean => (capabilities.readUInt8(3) & 1) !== 0;

/** A new key replaces whatever key the connection had. A new key of zero removes `oldKey`, and no other. */
export function changeKey(oldKey: bigint, newKey: bigint, flags: number): { cdb: Buffer; dataOut: Buffer } {
  const action = newKey === 0n ? ReserveAction.register : ReserveAction.registerIgnoringKey;
  const cdb = Buffer.of(Operation.reserveOut, action, 0, 0, 0, 0, 0, 0, PARAMETERS_LENGTH, 0);
  const dataOut = Buffer.alloc(PARAMETERS_LENGTH);
  dataOut.writeBigUInt64BE(oldKey, 0);
  dataOut.writeBigUInt64BE(newKey, 8);
  dataOut[20] = flags;
  return { cdb, dataOut };
}
