/** Byte-range locks (RFC 5661, sections 9 and 18.10 to 18.12). A client that is refused polls. */
import type { Operations } from '../../nfs4/wire/compound.js';
import type { ArgsOf } from '../../nfs4/wire/operation.js';
import { Share } from '../../nfs4/wire/state-operations.js';
import type { Stateid } from '../../nfs4/wire/types.js';
import { overlaps } from '../../support/range.js';
import { without } from '../data-file.js';
import type { Client } from '../nfs4/clients.js';
import type { Context, Handlers } from '../nfs4/context.js';
import { refuse } from '../refusal.js';
import type { Inode } from './inode.js';
import type { Mds } from './mds.js';
import { advance, type Lock, type LockedRange, newStateid } from './states.js';

function rangeOf({ offset, length, type }: { offset: number; length: number; type: string }): LockedRange {
  if (length === 0) refuse('INVAL');
  return { start: offset, end: offset + length, isWrite: type.startsWith('write') };
}

function checkFree(file: Inode, client: Client, owner: string, wanted: LockedRange): void {
  for (const lock of file.held('lock')) {
    if (lock.client === client && lock.owner === owner) continue;
    const held = lock.ranges.find((range) => overlaps(range, wanted) && (range.isWrite || wanted.isWrite));
    if (held === undefined) continue;
    refuse('DENIED', {
      offset: held.start,
      length: held.end - held.start,
      type: held.isWrite ? 'write' : 'read',
      owner: { clientId: lock.client.id, owner: Buffer.from(lock.owner, 'latin1') },
    });
  }
}

/** Locks of one type that touch become one, as in POSIX. */
function withLock(ranges: readonly LockedRange[], wanted: LockedRange): LockedRange[] {
  const touching = ranges.filter(
    ({ start, end, isWrite }) => isWrite === wanted.isWrite && start <= wanted.end && wanted.start <= end,
  );
  const merged = {
    start: Math.min(wanted.start, ...touching.map(({ start }) => start)),
    end: Math.max(wanted.end, ...touching.map(({ end }) => end)),
    isWrite: wanted.isWrite,
  };
  return [...ranges.flatMap((range) => without(range, merged)), merged].sort((a, b) => a.start - b.start);
}

function stateOf(mds: Mds, context: Context, file: Inode, { locker }: ArgsOf<Operations['lock']>): Lock {
  if (locker.kind === 'known') return mds.states.resolveAs('lock', context, locker.stateid, file);
  const open = mds.states.resolveAs('open', context, locker.openStateid, file);
  const owner = locker.owner.owner.toString('latin1');
  const known = file.held('lock').find((lock) => lock.open === open && lock.owner === owner);
  return known ?? { kind: 'lock', client: context.client, file, stateid: newStateid(), owner, open, ranges: [] };
}

function lock(mds: Mds, context: Context, args: ArgsOf<Operations['lock']>): Stateid {
  const file = mds.current(context).asFile();
  mds.checkGrace(context.client, args.reclaim);
  const wanted = rangeOf(args);
  const state = stateOf(mds, context, file, args);
  if ((state.open.access & (wanted.isWrite ? Share.write : Share.read)) === 0) refuse('OPENMODE');
  checkFree(file, context.client, state.owner, wanted);
  state.ranges = withLock(state.ranges, wanted);
  return context.giving(advance(mds.states.add(state)));
}

export function lockOperations(mds: Mds): Handlers {
  return {
    lock: (context, args) => lock(mds, context, args),
    testLock(context, args) {
      if (mds.isInGrace) refuse('GRACE');
      checkFree(mds.current(context).asFile(), context.client, args.owner.owner.toString('latin1'), rangeOf(args));
    },
    unlock(context, args) {
      const state = mds.states.resolveAs('lock', context, args.stateid, mds.current(context));
      const freed = rangeOf(args);
      state.ranges = state.ranges.flatMap((range) => without(range, freed));
      return context.giving(advance(state));
    },
  };
}
