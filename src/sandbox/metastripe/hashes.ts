/**
 * The name hashes, written apart from the client's so that one mistake cannot pass on both sides. Names are Latin-1, and
 * all is done in bigints, which are cut to the word's width wherever bits move downwards.
 */

/** Arithmetic on words of one width. */
function words(bits: bigint) {
  const cut = (value: bigint): bigint => value & ((1n << bits) - 1n);
  const ror = (value: bigint, by: number): bigint => cut((cut(value) * ((1n << bits) + 1n)) >> BigInt(by));
  const xorShift = (value: bigint, by: number): bigint => cut(value) ^ (cut(value) >> BigInt(by));
  const reversed = (value: bigint): bigint => {
    let result = 0n;
    for (let shift = 0n; shift < bits; shift += 8n) result = (result << 8n) | ((value >> shift) & 0xffn);
    return result;
  };
  return { cut, ror, xorShift, reversed };
}

const W32 = words(32n);
const W64 = words(64n);

/** Little-endian, and zero beyond the end. */
function load(name: string, from: number, count: number): bigint {
  return [...name.slice(from, from + count)].reduceRight((sum, byte) => sum * 256n + BigInt(byte.charCodeAt(0)), 0n);
}

export function dcache(name: string): bigint {
  let hash = 0n;
  for (let at = 0; at < name.length; at++)
    hash = W32.cut(11n * (hash + 16n * load(name, at, 1) + load(name, at, 1) / 16n));
  return hash;
}

/** Negative ones shift to the left. */
const JENKINS_SHIFTS = [13n, -8n, 13n, 12n, -16n, 5n, 3n, -10n, 15n];

export function jenkins(name: string): bigint {
  let [a, b, c] = [0x9e3779b9n, 0x9e3779b9n, 0n];
  for (let at = 0; at <= name.length; at += 12) {
    const isLast = name.length - at < 12;
    a = W32.cut(a + load(name, at, 4));
    b = W32.cut(b + load(name, at + 4, 4));
    c = W32.cut(c + (isLast ? BigInt(name.length) + 256n * load(name, at + 8, 3) : load(name, at + 8, 4)));
    for (const shift of JENKINS_SHIFTS) [a, b, c] = [b, c, W32.cut((a - b - c) ^ (c >> shift))];
  }
  return c;
}

const MURMUR = { first: 0xcc9e2d51n, second: 0x1b873593n, step: 0xe6546b64n };

const premix = (word: bigint): bigint => W32.ror(word * MURMUR.first, 17) * MURMUR.second;
const advance = (hash: bigint, by: number): bigint => W32.ror(hash, by) * 5n + MURMUR.step;
const mur = (word: bigint, hash: bigint): bigint => advance(hash ^ premix(word), 19);
const avalanche = (hash: bigint): bigint =>
  W32.xorShift(W32.xorShift(W32.xorShift(hash, 16) * 0x85ebca6bn, 13) * 0xc2b2ae35n, 16);

export function city32(name: string): bigint {
  const n = name.length;
  const size = BigInt(n);
  const at = (from: number): bigint => load(name, from, 4);
  if (n <= 4) {
    let [b, c] = [0n, 9n];
    for (let from = 0; from < n; from++) {
      b = b * MURMUR.first + BigInt.asIntN(8, load(name, from, 1));
      c ^= b;
    }
    return avalanche(mur(b, mur(size, c)));
  }
  if (n <= 12) return avalanche(mur(9n + at(n < 8 ? 0 : 4), mur(5n * size + at(n - 4), mur(size + at(0), 5n * size))));
  const half = Math.floor(n / 2);
  if (n <= 24)
    return avalanche(mur(at(n - 4), mur(at(0), mur(at(half), mur(at(n - 8), mur(at(4), mur(at(half - 4), size)))))));

  let h = mur(at(n - 16), mur(at(n - 4), size));
  let g = mur(at(n - 12), mur(at(n - 8), size * MURMUR.first));
  let f = advance(size * MURMUR.first + premix(at(n - 20)), 19);
  for (let round = 0; round < Math.floor((n - 1) / 20); round++) {
    const word = (index: number): bigint => at(20 * round + 4 * index);
    h = advance(h ^ premix(word(0)), 18);
    f = W32.ror(f + word(1), 19) * MURMUR.first;
    g = advance(g + premix(word(2)), 18);
    h = advance(h ^ (premix(word(3)) + word(1)), 19);
    g = W32.reversed(g ^ word(4)) * 5n;
    h = W32.reversed(h + word(4) * 5n);
    [f, g, h] = [g, h, f + premix(word(0))];
  }
  const grind = (value: bigint): bigint => W32.ror(W32.ror(value, 11) * MURMUR.first, 17) * MURMUR.first;
  h = W32.ror(advance(h + grind(g), 19), 17) * MURMUR.first;
  return W32.cut(W32.ror(advance(h + grind(f), 19), 17) * MURMUR.first);
}

