/** pNFS, whatever the layout type (RFC 5661, sections 12 and 18.40 to 18.44; RFC 7862, sections 15.6 and 15.7). */
import { OPERATIONS, type Operations } from '../../nfs4/wire/compound.js';
import type { ArgsOf, ResultOf } from '../../nfs4/wire/operation.js';
import { Share } from '../../nfs4/wire/state-operations.js';
import { LayoutType, type Stateid } from '../../nfs4/wire/types.js';
import { overlaps, type Range, WHOLE_FILE } from '../../support/range.js';
import * as xdr from '../../xdr/index.js';
import { without } from '../data-file.js';
import { hasHabit } from '../habits.js';
import { referringTo } from '../nfs4/callbacks.js';
import type { Context, Handlers } from '../nfs4/context.js';
import type { HeldSegment, LayoutProvider, LayoutRequest } from '../provider.js';
import { refuse } from '../refusal.js';
import type { Inode } from './inode.js';
import type { Mds } from './mds.js';
import { EVERYTHING, isIn } from './recalls.js';
import { advance, type Layout, newStateid, type Open } from './states.js';

type Args<Name extends keyof Operations> = ArgsOf<Operations[Name]>;
type Result<Name extends keyof Operations> = ResultOf<Operations[Name]>;

/** The type and the length that precede a device's address. */
const ADDRESS_FRAME = 8;

/** The flag and the stateid, which LAYOUTGET's limit does not count. */
const LAYOUTGET_FRAME = 20;

function layoutFor(mds: Mds, context: Context, file: Inode, provider: LayoutProvider, shown: Stateid): Layout {
  const { client } = context;
  const state = mds.states.resolve(context, shown, file);
  if (state.kind === 'layout' && state.provider !== provider) refuse('BAD_STATEID');
  const held = file.held('layout').find((layout) => layout.client === client && layout.provider === provider);
  const identity = { client, clientId: client.id, file, provider, type: provider.type, stateid: newStateid() };
  return held ?? { kind: 'layout', ...identity, segments: [], recalls: new Set(), referring: [] };
}

function checkConflicts(mds: Mds, layout: Layout, request: LayoutRequest): void {
  const { file, client, provider } = layout;
  mds.recalls.checkNoBulkRecall(layout);
  if ([...layout.recalls].some((recall) => isIn(recall, request))) refuse('RECALLCONFLICT');
  if (
    request.iomode === 'write' &&
    !file.held('open').some((open) => open.client === client && open.access & Share.write)
  )
    refuse('OPENMODE');
  if (!provider.hasOneWriter) return;
  const conflicts = ({ iomode }: HeldSegment): boolean => iomode === 'write' || request.iomode === 'write';
  const rivals = file.held('layout').filter((other) => other.client !== client && other.segments.some(conflicts));
  for (const rival of rivals) mds.recalls.demand(rival);
  if (rivals.length > 0) refuse('LAYOUTTRYLATER', false);
}

const opensOf = ({ file, client }: Layout): Open[] => file.held('open').filter((open) => open.client === client);

function checkUploadGoesOn(mds: Mds, layout: Layout): void {
  const writers = opensOf(layout).filter(({ access }) => access & Share.write);
  for (const open of writers) open.uploadBegunAt = open.stateid;
  if (writers.some(({ stateid, uploadEndedAt }) => stateid !== uploadEndedAt)) return;
  mds.violation('a layout for writing was asked for after a LAYOUTRETURN had ended the upload');
  refuse('PERM');
}

function noteEndOfUpload(layout: Layout): void {
  if (layout.recalls.size > 0 || layout.segments.every(({ iomode }) => iomode === 'read')) return;
  for (const open of opensOf(layout)) open.uploadEndedAt = open.uploadBegunAt;
}

function layoutGet(mds: Mds, context: Context, args: Args<'layoutGet'>): Result<'layoutGet'> {
  const { type, iomode, offset, length, minLength } = args;
  const file = mds.current(context).asFile();
  const provider = file.volume.providers.find((offered) => offered.type === type) ?? refuse('UNKNOWN_LAYOUTTYPE');
  if (iomode === 'any') refuse('BADIOMODE');
  if (length === 0 || minLength > length) refuse('INVAL');
  const layout = layoutFor(mds, context, file, provider, args.stateid);
  mds.checkGrace(context.client, false);
  const request = { start: offset, end: offset + length, minEnd: offset + minLength, iomode };
  checkConflicts(mds, layout, request);
  if (iomode === 'write') checkUploadGoesOn(mds, layout);
  mds.settle(file);
  const granted = provider.grant(layout, request);
  const segments = granted.map(({ start, end, iomode, body }) => ({
    offset: start,
    length: end - start,
    iomode,
    content: { type, body: context.fault?.body ?? body },
  }));
  const result = { returnOnClose: mds.config.returnOnClose, stateid: layout.stateid, segments };
  if (xdr.encode(OPERATIONS.layoutGet.result, result).length - LAYOUTGET_FRAME > args.maxBytes) {
    if (layout.segments.length === 0) provider.returned?.(layout, EVERYTHING, Buffer.alloc(0));
    refuse('TOOSMALL');
  }
  for (const { start, end, iomode } of granted) {
    const others = layout.segments.flatMap((held) => (held.iomode === iomode ? without(held, { start, end }) : [held]));
    layout.segments = [...others, { start, end, iomode }];
  }
  layout.referring = referringTo(context);
  return { ...result, stateid: context.giving(advance(mds.states.add(layout))) };
}

