/** GETATTR and READDIR with stripe hints, and PREADDIR (sections 2.6, 5.4.2.1 and 5.6). Every server has them. */
import {
  type DirectoryEntry,
  directoryEntry,
  type HintedAttributes,
  PrivateUse,
  STRIPED_OPERATIONS,
  type StripedOperations,
} from '../../metastripe/wire.js';
import type { ArgsOf, ResultOf } from '../../nfs4/wire/operation.js';
import { attributesOf } from '../mds/attributes.js';
import { type Inode, May } from '../mds/inode.js';
import { pageOf } from '../mds/name-operations.js';
import type { Context } from '../nfs4/context.js';
import type { Nfs4Service } from '../nfs4/service.js';
import { refuse } from '../refusal.js';
import type { Cluster } from './cluster.js';

type Listing = ResultOf<StripedOperations['readDir']>;

/** Cookies are moved clear of the reserved ones, and some of their low bits flipped. */
const SCRAMBLE = { offset: 256n, flips: 0xa5n };

function hintedAttributes(cluster: Cluster, context: Context, inode: Inode, mask: readonly number[]): HintedAttributes {
  const values: HintedAttributes = attributesOf(cluster.mds, context, inode, mask);
  if (!cluster.owns(inode)) return values;
  values.supported &&= [...values.supported, PrivateUse.stripeDevice, PrivateUse.stripeCount];
  const [wantsDevice, wantsCount] = [mask.includes(PrivateUse.stripeDevice), mask.includes(PrivateUse.stripeCount)];
  if (!(wantsDevice || wantsCount) || !cluster.layoutOf(context.client, 'fileHandle', inode)) return values;
  if (wantsDevice) values.stripeDevice = cluster.homeOf(inode).deviceId;
  if (wantsCount && inode.type === 'directory') values.stripeCount = cluster.stripingOf(inode).pattern.length;
  return values;
}

function list(
  cluster: Cluster,
  context: Context,
  args: ArgsOf<StripedOperations['readDir']>,
  stripe?: number,
): Listing {
  const directory = cluster.mds.current(context).asDirectory().require(context.credential, May.read);
  const { offset, flips } = cluster.options.scramblesCookies ? SCRAMBLE : { offset: 0n, flips: 0n };
  const start = args.cookie === 0n ? 0n : (args.cookie ^ flips) - offset;
  function* candidates(): Generator<DirectoryEntry> {
    for (const [name, entry] of directory.entryByName) {
      if (entry.cookie < start) continue;
      const isOurs = stripe === undefined || cluster.stripingOf(directory).stripeOfEntry(name, entry) === stripe;
      if (entry.cookie === start && !isOurs) {
        cluster.mds.violation(`a PREADDIR of stripe ${stripe} shows a cookie of another`);
        refuse('BAD_COOKIE');
      }
      if (entry.cookie === start || !isOurs) continue;
      const attributes = hintedAttributes(cluster, context, entry.inode, args.mask);
      yield { cookie: (entry.cookie + offset) ^ flips, name: Buffer.from(name, 'latin1'), attributes };
    }
  }
  return pageOf(cluster.mds, candidates(), directoryEntry, args.maxBytes);
}

function readStripe(cluster: Cluster, context: Context, args: ArgsOf<StripedOperations['readStripe']>): Listing {
  const directory = cluster.mds.current(context);
  const layout = cluster.layoutOf(context.client, 'directory', directory);
  if (!layout?.stateid.other.equals(args.stateid.other)) refuse('PNFS_NO_LAYOUT');
  const striping = cluster.stripingOf(directory);
  if (args.stripe >= striping.pattern.length || cluster.memberOf(striping, args.stripe).server !== context.server) {
    cluster.mds.violation(`${context.server.name} was asked for stripe ${args.stripe}, which it does not hold`);
    refuse('INVAL');
  }
  return list(cluster, context, args.page, args.stripe);
}

export function serveReading(cluster: Cluster, service: Nfs4Service, leaseSeconds?: number): void {
  service.extend('getAttr', STRIPED_OPERATIONS.getAttr, (context, mask) => {
    const values = hintedAttributes(cluster, context, cluster.mds.current(context), mask);
    values.leaseSeconds &&= leaseSeconds ?? values.leaseSeconds;
    return values;
  });
  service.extend('readDir', STRIPED_OPERATIONS.readDir, (context, args) => list(cluster, context, args));
  service.extend('readStripe', STRIPED_OPERATIONS.readStripe, (context, args) => readStripe(cluster, context, args));
}
