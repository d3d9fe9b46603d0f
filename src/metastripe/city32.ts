/** CityHash32, as version 1.1.1 defines it. All arithmetic is modulo 2^32. */

const C1 = 0xcc9e2d51;
const C2 = 0x1b873593;
const CHUNK = 20;

const { imul } = Math;
const rotate = (value: number, bits: number): number => (value >>> bits) | (value << (32 - bits));
const swapBytes = (value: number): number => (rotate(value, 8) & 0xff00ff00) | (rotate(value, 24) & 0x00ff00ff);
const scramble = (word: number): number => imul(rotate(imul(word, C1), 17), C2);
const stir = (state: number, bits = 19): number => (imul(rotate(state, bits), 5) + 0xe6546b64) | 0;
const absorb = (state: number, word: number): number => stir(state ^ scramble(word));

/** Takes in the words in order, and spreads every bit over the result. */
function finish(start: number, words: readonly number[]): number {
  let state = words.reduce(absorb, start);
  state = imul(state ^ (state >>> 16), 0x85ebca6b);
  state = imul(state ^ (state >>> 13), 0xc2b2ae35);
  return state ^ (state >>> 16);
}

function upTo4(bytes: Buffer): number {
  let [sum, check] = [0, 9];
  for (let place = 0; place < bytes.length; place++) {
    sum = (imul(sum, C1) + bytes.readInt8(place)) | 0;
    check ^= sum;
  }
  return finish(check, [bytes.length, sum]);
}

function upTo12(bytes: Buffer): number {
  const { length } = bytes;
  const at = (place: number): number => bytes.readInt32LE(place);
  return finish(5 * length, [length + at(0), 5 * length + at(length - 4), 9 + at((length >> 1) & 4)]);
}

function upTo24(bytes: Buffer): number {
  const { length } = bytes;
  const places = [(length >> 1) - 4, 4, length - 8, length >> 1, 0, length - 4];
  const words = places.map((place) => bytes.readInt32LE(place));
  return finish(length, words);
}

function inChunks(bytes: Buffer): number {
  const { length } = bytes;
  const at = (place: number): number => bytes.readInt32LE(place);
  let h = absorb(absorb(length, at(length - 4)), at(length - 16));
  let g = absorb(absorb(imul(C1, length), at(length - 8)), at(length - 12));
  let f = stir(imul(C1, length) + scramble(at(length - 20)));
  for (let place = 0; place + CHUNK < length; place += CHUNK) {
    const [first, second, last] = [scramble(at(place)), at(place + 4), at(place + 16)];
    h = stir(stir(h ^ first, 18) ^ (scramble(at(place + 12)) + second));
    g = stir(g + scramble(at(place + 8)), 18);
    f = imul(rotate(f + second, 19), C1) + first;
    [f, h, g] = [imul(swapBytes(g ^ last), 5), f | 0, swapBytes(h + imul(last, 5))];
  }
  for (const part of [g, f]) h = imul(rotate(stir(h + imul(rotate(imul(rotate(part, 11), C1), 17), C1)), 17), C1);
  return h;
}

export function cityHash32(bytes: Buffer): number {
  const { length } = bytes;
  return (length <= 4 ? upTo4 : length <= 12 ? upTo12 : length <= 24 ? upTo24 : inChunks)(bytes) >>> 0;
}