/** An objects commit names no range (draft-ietf-nfsv4-rfc5664bis-03, section 10.2). */
function committedRange(mds: Mds, { type }: Layout, { offset, length }: Args<'layoutCommit'>): Range {
  if (type !== LayoutType.objects) return { start: offset, end: offset + length };
  if (offset + length > 0) mds.violation('a LAYOUTCOMMIT of objects names a range');
  return WHOLE_FILE;
}

function layoutCommit(mds: Mds, context: Context, args: Args<'layoutCommit'>): Result<'layoutCommit'> {
  const file = mds.current(context).asFile();
  // A restart has fenced every layout, so what was written under one must be written again, as on Linux.
  if (args.reclaim) refuse(mds.isInGrace ? 'BADLAYOUT' : 'NO_GRACE');
  const layout = mds.states.resolveAs('layout', context, args.stateid, file);
  const range = committedRange(mds, layout, args);
  const writable = layout.segments.filter(({ iomode }) => iomode === 'write');
  if (args.update.type !== layout.type) refuse('BADLAYOUT');
  if (writable.length === 0) refuse('BADIOMODE');
  if (!writable.some((segment) => overlaps(segment, range))) refuse('BADLAYOUT');
  const last = args.lastByteWritten;
  if (last !== undefined && (last < range.start || last >= range.end)) {
    mds.violation('the last byte of a LAYOUTCOMMIT lies outside its range');
    refuse('INVAL');
  }
  const size = Math.max(file.size, (last ?? -1) + 1);
  mds.checkSpace(file, size);
  layout.provider.commit?.(layout, range, args.update.body);
  const newSize = size > file.size ? size : undefined;
  file.size = size;
  file.touch('contents');
  file.modifyTime = args.modifyTime ?? file.modifyTime;
  if (context.credential.uid !== 0) file.dropPrivileges();
  return { newSize };
}

function layoutReturn(mds: Mds, context: Context, args: Args<'layoutReturn'>): Result<'layoutReturn'> {
  const { scope, iomode, type } = args;
  if (args.reclaim) return mds.isInGrace ? undefined : refuse('NO_GRACE');
  if (scope.kind === 'file') {
    const layout = mds.states.resolveAs('layout', context, scope.stateid, mds.current(context));
    if (layout.type !== type || scope.length === 0) refuse('INVAL');
    mds.recalls.checkNoBulkRecall(layout);
    if (hasHabit(mds.config, 'returnEndsUpload')) noteEndOfUpload(layout);
    mds.recalls.takeBack(layout, { start: scope.offset, end: scope.offset + scope.length, iomode }, scope.body);
    return layout.segments.length > 0 ? context.giving(advance(layout)) : undefined;
  }
  const volume = scope.kind === 'fsid' ? mds.current(context).volume : undefined;
  for (const state of mds.states.live) {
    const isMeant = state.client === context.client && (volume ?? state.file.volume) === state.file.volume;
    if (isMeant && state.kind === 'layout' && state.type === type)
      mds.recalls.takeBack(state, { ...EVERYTHING, iomode });
  }
  return undefined;
}

function getDeviceInfo(mds: Mds, context: Context, args: Args<'getDeviceInfo'>): Result<'getDeviceInfo'> {
  const { type, deviceId, maxBytes, notifications } = args;
  const providers = mds.providers.filter((provider) => provider.type === type);
  if (providers.length === 0) refuse('UNKNOWN_LAYOUTTYPE');
  const addresses = providers.flatMap((provider) => provider.deviceAddress(deviceId, context.client.id) ?? []);
  const body = context.fault?.body ?? addresses[0] ?? refuse('NOENT');
  const needed = ADDRESS_FRAME + xdr.padded(body.length);
  if (maxBytes > 0 && needed > maxBytes) refuse('TOOSMALL', needed);
  mds.deviceTypeById.set(deviceId.toString('hex'), type);
  return { address: { type, body: maxBytes === 0 ? Buffer.alloc(0) : body }, notifications };
}

export function layoutOperations(mds: Mds): Handlers {
  return {
    layoutGet: (context, args) => layoutGet(mds, context, args),
    layoutCommit: (context, args) => layoutCommit(mds, context, args),
    layoutReturn: (context, args) => layoutReturn(mds, context, args),
    getDeviceInfo: (context, args) => getDeviceInfo(mds, context, args),
    layoutError(context, { stateid, ...report }) {
      const layout = mds.states.resolveAs('layout', context, stateid, mds.current(context));
      mds.recalls.checkNoBulkRecall(layout);
      mds.report({ kind: 'error', via: 'layoutError', fileId: layout.file.id, ...report });
    },
    layoutStats(context, { stateid, ...report }) {
      const { file } = mds.states.resolveAs('layout', context, stateid, mds.current(context));
      mds.report({ kind: 'statistics', via: 'layoutStats', fileId: file.id, ...report });
    },
  };
}
