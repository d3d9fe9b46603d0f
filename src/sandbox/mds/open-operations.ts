/** Opens and delegations (RFC 5661, sections 9, 10.4 and 18.16). */
import type { Operations } from '../../nfs4/wire/compound.js';
import type { ArgsOf, ResultOf } from '../../nfs4/wire/operation.js';
import { OpenFlag, Share } from '../../nfs4/wire/state-operations.js';
import { Status } from '../../nfs4/wire/status.js';
import type { ChangeInfo, Stateid } from '../../nfs4/wire/types.js';
import { referringTo } from '../nfs4/callbacks.js';
import type { Context, Handlers } from '../nfs4/context.js';
import { Refusal, refuse } from '../refusal.js';
import { setAttributes } from './attributes.js';
import { type Inode, May } from './inode.js';
import type { Mds } from './mds.js';
import { lookUp } from './name-operations.js';
import { EVERYTHING } from './recalls.js';
import { advance, type Delegation, newStateid, type Open } from './states.js';
import { checkedName } from './tree.js';

type OpenArgs = ArgsOf<Operations['open']>;
type OpenResult = ResultOf<Operations['open']>;

const WANT_MASK = 0xff00;
const INVALID_STATEID: Stateid = { seqid: 0xffff_ffff, other: Buffer.alloc(12) };
const NO_CHANGE: ChangeInfo = { atomic: false, before: 0n, after: 0n };

interface Target {
  readonly file: Inode;
  readonly directory: ChangeInfo;
  /** Set if this OPEN made the file, whose maker may then do anything with it. */
  readonly attributesSet?: readonly number[];
}

function targetOf(mds: Mds, context: Context, { claim, create }: OpenArgs): Target {
  const parent = mds.current(context);
  if (!('name' in claim)) return create === undefined ? { file: parent, directory: NO_CHANGE } : refuse('INVAL');
  const name = checkedName(claim.name);
  const existing = lookUp(context, parent, name);
  if (existing !== undefined) {
    const found = { file: existing, directory: { atomic: true, before: parent.change, after: parent.change } };
    if (create === undefined || create.kind === 'unchecked') return found;
    const isRetry = 'verifier' in create && existing.createVerifier?.equals(create.verifier);
    return isRetry ? { ...found, attributesSet: [] } : refuse('EXIST');
  }
  if (create === undefined) refuse('NOENT');
  mds.tree.checkNewName(parent, name, context.credential);
  const file = mds.tree.create(parent, 'file', context.credential);
  const attributesSet = setAttributes(mds, context, file, 'attributes' in create ? create.attributes : {});
  if ('verifier' in create) file.createVerifier = create.verifier;
  return { file, directory: mds.tree.link(parent, name, file), attributesSet };
}

function checkPermission({ credential }: Context, file: Inode, access: number): void {
  if (access & Share.write) file.require(credential, May.write);
  // A client reads a program in order to run it.
  if (access & Share.read && !file.allows(credential, May.execute)) file.require(credential, May.read);
}

function delegationFor(mds: Mds, context: Context, file: Inode, args: OpenArgs): OpenResult['delegation'] {
  const { client } = context;
  const want = args.access & WANT_MASK;
  if (want === Share.wantNoDelegation) return { kind: 'refused', why: { kind: 'notWanted' } };
  const isReclaim = args.claim.kind === 'previous' && args.claim.delegation === 'read';
  const isOffered = isReclaim || args.claim.kind === 'name' || args.claim.kind === 'handle';
  const isWriting = mds.config.writeDelegations && !isReclaim && (args.access & Share.both) === Share.both;
  const isContended =
    file.held('open').some((held) => held.access & Share.write && !(isWriting && held.client === client)) ||
    file.held('delegation').some((held) => isWriting || held.client === client || held.recall !== undefined);
  if (!(mds.config.delegations || isWriting) || !isOffered || isContended || client.callbackSession === undefined)
    return want === 0 ? { kind: 'none' } : { kind: 'refused', why: { kind: 'resource', willSignal: false } };
  const state: Delegation = {
    kind: 'delegation',
    client,
    file,
    stateid: newStateid(),
    referring: referringTo(context),
    writing: isWriting ? { change: file.change, size: file.size } : undefined,
  };
  const permissions = { type: 0, flags: 0, mask: 0, who: Buffer.alloc(0) };
  const terms = { stateid: advance(mds.states.add(state)), isRecalled: false, permissions };
  return isWriting ? { kind: 'write', spaceLimit: { kind: 'size', size: 0 }, ...terms } : { kind: 'read', ...terms };
}

