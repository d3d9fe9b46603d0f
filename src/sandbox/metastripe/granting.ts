/** LAYOUTGET and LAYOUTCOMMIT of metadata layouts, at the MDS (sections 5.4 and 5.5). */
import {
  type LayoutBody,
  layoutBody,
  layoutUpdate,
  PrivateUse,
  STRIPED_OPERATIONS,
  type StripedOperations,
  Subtype,
} from '../../metastripe/wire.js';
import type { Operations } from '../../nfs4/wire/compound.js';
import type { ArgsOf, ResultOf } from '../../nfs4/wire/operation.js';
import { iomode } from '../../nfs4/wire/types.js';
import { WHOLE_FILE } from '../../support/range.js';
import * as xdr from '../../xdr/index.js';
import type { Inode } from '../mds/inode.js';
import { layoutOperations } from '../mds/layout-operations.js';
import { advance, isSpecial, type Layout, newStateid } from '../mds/states.js';
import { referringTo } from '../nfs4/callbacks.js';
import type { Context, Handlers } from '../nfs4/context.js';
import type { LayoutProvider } from '../provider.js';
import { refuse } from '../refusal.js';
import type { Cluster } from './cluster.js';

type GetArgs = ArgsOf<StripedOperations['layoutGet']>;
type Granted = ResultOf<StripedOperations['layoutGet']>;

const type = PrivateUse.layoutType;

function directoryBody(cluster: Cluster, directory: Inode): LayoutBody {
  const { isStriped, algorithm, pattern } = cluster.stripingOf(directory.asDirectory());
  if (!isStriped) refuse('LAYOUTUNAVAILABLE');
  return { kind: 'directory', algorithm, pattern, devices: cluster.members.map(({ deviceId }) => deviceId) };
}

function grant(cluster: Cluster, provider: LayoutProvider, context: Context, args: GetArgs): Granted {
  const { mds } = cluster;
  const { client } = context;
  const file = mds.current(context);
  if (!cluster.owns(file)) refuse('UNKNOWN_LAYOUTTYPE');
  if (args.subtype > Subtype.directory) refuse('BADIOMODE');
  if (!isSpecial(args.stateid)) mds.states.resolve(context, args.stateid, file);
  mds.checkGrace(client, false);
  const body: LayoutBody = args.subtype === Subtype.directory ? directoryBody(cluster, file) : { kind: 'fileHandle' };
  const held = cluster.layoutOf(client, body.kind, file);
  if (held?.recalls.size) refuse('RECALLCONFLICT');
  if (cluster.inFlux.has(body.kind === 'directory' ? file : cluster)) refuse('LAYOUTTRYLATER', false);

  const identity = { client, clientId: client.id, file, provider, type, stateid: newStateid() };
  const segments = [{ ...WHOLE_FILE, iomode: 'read' }] as const;
  const layout: Layout = held ?? { kind: 'layout', ...identity, segments, recalls: new Set(), referring: [] };
  layout.referring = referringTo(context);
  cluster.add(mds.states.add(layout), body.kind);
  const content = { type, body: context.fault?.body ?? xdr.encode(layoutBody, body) };
  const segment = { offset: 0, length: Infinity, subtype: args.subtype, content };
  return { returnOnClose: false, stateid: context.giving(advance(layout)), segments: [segment] };
}

function commit(cluster: Cluster, context: Context, args: ArgsOf<Operations['layoutCommit']>): { newSize: undefined } {
  const { file } = cluster.mds.states.resolveAs('layout', context, args.stateid, cluster.mds.current(context));
  const update = xdr.decode(layoutUpdate, args.update.body);
  if (update.kind === 'directory') {
    const { added = 0, removed = 0 } = cluster.committed.get(file) ?? {};
    cluster.committed.set(file, { added: added + update.added, removed: removed + update.removed });
  }
  return { newSize: undefined };
}

/** Leaves the layouts of every other type as they were. */
export function serveLayouts(cluster: Cluster, provider: LayoutProvider): void {
  const { service } = cluster.mds;
  const { layoutGet, layoutCommit } = layoutOperations(cluster.mds) as Required<Handlers>;
  service.extend('layoutGet', STRIPED_OPERATIONS.layoutGet, (context, args) => {
    if (args.type === type) return grant(cluster, provider, context, args);
    const granted = layoutGet(context, { ...args, iomode: xdr.decode(iomode, xdr.encode(xdr.uint32, args.subtype)) });
    const segments = granted.segments.map((segment) => ({
      ...segment,
      subtype: xdr.decode(xdr.uint32, xdr.encode(iomode, segment.iomode)),
    }));
    return { ...granted, segments };
  });
  service.handlers.layoutCommit = (context, args) =>
    args.update.type === type ? commit(cluster, context, args) : layoutCommit(context, args);
}
