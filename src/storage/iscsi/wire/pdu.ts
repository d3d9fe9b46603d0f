/** The framing of iSCSI (RFC 7143, section 11). */
import { crc32c } from './crc.js';

export const HEADER_LENGTH = 48;
export const DIGEST_LENGTH = 4;
export const NO_TAG = 0xffff_ffff;

/** The longest data segment that a side must take until it has declared its own (section 13.12). */
export const DEFAULT_SEGMENT_LENGTH = 8192;

export const Opcode = {
  nopOut: 0x00,
  command: 0x01,
  login: 0x03,
  text: 0x04,
  dataOut: 0x05,
  logout: 0x06,
  nopIn: 0x20,
  response: 0x21,
  loginResponse: 0x23,
  textResponse: 0x24,
  dataIn: 0x25,
  logoutResponse: 0x26,
  readyToTransfer: 0x31,
  asyncMessage: 0x32,
  reject: 0x3f,
} as const;

/** Joins an opcode, for a request that takes no place in the command window. */
export const IMMEDIATE = 0x40;

/** The bits of byte 1. */
export const Flag = {
  final: 0x80,
  transit: 0x80,
  continues: 0x40,
  read: 0x40,
  write: 0x20,
  simpleTask: 0x01,
  orderedTask: 0x02,
  readUnderflow: 0x08,
  overflow: 0x04,
  underflow: 0x02,
  hasStatus: 0x01,
} as const;

export const Stage = { security: 0, operational: 1, fullFeature: 3 } as const;

/** Where the header's 32-bit fields lie. Several share a place, in PDUs of different kinds. */
const FIELD_OFFSETS = {
  taskTag: 16,
  transferTag: 20,
  expectedLength: 20,
  cmdSN: 24,
  statSN: 24,
  expStatSN: 28,
  expCmdSN: 28,
  maxCmdSN: 32,
  dataSN: 36,
  bufferOffset: 40,
  readResidual: 40,
  desiredLength: 44,
  residual: 44,
} as const;

export type Field = keyof typeof FIELD_OFFSETS;
export type Fields = Partial<Record<Field, number>>;

/** Where the other fields lie. A login has its ISID where other PDUs have their LUN. */
export const At = {
  flags: 1,
  response: 2,
  status: 3,
  lun: 8,
  isid: 8,
  tsih: 14,
  cdb: 32,
  event: 36,
  loginStatus: 36,
} as const;

export interface Pdu {
  /** The basic header, and any additional ones after it. */
  readonly header: Buffer;
  readonly data: Buffer;
}

export interface Digests {
  readonly header: boolean;
  readonly data: boolean;
}

export const NO_DIGESTS: Digests = { header: false, data: false };
export const NO_DATA: Buffer = Buffer.alloc(0);

export const opcodeOf = (header: Buffer): number => header.readUInt8(0) & 0x3f;
export const hasFlag = (header: Buffer, flag: number): boolean => (header.readUInt8(At.flags) & flag) !== 0;
export const fieldOf = (header: Buffer, field: Field): number => header.readUInt32BE(FIELD_OFFSETS[field]);
export const lunOf = (header: Buffer): Buffer => header.subarray(At.lun, At.lun + 8);
export const headerLengthOf = (header: Buffer): number => HEADER_LENGTH + 4 * header.readUInt8(4);
export const dataLengthOf = (header: Buffer): number => header.readUIntBE(5, 3);
export const paddingFor = (length: number): number => -length & 3;

/** Sequence numbers wrap (RFC 1982). */
export const isBefore = (a: number, b: number): boolean => ((a - b) | 0) < 0;
export const successor = (sequenceNumber: number): number => (sequenceNumber + 1) >>> 0;

export function setFields(header: Buffer, fields: Fields): Buffer {
  for (const field in fields) header.writeUInt32BE(fields[field as Field] ?? 0, FIELD_OFFSETS[field as Field]);
  return header;
}

export function makeHeader(opcode: number, flags: number, fields: Fields, lun?: Buffer, extraLength = 0): Buffer {
  const header = Buffer.allocUnsafe(HEADER_LENGTH + extraLength).fill(0);
  header[0] = opcode;
  header[At.flags] = flags;
  header[4] = extraLength / 4;
  if (lun !== undefined) header.set(lun, At.lun);
  return setFields(header, fields);
}

const BASIC_CDB_LENGTH = 16;
const HeaderType = { extendedCdb: 1, readLength: 2 } as const;

export interface ScsiCommand {
  readonly cdb: Buffer;
  readonly dataOut?: Buffer | undefined;
  readonly dataIn?: Buffer | undefined;
  /** It starts only when every older command of the unit has ended. */
  readonly isOrdered?: boolean;
}