function open(mds: Mds, context: Context, args: OpenArgs): OpenResult {
  const { client } = context;
  const { claim, create, deny } = args;
  const access = args.access & Share.both || refuse('INVAL');
  const isReclaim = claim.kind === 'previous';
  mds.checkGrace(client, isReclaim);
  const { file, directory, attributesSet } = targetOf(mds, context, args);
  file.asFile();
  if ('stateid' in claim) mds.states.resolveAs('delegation', context, claim.stateid, file);
  if (attributesSet === undefined && !(isReclaim && file.isOwnedBy(context.credential)))
    checkPermission(context, file, access);
  const owner = args.owner.owner.toString('latin1');
  const opens = file.held('open');
  const own = opens.find((held) => held.client === client && held.owner === owner);
  if (opens.some((held) => held !== own && (held.deny & access || held.access & deny))) refuse('SHARE_DENIED');
  if (access & Share.write || deny & Share.read) mds.recallDelegations(file, client);
  mds.recallWriteDelegation(file, client);
  const truncates = attributesSet === undefined && create?.kind === 'unchecked' && create.attributes.size === 0;
  if (truncates && (access & Share.write) === 0) refuse('INVAL');
  const truncated = truncates ? setAttributes(mds, context, file, { size: 0 }) : [];

  const state = own ?? mds.states.add<Open>({ kind: 'open', client, file, stateid: newStateid(), owner, access, deny });
  state.access |= access;
  state.deny |= deny;
  context.current = { handle: file.handle };
  return {
    stateid: context.giving(advance(state)),
    directory,
    flags: OpenFlag.posixLocks | (mds.config.preservesUnlinked ? OpenFlag.preservesUnlinked : 0),
    attributesSet: attributesSet ?? truncated,
    delegation: delegationFor(mds, context, file, args),
  };
}

function close(mds: Mds, state: Open): void {
  const { file, client } = state;
  const locks = file.held('lock').filter((lock) => lock.open === state);
  if (locks.some(({ ranges }) => ranges.length > 0)) refuse('LOCKS_HELD');
  for (const ended of [...locks, state]) mds.states.remove(ended);
  if (mds.config.returnOnClose && !file.held('open').some((held) => held.client === client))
    for (const layout of file.held('layout')) if (layout.client === client) mds.recalls.takeBack(layout, EVERYTHING);
  mds.release(file);
}

function statusOf(check: () => unknown): number {
  try {
    check();
    return Status.OK;
  } catch (error) {
    if (error instanceof Refusal) return Status[error.status];
    throw error;
  }
}

export function openOperations(mds: Mds): Handlers {
  const { states } = mds;
  return {
    open: (context, args) => open(mds, context, args),
    close(context, { stateid }) {
      close(mds, states.resolveAs('open', context, stateid, mds.current(context)));
      return INVALID_STATEID;
    },
    downgradeOpen(context, { stateid, access, deny }) {
      const state = states.resolveAs('open', context, stateid, mds.current(context));
      const kept = access & Share.both;
      if (kept === 0 || kept & ~state.access || deny & ~state.deny) refuse('INVAL');
      Object.assign(state, { access: kept, deny });
      return context.giving(advance(state));
    },
    returnDelegation: (context, stateid) =>
      states.remove(states.resolveAs('delegation', context, stateid, mds.current(context))),
    testStateids: (context, stateids) => stateids.map((stateid) => statusOf(() => states.resolve(context, stateid))),
    freeStateid(context, stateid) {
      const state = states.find(stateid);
      if (state?.client !== context.client) refuse('BAD_STATEID');
      const isIdleLock = state.kind === 'lock' && state.ranges.length === 0;
      if (state.revokedAs === undefined && !isIdleLock) refuse('LOCKS_HELD');
      states.remove(state);
    },
  };
}
