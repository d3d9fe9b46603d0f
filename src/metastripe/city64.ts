/** CityHash64 and CityHash64WithSeed, as version 1.1.1 defines them. All arithmetic is modulo 2^64. */

const K0 = 0xc3a5c85c97cb3127n;
const K1 = 0xb492b66fbe98f273n;
const K2 = 0x9ae16a3b2f90404fn;
const PAIR_FACTOR = 0x9ddfea08eb382d69n;
const CHUNK = 64;

type Pair = readonly [bigint, bigint];

const wrap = (value: bigint): bigint => BigInt.asUintN(64, value);
const rotate = (value: bigint, bits: bigint): bigint => wrap((wrap(value) >> bits) | (value << (64n - bits)));
const fold = (value: bigint): bigint => wrap(value) ^ (wrap(value) >> 47n);

const swapSpace = Buffer.alloc(8);

function swapBytes(value: bigint): bigint {
  swapSpace.writeBigUInt64LE(wrap(value));
  return swapSpace.readBigUInt64BE();
}

/** A negative place counts from the end. */
const wordAt = (bytes: Buffer, place: number): bigint =>
  bytes.readBigUInt64LE(place < 0 ? bytes.length + place : place);

function join(first: bigint, second: bigint, factor = PAIR_FACTOR): bigint {
  const mixed = fold((first ^ second) * factor);
  return wrap(fold((second ^ mixed) * factor) * factor);
}

function upTo7(bytes: Buffer, factor: bigint): bigint {
  const size = bytes.length;
  const length = BigInt(size);
  if (size >= 4)
    return join(length + (BigInt(bytes.readUInt32LE(0)) << 3n), BigInt(bytes.readUInt32LE(size - 4)), factor);
  if (size === 0) return K2;
  const front = BigInt(bytes.readUInt8(0) + (bytes.readUInt8(size >> 1) << 8));
  const back = length + BigInt(bytes.readUInt8(size - 1) << 2);
  return wrap(fold((front * K2) ^ (back * K0)) * K2);
}

function upTo16(bytes: Buffer, factor: bigint): bigint {
  const [front, back] = [wordAt(bytes, 0) + K2, wordAt(bytes, -8)];
  return join(rotate(back, 37n) * factor + front, (rotate(front, 25n) + back) * factor, factor);
}

function upTo32(bytes: Buffer, factor: bigint): bigint {
  const [first, second, last] = [wordAt(bytes, 0) * K1, wordAt(bytes, 8), wordAt(bytes, -8) * factor];
  const left = rotate(first + second, 43n) + rotate(last, 30n) + wordAt(bytes, -16) * K2;
  return join(left, first + rotate(second + K2, 18n) + last, factor);
}

function upTo64(bytes: Buffer, factor: bigint): bigint {
  const at = (place: number): bigint => wordAt(bytes, place);
  const [ends, middle, late] = [at(0) * K2 + at(-8), at(16) * K2 + at(24) * 9n, at(-16) * factor];
  const u = rotate(ends, 43n) + (rotate(at(8), 30n) + at(-24)) * 9n;
  const v = (ends ^ at(-32)) + at(24) * 9n + 1n;
  const w = swapBytes((u + v) * factor) + late;
  const x = rotate(middle, 42n) + at(-24);
  const y = (swapBytes((v + w) * factor) + at(-8)) * factor;
  const z = middle + at(-24);
  const mixed = swapBytes((x + z) * factor + y) + at(8);
  return wrap(fold((z + mixed) * factor + at(-32) + late) * factor + x);
}

/** Takes the 32 bytes at `place` into a pair of seeds. */
function absorb(bytes: Buffer, place: number, first: bigint, second: bigint): Pair {
  const start = first + wordAt(bytes, place);
  const last = wordAt(bytes, place + 24);
  const sum = start + wordAt(bytes, place + 8) + wordAt(bytes, place + 16);
  return [wrap(sum + last), wrap(rotate(second + start + last, 21n) + rotate(sum, 44n) + start)];
}

function inChunks(bytes: Buffer): bigint {
  const length = BigInt(bytes.length);
  const at = (place: number): bigint => wordAt(bytes, place);
  let y = at(-16) + at(-56);
  let z = join(at(-48) + length, at(-24));
  let v = absorb(bytes, -64, length, z);
  let w = absorb(bytes, -32, y + K1, at(-40));
  let x = at(-40) * K1 + at(0);
  for (let place = 0; place + CHUNK < bytes.length; place += CHUNK) {
    const nextZ = wrap(rotate(x + y + v[0] + at(place + 8), 37n) * K1) ^ w[1];
    y = wrap(rotate(y + v[1] + at(place + 48), 42n) * K1 + v[0] + at(place + 40));
    x = wrap(rotate(z + w[0], 33n) * K1);
    z = nextZ;
    v = absorb(bytes, place, v[1] * K1, z + w[0]);
    w = absorb(bytes, place + 32, x + w[1], y + at(place + 16));
  }
  return join(join(v[0], w[0]) + fold(y) * K1 + z, join(v[1], w[1]) + x);
}

export function cityHash64(bytes: Buffer): bigint {
  const size = bytes.length;
  const hash = size < 8 ? upTo7 : size <= 16 ? upTo16 : size <= 32 ? upTo32 : size <= CHUNK ? upTo64 : inChunks;
  return hash(bytes, K2 + BigInt(2 * size));
}

export const cityHash64WithSeed = (bytes: Buffer, seed: number): bigint => join(cityHash64(bytes) - K2, BigInt(seed));
