import { createCipheriv, createHash } from 'node:crypto';

/** A seeded source of test data: the same seed gives the same run. */
export function seeded(seed) {
  const key = createHash('sha256').update(String(seed)).digest();
  const stream = createCipheriv('aes-128-ctr', key.subarray(0, 16), key.subarray(16));
  const bytes = (length) => stream.update(Buffer.alloc(length));
  const fraction = () => bytes(6).readUIntBE(0, 6) / 2 ** 48;
  const below = (limit) => Math.floor(fraction() * limit);
  return {
    bytes,
    below,
    between: (low, high) => low + below(high - low + 1),
    chance: (probability) => fraction() < probability,
    pick: (items) => items[below(items.length)],
  };
}
