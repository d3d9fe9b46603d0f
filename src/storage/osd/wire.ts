/** The command block, attribute lists and capability of T10 OSD-2, as the open-osd initiator and target have them. */
import { roundUp } from '../../support/range.js';

export const CDB_LENGTH = 236;
export const VARIABLE_LENGTH_CDB = 0x7f;
export const Action = { read: 0x8885, write: 0x8886, flush: 0x8888, getAttributes: 0x888e } as const;

/** Where the fields of a command block lie. Sense data points at a faulty one by the same number. */
export const CdbAt = {
  action: 8,
  attributeMode: 11,
  partition: 16,
  object: 24,
  length: 32,
  offset: 40,
  requestLength: 52,
  requestOffset: 56,
  replyRoom: 60,
  replyOffset: 64,
  setOffset: 72,
  capability: 80,
  permissions: 129,
  checkValue: 184,
  nonce: 216,
} as const;

export const CHECK_VALUE_LENGTH = 32;
export const NONCE_LENGTH = 12;
export const CAPABILITY_LENGTH = 104;
export const OSD1_CAPABILITY_LENGTH = 80;

export const CapabilityAt = {
  format: 0,
  method: 2,
  expiry: 4,
  discriminator: 30,
  objectType: 48,
  permissions: 49,
  descriptorType: 55,
  policyTag: 60,
  partition: 72,
  object: 80,
  rangeLength: 88,
  rangeStart: 96,
} as const;

/** By their numbers in a capability. */
export const SECURITY_METHODS = ['nosec', 'capkey', 'cmdrsp', 'alldata'] as const;
export type SecurityMethod = (typeof SECURITY_METHODS)[number];

export const Permission = { read: 0x80, write: 0x40, getAttributes: 0x20 } as const;

/** The VPD page whose bytes from 4 on are what CAPKEY signs. */
export const SECURITY_TOKEN_PAGE = 0xb1;

export const OsdSense = {
  readPastEnd: 0x3b17,
  quota: 0x5507,
  auditValueFrozen: 0x2404,
  nonceNotUnique: 0x2406,
  nonceOutOfRange: 0x2407,
  badDataCheckValue: 0x260f,
} as const;

export const Descriptor = { commandSpecific: 0x01, fieldPointer: 0x02 } as const;

/** The classes of `pnfs_osd_errno4`. */
export type OsdFault = 'eio' | 'notFound' | 'noSpace' | 'badCredential' | 'noAccess' | 'unreachable' | 'resource';

export interface ObjectId {
  readonly partition: bigint;
  readonly id: bigint;
}

export const ROOT_OBJECT: ObjectId = { partition: 0n, id: 0n };

export interface AttributeId {
  readonly page: number;
  readonly number: number;
}

export interface Attribute extends AttributeId {
  readonly maxLength: number;
}

export const Attributes = {
  usedSpace: { page: 1, number: 0x81, maxLength: 8 },
  logicalLength: { page: 1, number: 0x82, maxLength: 8 },
  systemId: { page: 0x9000_0001, number: 0x03, maxLength: 20 },
  osdName: { page: 0x9000_0001, number: 0x09, maxLength: 1024 },
} as const satisfies Record<string, Attribute>;

const LIST_MODE = 0x30;
const UNUSED_OFFSET = 0xffff_ffff;
const LIST_HEADER_LENGTH = 8;
const VALUE_HEADER_LENGTH = 16;
const ListType = { request: 1, values: 9 } as const;

export interface Request {
  readonly action: number;
  readonly object: ObjectId;
  readonly offset?: number;
  readonly length?: number;
  /** Both lists start their transfers. */
  readonly lists?: { readonly requestLength: number; readonly replyRoom: number };
}

