/** Which stripe of a directory a name belongs to (draft-mbenjamin-nfsv4-pnfs-metastripe-03, section 5.4.3.1). */
import { firstIndex } from '../support/range.js';
import { XdrError } from '../xdr/index.js';
import { linuxDcache, rjenkins } from './ceph-hashes.js';
import { cityHash32 } from './city32.js';
import { cityHash64WithSeed } from './city64.js';
import type { Algorithm, FragmentHash, LayoutBody, Split } from './wire.js';

/** A fragment holds its depth in the top 8 bits, and the first hash value that it covers in the low 24. */
const HASH_BITS = 24;
const HASH_MASK = 2 ** HASH_BITS - 1;
const MAX_LEAVES = 4096;

const HASHES: Readonly<Record<FragmentHash, (name: Buffer) => number>> = { linuxDcache, rjenkins, cityHash32 };

/** The fragments that are not split, in the order of the hash values that they cover. */
export function leavesOf(splits: readonly Split[]): number[] {
  const bitsByFragment = new Map(splits.map(({ fragment, bits }) => [fragment, bits]));
  const leaves: number[] = [];
  const descend = (depth: number, start: number): void => {
    const fragment = (depth << HASH_BITS) | start;
    const bits = bitsByFragment.get(fragment) ?? 0;
    if (bits === 0) {
      if (leaves.push(fragment) > MAX_LEAVES) throw new XdrError(`a directory has over ${MAX_LEAVES} fragments`);
      return;
    }
    if (depth + bits > HASH_BITS) throw new XdrError(`a fragment is split beyond ${HASH_BITS} bits`);
    for (let child = 0; child < 2 ** bits; child++)
      descend(depth + bits, start | (child << (HASH_BITS - depth - bits)));
  };
  descend(0, 0);
  return leaves;
}

/** Ceph looks only at the low 24 bits of a hash. */
export const leafIndexOf = (leaves: readonly number[], hash: number): number =>
  firstIndex(leaves, (leaf) => (leaf & HASH_MASK) > (hash & HASH_MASK)) - 1;

/** The draft does not say how a leaf becomes a number. Here it is the leaf's place among the leaves. */
function stripeFunction(algorithm: Algorithm, stripes: number): (name: Buffer) => number {
  if (algorithm.kind === 'cityHash64')
    return (name) => Number(cityHash64WithSeed(name, algorithm.seed) % BigInt(stripes));
  const leaves = leavesOf(algorithm.splits);
  return (name) => leafIndexOf(leaves, HASHES[algorithm.hash](name)) % stripes;
}

export class Placement {
  readonly hashName: FragmentHash | 'cityHash64';
  /** One for each stripe. */
  readonly devices: readonly Buffer[];
  readonly stripeOf: (name: Buffer) => number;

  /** Fails with an XdrError for a layout that cannot place every name. */
  constructor({ algorithm, devices, pattern }: Extract<LayoutBody, { kind: 'directory' }>) {
    if (pattern.length === 0) throw new XdrError('a directory has no stripes');
    this.devices = pattern.map((index) => {
      const device = devices[index];
      if (device === undefined) throw new XdrError(`a stripe is on device ${index} of ${devices.length}`);
      return device;
    });
    this.hashName = algorithm.kind === 'cityHash64' ? algorithm.kind : algorithm.hash;
    this.stripeOf = stripeFunction(algorithm, pattern.length);
  }

  deviceOf(name: Buffer): Buffer {
    return this.devices[this.stripeOf(name)] as Buffer;
  }
}
