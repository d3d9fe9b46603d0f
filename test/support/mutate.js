const EDGE_WORDS = [0, 1, 2, 3, 4, 63, 64, 4097, 0x7fff_ffff, 0xffff_ffff];

/** A copy of an XDR message, perhaps with a few words or bytes changed, and perhaps cut short. */
export function mutated(random, original) {
  const bytes = Buffer.from(original);
  for (let left = random.below(3); left > 0; left--) {
    if (random.chance(0.3)) bytes[random.below(bytes.length)] = random.below(256);
    else bytes.writeUInt32BE(random.pick(EDGE_WORDS), 4 * random.below(bytes.length / 4));
  }
  return random.chance(0.1) ? bytes.subarray(0, random.below(bytes.length)) : bytes;
}