const PRIMES = [0xc3a5c85c97cb3127n, 0xb492b66fbe98f273n, 0x9ae16a3b2f90404fn] as const;

function reduce128(low: bigint, high: bigint, by = 0x9ddfea08eb382d69n): bigint {
  return W64.cut(W64.xorShift((high ^ W64.xorShift((low ^ high) * by, 47)) * by, 47) * by);
}

function city64Short(name: string): bigint {
  const { ror, reversed, xorShift } = W64;
  const [p0, p1, p2] = PRIMES;
  const n = name.length;
  const size = BigInt(n);
  const m = p2 + 2n * size;
  const head = (word: number): bigint => load(name, 8 * word, 8);
  const tail = (word: number): bigint => load(name, n - 8 * word, 8);
  const byte = (from: number): bigint => load(name, from, 1);
  if (n === 0) return p2;
  if (n < 4) return xorShift(((byte(0) + 256n * byte(n >> 1)) * p2) ^ ((size + 4n * byte(n - 1)) * p0), 47) * p2;
  if (n < 8) return reduce128(size + 8n * load(name, 0, 4), load(name, n - 4, 4), m);
  if (n < 17) return reduce128(ror(tail(1), 37) * m + head(0) + p2, (ror(head(0) + p2, 25) + tail(1)) * m, m);
  if (n < 33) {
    const low = ror(head(0) * p1 + head(1), 43) + ror(tail(1) * m, 30) + tail(2) * p2;
    return reduce128(low, head(0) * p1 + ror(head(1) + p2, 18) + tail(1) * m, m);
  }
  const outer = head(0) * p2 + tail(1);
  const inner = head(2) * p2 + head(3) * 9n;
  const second = (outer ^ tail(4)) + head(3) * 9n + 1n;
  const third = reversed((ror(outer, 43) + (ror(head(1), 30) + tail(3)) * 9n + second) * m) + tail(2) * m;
  const turned = ror(inner, 42) + tail(3);
  const last = reversed((turned + inner + tail(3)) * m + (reversed((second + third) * m) + tail(1)) * m) + head(1);
  return xorShift((inner + tail(3) + last) * m + tail(4) + tail(2) * m, 47) * m + turned;
}

function city64Long(name: string): bigint {
  const { ror, cut, xorShift } = W64;
  const p1 = PRIMES[1];
  const n = name.length;
  const at = (from: number): bigint => load(name, from, 8);
  const weak = (from: number, a: bigint, b: bigint): { low: bigint; high: bigint } => {
    const three = a + at(from) + at(from + 8) + at(from + 16);
    const high = ror(b + a + at(from) + at(from + 24), 21) + ror(three, 44) + a + at(from);
    return { low: cut(three + at(from + 24)), high: cut(high) };
  };
  let [x, y] = [at(n - 40), at(n - 16) + at(n - 56)];
  let z = reduce128(at(n - 48) + BigInt(n), at(n - 24));
  let [v, w] = [weak(n - 64, BigInt(n), z), weak(n - 32, y + p1, x)];
  x = x * p1 + at(0);
  for (let from = 0; from < ((n - 1) & ~63); from += 64) {
    x = (ror(x + y + v.low + at(from + 8), 37) * p1) ^ w.high;
    y = ror(y + v.high + at(from + 48), 42) * p1 + v.low + at(from + 40);
    z = ror(z + w.low, 33) * p1;
    [v, w] = [weak(from, v.high * p1, x + w.low), weak(from + 32, z + w.high, y + at(from + 16))];
    [x, z] = [z, x];
  }
  return reduce128(reduce128(v.low, w.low) + xorShift(y, 47) * p1 + z, reduce128(v.high, w.high) + x);
}

export const city64 = (name: string, seed: number): bigint =>
  reduce128((name.length > 64 ? city64Long(name) : city64Short(name)) - PRIMES[2], BigInt(seed));
