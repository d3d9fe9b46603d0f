import type { Designator } from '../disk.js';

const CodeSet = { binary: 1, ascii: 2, utf8: 3 } as const;

/** The four types that can name a logical unit for pNFS (RFC 8154, section 2.3.1). */
const DesignatorType = { t10: 1, eui64: 2, naa: 3, name: 8 } as const;

const TYPE_NAMES = new Map<number, string>(Object.entries(DesignatorType).map(([name, type]) => [type, name]));

const ASSOCIATION_MASK = 0x30;

/** The unit's own names in VPD page 0x83. Those of its ports and its target are left out, as is one that is cut short. */
export function decodeIdentification(page: Buffer): Designator[] {
  if (page.length < 4 || page[1] !== 0x83) return [];
  const end = Math.min(page.length, 4 + page.readUInt16BE(2));
  const designators: Designator[] = [];
  for (let at = 4; at + 4 <= end; ) {
    const next = at + 4 + page.readUInt8(at + 3);
    if (next > end) break;
    const kind = page.readUInt8(at + 1);
    const designator = { codeSet: page.readUInt8(at) & 0xf, type: kind & 0xf, value: page.subarray(at + 4, next) };
    if ((kind & ASSOCIATION_MASK) === 0 && canNameUnit(designator)) designators.push(designator);
    at = next;
  }
  return designators;
}

/** A namespace's NGUID or EUI-64, as sysfs prints it. Either one has the EUI-64 type (RFC 9561). */
export function nvmeDesignators(identifiers: readonly string[]): Designator[] {
  return identifiers
    .map((text) => text.replace(/[-\s]/g, ''))
    .filter((digits) => /^([0-9a-f]{16}){1,2}$/i.test(digits))
    .map((digits) => ({ codeSet: CodeSet.binary, type: DesignatorType.eui64, value: Buffer.from(digits, 'hex') }))
    .filter(canNameUnit);
}

export function canNameUnit({ type, value }: Designator): boolean {
  return TYPE_NAMES.has(type) && value.some((byte) => byte !== 0);
}

const isText = ({ codeSet }: Designator): boolean => codeSet === CodeSet.ascii || codeSet === CodeSet.utf8;

/** Text is padded with NULs to a multiple of four bytes. */
const textOf = ({ value }: Designator): string => value.toString('latin1').replace(/\0+$/, '');

/** ASCII may stand for UTF-8 that is all printable (RFC 8154, section 2.3.1). */
export function isSameDesignator(a: Designator, b: Designator): boolean {
  if (a.type !== b.type) return false;
  return isText(a) && isText(b) ? textOf(a) === textOf(b) : a.codeSet === b.codeSet && a.value.equals(b.value);
}

export interface DesignatorText {
  readonly type: string;
  /** Hexadecimal, or text with every unprintable byte escaped. */
  readonly value: string;
}

export function describeDesignator(designator: Designator): DesignatorText {
  const escaped = (character: string): string => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`;
  return {
    type: TYPE_NAMES.get(designator.type) ?? `type${designator.type}`,
    value: isText(designator) ? textOf(designator).replace(/[^ -~]|\\/g, escaped) : designator.value.toString('hex'),
  };
}

export function formatDesignator(designator: Designator): string {
  const { type, value } = describeDesignator(designator);
  return `${type}.${value}`;
}
