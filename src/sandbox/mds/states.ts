/** Stateids and what they stand for (RFC 5661, section 8.2). */
import { randomBytes } from 'node:crypto';
import { SequenceFlag } from '../../nfs4/wire/session-operations.js';
import type { StatusName } from '../../nfs4/wire/status.js';
import { CURRENT_STATEID, type Stateid, seqidDistance } from '../../nfs4/wire/types.js';
import { Condition } from '../../support/async.js';
import type { Range } from '../../support/range.js';
import type { Referring } from '../nfs4/callbacks.js';
import type { Client } from '../nfs4/clients.js';
import type { Context } from '../nfs4/context.js';
import type { HeldLayout, HeldSegment, Iomode, LayoutProvider } from '../provider.js';
import { refuse } from '../refusal.js';
import type { Inode } from './inode.js';

interface Common {
  readonly client: Client;
  readonly file: Inode;
  stateid: Stateid;
  /** Set once it is revoked: what its use is answered with, until FREE_STATEID. */
  revokedAs?: StatusName;
}

export interface Open extends Common {
  readonly kind: 'open';
  readonly owner: string;
  access: number;
  deny: number;
  /** Its stateid when its upload began, and when a LAYOUTRETURN ended that. A further OPEN begins another. */
  uploadBegunAt?: Stateid;
  uploadEndedAt?: Stateid;
}

export interface LockedRange extends Range {
  readonly isWrite: boolean;
}

export interface Lock extends Common {
  readonly kind: 'lock';
  readonly owner: string;
  readonly open: Open;
  ranges: readonly LockedRange[];
}

export interface Delegation extends Common {
  readonly kind: 'delegation';
  readonly referring: Referring;
  recall?: Promise<unknown>;
  /** Of a write delegation: the file at the grant, and what CB_GETATTR has told since. */
  readonly writing?: { readonly change: bigint; readonly size: number; isAsking?: boolean; reportedSize?: number };
}

/** What a recall or a return is about. */
export interface LayoutScope extends Range {
  readonly iomode: Iomode | 'any';
}

export interface Layout extends Common, Omit<HeldLayout, 'file' | 'stateid'> {
  readonly kind: 'layout';
  readonly provider: LayoutProvider;
  readonly recalls: Set<LayoutScope>;
  segments: readonly HeldSegment[];
  referring: Referring;
}

export type State = Open | Lock | Delegation | Layout;

/** The anonymous stateid, or the one that bypasses locks. */
export const isSpecial = ({ other }: Stateid): boolean =>
  other.every((byte) => byte === 0) || other.every((byte) => byte === 0xff);

export const newStateid = (): Stateid => ({ seqid: 0, other: randomBytes(12) });

export function advance(state: State): Stateid {
  state.stateid = { ...state.stateid, seqid: state.stateid.seqid + 1 };
  return state.stateid;
}

const keyOf = ({ other }: Stateid): string => other.toString('hex');

export class States {
  /** Notified whenever something is given back. */
  readonly changed = new Condition();
  readonly #stateByKey = new Map<string, State>();
  readonly #revoked = new Set<State>();

  constructor(private readonly onEnd: (file: Inode) => void) {}

  get all(): State[] {
    return [...this.#stateByKey.values()];
  }

  /** All but the revoked. */
  get live(): State[] {
    return this.all.filter(({ revokedAs }) => revokedAs === undefined);
  }

  get revokedCount(): number {
    return this.#revoked.size;
  }

  add<S extends State>(state: S): S {
    this.#stateByKey.set(keyOf(state.stateid), state);
    state.file.states.add(state);
    return state;
  }

  remove(state: State): void {
    this.#stateByKey.delete(keyOf(state.stateid));
    this.#revoked.delete(state);
    this.#end(state);
  }

  /** Ends state against its holder's will. */
  revoke(state: State, status: StatusName): void {
    if (!state.file.states.has(state)) return;
    state.revokedAs = status;
    this.#revoked.add(state);
    state.file.states.delete(state);
    if (state.kind === 'layout') state.provider.fence?.(state);
    if (state.kind === 'open')
      for (const lock of state.file.held('lock')) if (lock.open === state) this.revoke(lock, status);
    this.#end(state);
  }

  forget(client: Client): void {
    for (const state of this.#stateByKey.values()) {
      if (state.client !== client) continue;
      this.revoke(state, 'EXPIRED');
      this.remove(state);
    }
  }

  /** SEQUENCE's flags, which stay set until the client has freed what was revoked (section 18.46.3). */
  statusFlags(client: Client): number {
    let flags = 0;
    for (const { client: holder, kind, revokedAs } of this.#revoked) {
      if (holder !== client) continue;
      if (revokedAs === 'EXPIRED') flags |= SequenceFlag.allStateExpired;
      else if (kind === 'open' || kind === 'lock') flags |= SequenceFlag.stateRevoked;
      else flags |= SequenceFlag.recallableStateRevoked;
    }
    return flags;
  }

  /** Whoever holds it, and even if it is revoked. */
  find(stateid: Stateid): State | undefined {
    return this.#stateByKey.get(keyOf(stateid));
  }

  /** The live state behind a stateid that a client showed (sections 8.2.4 and 12.5.3). */
  resolve(context: Context, shown: Stateid, file?: Inode): State {
    const meansCurrent = shown.seqid === CURRENT_STATEID.seqid && shown.other.equals(CURRENT_STATEID.other);
    const stateid = meansCurrent ? (context.current?.stateid ?? refuse('BAD_STATEID')) : shown;
    const state = this.find(stateid);
    if (state === undefined || state.client !== context.client) refuse('BAD_STATEID');
    if (state.revokedAs !== undefined) refuse(state.revokedAs);
    if (file !== undefined && state.file !== file) refuse('BAD_STATEID');
    if (stateid.seqid === 0) return state.kind === 'layout' ? refuse('BAD_STATEID') : state;
    const age = seqidDistance(state.stateid.seqid, stateid.seqid);
    if (age < 0) refuse('BAD_STATEID');
    // Layout operations may run side by side, so theirs may lag by as many as the session has slots.
    return age > (state.kind === 'layout' ? context.session.slots.length : 0) ? refuse('OLD_STATEID') : state;
  }

  resolveAs<Kind extends State['kind']>(
    kind: Kind,
    context: Context,
    shown: Stateid,
    file: Inode,
  ): Extract<State, { kind: Kind }> {
    const state = this.resolve(context, shown, file);
    return state.kind === kind ? (state as Extract<State, { kind: Kind }>) : refuse('BAD_STATEID');
  }

  #end(state: State): void {
    state.file.states.delete(state);
    if (state.kind === 'layout') state.segments = [];
    this.onEnd(state.file);
    this.changed.notify();
  }
}
