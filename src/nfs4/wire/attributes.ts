/** File attributes (RFC 5661, section 5). */
import * as xdr from '../../xdr/index.js';
import { fsLocations } from './locations.js';
import * as wire from './types.js';

const timeToSet = xdr.convert(
  xdr.optional(wire.time),
  (time): wire.Time | 'now' => time ?? 'now',
  (value) => (value === 'now' ? undefined : value),
);

/** The sizes that follow are those of the bits in `hints`, in order (RFC 5661, section 3.3.23). */
const threshold = xdr.struct({ layoutType: xdr.uint32, hints: wire.bitmap, sizes: xdr.bytes(256) });

const ATTRIBUTES = {
  supported: [0, wire.bitmap],
  type: [1, wire.fileType],
  handleExpiry: [2, xdr.uint32],
  change: [3, xdr.uint64],
  size: [4, xdr.size64],
  hasLinks: [5, xdr.bool],
  hasSymlinks: [6, xdr.bool],
  hasNamedAttributes: [7, xdr.bool],
  fsid: [8, wire.fsid],
  hasUniqueHandles: [9, xdr.bool],
  leaseSeconds: [10, xdr.uint32],
  readError: [11, xdr.uint32],
  acl: [12, xdr.array(wire.ace, 2048)],
  aclSupport: [13, xdr.uint32],
  isCaseInsensitive: [16, xdr.bool],
  isCasePreserving: [17, xdr.bool],
  fileHandle: [19, wire.fileHandle],
  fileId: [20, xdr.uint64],
  filesAvailable: [21, xdr.uint64],
  filesFree: [22, xdr.uint64],
  filesTotal: [23, xdr.uint64],
  locations: [24, fsLocations],
  maxFileSize: [27, xdr.size64],
  maxLinks: [28, xdr.uint32],
  maxName: [29, xdr.uint32],
  maxRead: [30, xdr.size64],
  maxWrite: [31, xdr.size64],
  mode: [33, xdr.uint32],
  links: [35, xdr.uint32],
  owner: [36, xdr.text(wire.MAX_OPAQUE)],
  group: [37, xdr.text(wire.MAX_OPAQUE)],
  device: [41, wire.deviceNumber],
  spaceAvailable: [42, xdr.uint64],
  spaceFree: [43, xdr.uint64],
  spaceTotal: [44, xdr.uint64],
  spaceUsed: [45, xdr.size64],
  accessTime: [47, wire.time],
  setAccessTime: [48, timeToSet],
  timeDelta: [51, wire.time],
  changeTime: [52, wire.time],
  modifyTime: [53, wire.time],
  setModifyTime: [54, timeToSet],
  mountedOnFileId: [55, xdr.uint64],
  layoutTypes: [62, xdr.array(xdr.uint32, 16)],
  layoutHint: [63, wire.typedBody],
  layoutBlockSize: [65, xdr.uint32],
  layoutAlignment: [66, xdr.uint32],
  mdsThreshold: [68, xdr.array(threshold, 16)],
  exclusiveCreateAttributes: [75, wire.bitmap],
  changeType: [79, xdr.uint32],
  modeAndUmask: [81, xdr.struct({ mode: xdr.uint32, umask: xdr.uint32 })],
  hasXattrs: [82, xdr.bool],
} as const satisfies Table;

export type AttributeName = keyof typeof ATTRIBUTES;

/** A server may leave out any attribute, even one that it must support. */
export type Attributes = ValuesOf<typeof ATTRIBUTES>;

export const ATTRIBUTE_NAMES = Object.keys(ATTRIBUTES) as readonly AttributeName[];

export const bitOf = (name: AttributeName): number => ATTRIBUTES[name][0];

const nameByBit = new Map(ATTRIBUTE_NAMES.map((name) => [bitOf(name), name]));

/** The bitmap that asks for these attributes. */
export const maskOf = (...names: AttributeName[]): readonly number[] => names.map(bitOf).sort((a, b) => a - b);

/** Those of the attributes in a bitmap that have a name here. */
export const namesOf = (mask: readonly number[]): AttributeName[] => mask.flatMap((bit) => nameByBit.get(bit) ?? []);

/** What stat(2) needs, and what tells whether a cache is still right. */
export const STAT_MASK = maskOf(
  'type',
  'change',
  'size',
  'fsid',
  'fileId',
  'mode',
  'links',
  'owner',
  'group',
  'device',
  'spaceUsed',
  'accessTime',
  'changeTime',
  'modifyTime',
);

type Table = Record<string, readonly [number, xdr.Codec<unknown>]>;
type ValuesOf<T extends Table> = { -readonly [Name in keyof T]?: xdr.Infer<T[Name][1]> };

/** A codec for the standard attributes and those of an extension, whose numbers must be higher and in order. */
export function attributesWith<const Extra extends Table>(
  extra: Extra,
  stopsAtUnknown = false,
): xdr.Codec<Attributes & ValuesOf<Extra>> {
  const table: Table = { ...ATTRIBUTES, ...extra };
  const known = Object.entries(table).map(([name, [bit, codec]]) => ({ name, bit, codec }));
  const attributeByBit = new Map(known.map((attribute) => [attribute.bit, attribute]));
  const attributeByName = new Map(known.map((attribute) => [attribute.name, attribute]));
  return {
    encode(writer, values) {
      const present = Object.keys(values)
        .flatMap((name) => (values[name] === undefined ? [] : (attributeByName.get(name) ?? [])))
        .sort((a, b) => a.bit - b.bit);
      const list = new xdr.Writer();
      for (const { name, codec } of present) codec.encode(list, values[name]);
      wire.bitmap.encode(
        writer,
        present.map(({ bit }) => bit),
      );
      writer.payload(list.toBuffer());
    },
    decode(reader) {
      const mask = wire.bitmap.decode(reader);
      const list = new xdr.Reader(reader.bytes(reader.length(wire.MAX_BODY)));
      const values: Record<string, unknown> = {};
      for (const bit of mask) {
        // Values carry no lengths, so one that is not understood hides all that follow.
        const attribute = attributeByBit.get(bit);
        if (attribute === undefined && stopsAtUnknown) break;
        if (attribute === undefined) throw new xdr.XdrError(`attribute ${bit} is not known`);
        values[attribute.name] = attribute.codec.decode(list);
      }
      return values as ValuesOf<Extra>;
    },
  };
}

export const attributes: xdr.Codec<Attributes> = attributesWith({});

/** For a reply that may also have the attributes of an extension, which are passed over. */
export const standardAttributes: xdr.Codec<Attributes> = attributesWith({}, true);
