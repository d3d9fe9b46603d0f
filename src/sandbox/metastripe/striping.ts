/** How one directory is spread over the metadata servers. Nothing here is shared with the client's placement. */
import type { Algorithm, FragmentHash, Split } from '../../metastripe/wire.js';
import { city32, city64, dcache, jenkins } from './hashes.js';

export interface StripingOptions {
  /** With one, the directory has no layout. */
  readonly stripes: number;
  readonly hash: 'cityHash64' | FragmentHash;
  /** For `cityHash64`. */
  readonly seed: number;
  /** For the other hashes. If left out, the root is split into at least as many fragments as there are stripes. */
  readonly splits?: readonly Split[];
}

const HASH_VALUES = 0x100_0000;
const HASH_BY_NAME = { linuxDcache: dcache, rjenkins: jenkins, cityHash32: city32 };

/** How many leaves lie wholly below a hash value, in the fragment of this depth that begins at `first`. */
export function leavesBelow(splits: readonly Split[], value: number, depth = 0, first = 0): number {
  const width = HASH_VALUES / 2 ** depth;
  const split = splits.find(({ fragment }) => fragment === depth * HASH_VALUES + first);
  if (split === undefined) return first + width <= value ? 1 : 0;
  let count = 0;
  for (let child = first; child < first + width; child += width / 2 ** split.bits)
    count += leavesBelow(splits, value, depth + split.bits, child);
  return count;
}

export class Striping {
  readonly algorithm: Algorithm;
  /** For each stripe, the number of its server. */
  readonly pattern: readonly number[];
  readonly #stripeByEntry = new WeakMap<object, number>();

  constructor(
    readonly options: StripingOptions,
    servers: number,
    firstServer: number,
  ) {
    const { stripes, hash, seed, splits = [{ fragment: 0, bits: Math.ceil(Math.log2(stripes + 1)) }] } = options;
    this.algorithm = hash === 'cityHash64' ? { kind: hash, seed } : { kind: 'cephFragments', hash, splits };
    this.pattern = Array.from({ length: stripes }, (_, stripe) => (firstServer + stripe) % servers);
  }

  get isStriped(): boolean {
    return this.pattern.length > 1;
  }

  stripeOf(name: string): number {
    const { algorithm, pattern } = this;
    if (algorithm.kind === 'cityHash64') return Number(city64(name, algorithm.seed) % BigInt(pattern.length));
    return leavesBelow(algorithm.splits, Number(HASH_BY_NAME[algorithm.hash](name)) % HASH_VALUES) % pattern.length;
  }

  /** The same, but remembered for as long as the directory has this entry. */
  stripeOfEntry(name: string, entry: object): number {
    const stripe = this.#stripeByEntry.get(entry) ?? this.stripeOf(name);
    this.#stripeByEntry.set(entry, stripe);
    return stripe;
  }
}
