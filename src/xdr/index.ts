/** Typed codecs for XDR (RFC 4506). Use as `import * as xdr`. Every variable length has a bound. */
import { straightLine } from './straight-line.js';
import { padded, Reader, Writer, XdrError } from './stream.js';

export { padded, Reader, Writer, XdrError };

export interface Codec<T> {
  encode(writer: Writer, value: T): void;
  decode(reader: Reader): T;
}

export type Infer<C> = C extends Codec<infer T> ? T : never;

export function encode<T>(codec: Codec<T>, value: T): Buffer {
  const writer = new Writer();
  codec.encode(writer, value);
  return writer.toBuffer();
}

/** Bytes left over are ignored, because real servers overstate the length of opaque bodies. */
export const decode = <T>(codec: Codec<T>, bytes: Buffer): T => codec.decode(new Reader(bytes));

/** A codec for `T` that travels as `Wire`. */
export function convert<Wire, T>(
  codec: Codec<Wire>,
  fromWire: (wire: Wire) => T,
  toWire: (value: T) => Wire,
): Codec<T> {
  return {
    encode: (writer, value) => codec.encode(writer, toWire(value)),
    decode: (reader) => fromWire(codec.decode(reader)),
  };
}

export const nothing: Codec<void> = { encode: () => {}, decode: () => {} };

export const uint32: Codec<number> = {
  encode: (writer, value) => writer.uint32(value),
  decode: (reader) => reader.uint32(),
};

export const int32: Codec<number> = convert(
  uint32,
  (wire) => wire | 0,
  (value) => value >>> 0,
);

export const bool: Codec<boolean> = {
  encode: (writer, value) => writer.uint32(value ? 1 : 0),
  decode: (reader) => reader.uint32() !== 0,
};

/** For ids, cookies, change attributes and keys, where every bit counts. */
export const uint64: Codec<bigint> = {
  encode: (writer, value) => writer.uint64(value),
  decode: (reader) => reader.buffer.readBigUInt64BE(reader.advance(8)),
};

export const int64: Codec<bigint> = convert(
  uint64,
  (wire) => BigInt.asIntN(64, wire),
  (value) => value,
);

const WORD = 2 ** 32;
const ALL_ONES = WORD - 1;

/** An unsigned 64-bit offset, length or size. All ones is Infinity; past 2^53 it is rounded. */
export const size64: Codec<number> = {
  encode(writer, value) {
    const endless = value >= WORD * WORD;
    const high = Math.floor(value / WORD);
    writer.uint32(endless ? ALL_ONES : high);
    writer.uint32(endless ? ALL_ONES : value - high * WORD);
  },
  decode(reader) {
    const high = reader.uint32();
    const low = reader.uint32();
    return high === ALL_ONES && low === ALL_ONES ? Infinity : high * WORD + low;
  },
};

function checkLength(length: number, max: number): number {
  if (length > max) throw new XdrError(`a length of ${length} is over the limit of ${max}`);
  return length;
}

/** Decoded bytes are copies, so that keeping them does not keep the whole message. */
export function fixedBytes(length: number): Codec<Buffer> {
  return {
    encode(writer, value) {
      if (value.length !== length) throw new XdrError(`${value.length} bytes where ${length} belong`);
      writer.bytes(value);
    },
    decode: (reader) => Buffer.from(reader.bytes(length)),
  };
}

export function bytes(max: number): Codec<Buffer> {
  return {
    encode(writer, value) {
      writer.uint32(checkLength(value.length, max));
      writer.bytes(value);
    },
    decode: (reader) => Buffer.from(reader.bytes(reader.length(max))),
  };
}

/** Opaque bytes that hold more XDR. They decode with their padding, into which Linux's server lets fields run. */
export function body(max: number): Codec<Buffer> {
  return { encode: bytes(max).encode, decode: (reader) => Buffer.from(reader.bytes(padded(reader.length(max)))) };
}

/** File data: never copied, in either direction. */
export function payload(max: number): Codec<Buffer> {
  return {
    encode(writer, value) {
      checkLength(value.length, max);
      writer.payload(value);
    },
    decode: (reader) => reader.payload(max),
  };
}

export function text(max: number): Codec<string> {
  const raw = bytes(max);
  return {
    encode: (writer, value) => raw.encode(writer, Buffer.from(value)),
    decode: (reader) => reader.bytes(reader.length(max)).toString(),
  };
}

export function array<T>(item: Codec<T>, max: number): Codec<readonly T[]> {
  return {
    encode(writer, values) {
      writer.uint32(checkLength(values.length, max));
      for (const value of values) item.encode(writer, value);
    },
    decode(reader) {
      const values: T[] = [];
      for (let left = reader.length(max); left > 0; left--) values.push(item.decode(reader));
      return values;
    },
  };
}

/** A pointer, a union on a boolean, or an array of at most one: they are the same on the wire. */
export function optional<T>(item: Codec<T>): Codec<T | undefined> {
  return {
    encode(writer, value) {
      bool.encode(writer, value !== undefined);
      if (value !== undefined) item.encode(writer, value);
    },
    decode: (reader) => (bool.decode(reader) ? item.decode(reader) : undefined),
  };
}

/** A linked list (RFC 4506, section 4.19). */
export function list<T>(item: Codec<T>, max: number): Codec<readonly T[]> {
  return {
    encode(writer, values) {
      for (const value of values) {
        bool.encode(writer, true);
        item.encode(writer, value);
      }
      bool.encode(writer, false);
    },
    decode(reader) {
      const values: T[] = [];
      while (bool.decode(reader)) checkLength(values.push(item.decode(reader)), max);
      return values;
    },
  };
}

export type Fields = Record<string, Codec<unknown>>;
export type Struct<F extends Fields> = { readonly [Name in keyof F]: Infer<F[Name]> };

/** Fields travel in the order in which they are declared. */
export const struct = <F extends Fields>(fields: F): Codec<Struct<F>> => straightLine(fields) as Codec<Struct<F>>;

/** Names in the program, numbers on the wire. */
export function enumeration<Name extends string>(numberByName: Record<Name, number>): Codec<Name> {
  const nameByNumber = new Map((Object.keys(numberByName) as Name[]).map((name) => [numberByName[name], name]));
  const nameOf = (number: number): Name => {
    const name = nameByNumber.get(number);
    if (name === undefined) throw new XdrError(`${number} is none of ${Object.keys(numberByName).join(', ')}`);
    return name;
  };
  return convert(uint32, nameOf, (name) => numberByName[name]);
}

type Arms = Record<string, readonly [number, Fields]>;
export type Union<A extends Arms> = { [Kind in keyof A]: { readonly kind: Kind } & Struct<A[Kind][1]> }[keyof A];

/** `union({ none: [0, {}], read: [1, { stateid }] })` carries `{ kind: 'none' }` or `{ kind: 'read', stateid }`. */
export function union<const A extends Arms>(arms: A): Codec<Union<A>> {
  const entries = Object.entries(arms);
  const kinds = enumeration(Object.fromEntries(entries.map(([kind, [number]]) => [kind, number])));
  const implied = (kind: string): Codec<string> => ({ encode: () => {}, decode: () => kind });
  const codecByKind = new Map(
    entries.map(([kind, [, fields]]) => [kind, straightLine({ kind: implied(kind), ...fields })]),
  );
  return {
    encode(writer, value) {
      kinds.encode(writer, value.kind as string);
      codecByKind.get(value.kind as string)?.encode(writer, value);
    },
    decode: (reader) => codecByKind.get(kinds.decode(reader))?.decode(reader) as Union<A>,
  };
}