/** With no capability and no signature yet. A FLUSH so made has scope 0, the only one that targets agree on. */
export function encodeCdb({ action, object, offset = 0, length = 0, lists }: Request): Buffer {
  const cdb = Buffer.allocUnsafe(CDB_LENGTH).fill(0);
  cdb[0] = VARIABLE_LENGTH_CDB;
  cdb[7] = CDB_LENGTH - 8;
  cdb.writeUInt16BE(action, CdbAt.action);
  cdb[CdbAt.attributeMode] = LIST_MODE;
  cdb.writeBigUInt64BE(object.partition, CdbAt.partition);
  cdb.writeBigUInt64BE(object.id, CdbAt.object);
  cdb.writeBigUInt64BE(BigInt(length), CdbAt.length);
  cdb.writeBigUInt64BE(BigInt(offset), CdbAt.offset);
  cdb.writeUInt32BE(lists?.requestLength ?? 0, CdbAt.requestLength);
  cdb.writeUInt32BE(lists ? 0 : UNUSED_OFFSET, CdbAt.requestOffset);
  cdb.writeUInt32BE(lists?.replyRoom ?? 0, CdbAt.replyRoom);
  cdb.writeUInt32BE(lists ? 0 : UNUSED_OFFSET, CdbAt.replyOffset);
  cdb.writeUInt32BE(UNUSED_OFFSET, CdbAt.setOffset);
  return cdb;
}

const entryLength = (valueLength: number): number => VALUE_HEADER_LENGTH + roundUp(valueLength, 8);

export const roomFor = (attributes: readonly Attribute[]): number =>
  attributes.reduce((sum, { maxLength }) => sum + entryLength(maxLength), LIST_HEADER_LENGTH);

function writeId(list: Buffer, at: number, { page, number }: AttributeId): void {
  list.writeUInt32BE(page, at);
  list.writeUInt32BE(number, at + 4);
}

const readId = (list: Buffer, at: number): AttributeId => ({
  page: list.readUInt32BE(at),
  number: list.readUInt32BE(at + 4),
});

export const isSameAttribute = (a: AttributeId, b: AttributeId): boolean => a.page === b.page && a.number === b.number;

export function encodeRequestList(attributes: readonly AttributeId[]): Buffer {
  const list = Buffer.alloc(LIST_HEADER_LENGTH + 8 * attributes.length);
  list[0] = ListType.request;
  for (const [index, attribute] of attributes.entries()) writeId(list, LIST_HEADER_LENGTH + 8 * index, attribute);
  return list;
}

export function decodeRequestList(list: Buffer): AttributeId[] {
  const length = Math.max(0, list.length - LIST_HEADER_LENGTH) >> 3;
  return Array.from({ length }, (_, index) => readId(list, LIST_HEADER_LENGTH + 8 * index));
}

export interface AttributeValue extends AttributeId {
  readonly value: Buffer;
}

export function encodeValueList(values: readonly AttributeValue[]): Buffer {
  const entries = values.map((attribute) => {
    const entry = Buffer.alloc(entryLength(attribute.value.length));
    writeId(entry, 0, attribute);
    entry.writeUInt16BE(attribute.value.length, VALUE_HEADER_LENGTH - 2);
    entry.set(attribute.value, VALUE_HEADER_LENGTH);
    return entry;
  });
  const list = Buffer.concat([Buffer.alloc(LIST_HEADER_LENGTH), ...entries]);
  list[0] = ListType.values;
  list.writeUInt32BE(list.length - LIST_HEADER_LENGTH, 4);
  return list;
}

/** The entries that are whole. Undefined if it is no list of values. */
export function decodeValueList(list: Buffer): AttributeValue[] | undefined {
  if (list.length < LIST_HEADER_LENGTH || (list.readUInt8(0) & 0xf) !== ListType.values) return undefined;
  const end = Math.min(list.length, LIST_HEADER_LENGTH + list.readUInt32BE(4));
  const values: AttributeValue[] = [];
  for (let at = LIST_HEADER_LENGTH; at + VALUE_HEADER_LENGTH <= end; ) {
    const start = at + VALUE_HEADER_LENGTH;
    const length = list.readUInt16BE(start - 2);
    if (start + length > end) break;
    values.push({ ...readId(list, at), value: list.subarray(start, start + length) });
    at += entryLength(length);
  }
  return values;
}