function additionalHeader(type: number, contents: Buffer): Buffer {
  const segment = Buffer.alloc(4 + contents.length + paddingFor(contents.length));
  segment.writeUInt16BE(contents.length + 1);
  segment[2] = type;
  segment.set(contents, 4);
  return segment;
}

/** A long CDB, and the read length of a two-way command, go in additional headers (section 11.2.2). */
export function commandHeader(lun: Buffer, { cdb, dataOut, dataIn, isOrdered }: ScsiCommand, isFinal: boolean): Buffer {
  const extras: Buffer[] = [];
  if (cdb.length > BASIC_CDB_LENGTH)
    extras.push(additionalHeader(HeaderType.extendedCdb, cdb.subarray(BASIC_CDB_LENGTH)));
  if (dataOut?.length && dataIn?.length) {
    const length = Buffer.alloc(4);
    length.writeUInt32BE(dataIn.length);
    extras.push(additionalHeader(HeaderType.readLength, length));
  }
  const extra = extras.length === 0 ? NO_DATA : Buffer.concat(extras);
  const direction = (dataIn?.length ? Flag.read : 0) | (dataOut?.length ? Flag.write : 0);
  const flags = (isFinal ? Flag.final : 0) | direction | (isOrdered ? Flag.orderedTask : Flag.simpleTask);
  const expectedLength = dataOut?.length || dataIn?.length || 0;
  const header = makeHeader(Opcode.command, flags, { expectedLength }, lun, extra.length);
  cdb.copy(header, At.cdb, 0, BASIC_CDB_LENGTH);
  header.set(extra, HEADER_LENGTH);
  return header;
}

/** The inverse of `commandHeader`. The CDB has at least 16 bytes. */
export function decodeCommand(header: Buffer): { cdb: Buffer; readLength: number; writeLength: number } {
  const expected = fieldOf(header, 'expectedLength');
  const writeLength = hasFlag(header, Flag.write) ? expected : 0;
  let readLength = hasFlag(header, Flag.read) && writeLength === 0 ? expected : 0;
  let cdb = header.subarray(At.cdb, HEADER_LENGTH);
  for (let at = HEADER_LENGTH; at < header.length; ) {
    const contents = header.subarray(at + 4, at + 3 + header.readUInt16BE(at));
    if (header[at + 2] === HeaderType.extendedCdb) cdb = Buffer.concat([cdb, contents]);
    if (header[at + 2] === HeaderType.readLength && contents.length === 4) readLength = contents.readUInt32BE();
    at += 4 + contents.length + paddingFor(contents.length);
  }
  return { cdb, readLength, writeLength };
}

/** The pieces of a PDU, for one gathered write. `data` is among them as it is. */
export function encodePdu(header: Buffer, data: Buffer, digests: Digests): Buffer[] {
  header.writeUIntBE(data.length, 5, 3);
  const pieces = [header];
  if (digests.header) pieces.push(digestOf(crc32c(header)));
  if (data.length === 0) return pieces;
  pieces.push(data);
  const padding = paddingFor(data.length) === 0 ? NO_DATA : Buffer.alloc(paddingFor(data.length));
  if (padding.length > 0) pieces.push(padding);
  if (digests.data) pieces.push(digestOf(crc32c(padding, crc32c(data))));
  return pieces;
}

function digestOf(crc: number): Buffer {
  const digest = Buffer.allocUnsafe(DIGEST_LENGTH);
  digest.writeUInt32LE(crc);
  return digest;
}

/** The keys of a login or a text exchange, in order. A key may be repeated (section 6.1). */
export type TextKeys = readonly (readonly [key: string, value: string])[];

export const encodeText = (keys: TextKeys): Buffer =>
  Buffer.from(keys.map(([key, value]) => `${key}=${value}\0`).join(''));

export function decodeText(data: Buffer): TextKeys {
  return data
    .toString()
    .split('\0')
    .filter((pair) => pair.includes('='))
    .map((pair) => [pair.slice(0, pair.indexOf('=')), pair.slice(pair.indexOf('=') + 1)]);
}

/** The eight bytes of a LUN: the peripheral form for a small number, and the flat one above that (SAM-5, 4.7). */
export function encodeLun(number: number): Buffer {
  const lun = Buffer.alloc(8);
  lun.writeUInt16BE(number < 256 ? number : 0x4000 | number);
  return lun;
}

/** The hash of each CHAP algorithm, best first. Every target has the last (section 12.1.3). */
export const CHAP_HASHES: ReadonlyMap<string, string> = new Map([
  ['7', 'sha256'],
  ['6', 'sha1'],
  ['5', 'md5'],
]);
