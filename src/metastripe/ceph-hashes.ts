/** The two string hashes of Ceph's directories. */

const GOLDEN_RATIO = 0x9e3779b9;
const BLOCK = 12;

/** The shifts of one mix, for each of the three words in turn. */
const ROUNDS = [
  [13, 8, 13],
  [12, 16, 5],
  [3, 10, 15],
] as const;

/** What Linux's dentry cache used before it hashed a word at a time. */
export const linuxDcache = (bytes: Buffer): number =>
  bytes.reduce((hash, byte) => Math.imul(hash + (byte << 4) + (byte >> 4), 11) >>> 0, 0);

/** Bob Jenkins's hash of 1996, known as lookup2, with an initial value of 0. */
export function rjenkins(bytes: Buffer): number {
  const lastBlock = bytes.length - (bytes.length % BLOCK);
  const padded = Buffer.concat([bytes], lastBlock + BLOCK);
  let [a, b, c] = [GOLDEN_RATIO, GOLDEN_RATIO, 0];
  for (let place = 0; place <= lastBlock; place += BLOCK) {
    const third = padded.readInt32LE(place + 8);
    a += padded.readInt32LE(place);
    b += padded.readInt32LE(place + 4);
    // The lowest byte of the last word is kept for the length.
    c += place < lastBlock ? third : (third << 8) + bytes.length;
    for (const [right, left, lastRight] of ROUNDS) {
      a = (a - b - c) ^ (c >>> right);
      b = (b - c - a) ^ (a << left);
      c = (c - a - b) ^ (b >>> lastRight);
    }
  }
  return c >>> 0;
}
