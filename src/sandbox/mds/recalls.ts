/** Taking back delegations and layouts (RFC 5661, sections 10.4.4 and 12.5.5). What is kept for a lease is revoked. */
import { callback } from '../../nfs4/wire/callback-operations.js';
import type { Request } from '../../nfs4/wire/operation.js';
import type { StatusName } from '../../nfs4/wire/status.js';
import { LayoutType } from '../../nfs4/wire/types.js';
import { ignore, within } from '../../support/async.js';
import { overlaps, WHOLE_FILE } from '../../support/range.js';
import type { Config } from '../config.js';
import { without } from '../data-file.js';
import { hasHabit } from '../habits.js';
import { callBack, type Referring } from '../nfs4/callbacks.js';
import type { Client } from '../nfs4/clients.js';
import type { HeldSegment } from '../provider.js';
import { refuse } from '../refusal.js';
import { advance, type Delegation, type Layout, type LayoutScope, type State, type States } from './states.js';

export const EVERYTHING: LayoutScope = { ...WHOLE_FILE, iomode: 'any' };

export const isIn = (scope: LayoutScope, segment: HeldSegment): boolean =>
  overlaps(scope, segment) && (scope.iomode === 'any' || scope.iomode === segment.iomode);

/** Of one file system, or of all. */
export interface BulkRecall {
  readonly client: Client;
  readonly type: number;
  readonly volume: Layout['file']['volume'] | undefined;
  readonly iomode: LayoutScope['iomode'];
}

const isUnder = ({ client, type, volume }: BulkRecall, layout: Layout): boolean =>
  layout.client === client && layout.type === type && (volume ?? layout.file.volume) === layout.file.volume;

export class Recalls {
  readonly #bulkRecalls = new Map<BulkRecall, () => boolean>();

  constructor(
    private readonly config: Config,
    private readonly states: States,
  ) {}

  get #leaseMs(): number {
    return 1000 * this.config.leaseSeconds;
  }

  send(
    client: Client,
    request: Request,
    referring?: Referring,
    isWanted = () => client.sessions.size > 0,
  ): Promise<StatusName> {
    return callBack(client, request, this.#leaseMs, {
      referring,
      isWanted,
    });
  }

  /** Takes part of a layout from its holder. `body` is that of the LAYOUTRETURN. */
  takeBack(layout: Layout, scope: LayoutScope, body: Buffer = Buffer.alloc(0)): void {
    if (!layout.file.states.has(layout)) return;
    layout.segments = layout.segments.flatMap((held) => (isIn(scope, held) ? without(held, scope) : [held]));
    for (const recall of layout.recalls)
      if (!layout.segments.some((held) => isIn(recall, held))) layout.recalls.delete(recall);
    try {
      layout.provider.returned?.(layout, scope, body);
    } finally {
      if (layout.segments.length === 0) this.states.remove(layout);
      this.states.changed.notify();
    }
  }

  delegation(state: Delegation): Promise<unknown> {
    const { client, file, stateid, referring } = state;
    const isHeld = (): boolean => file.states.has(state);
    state.recall ??= Promise.all([
      this.send(
        client,
        callback.recallDelegation({ stateid, truncate: false, fileHandle: file.handle }),
        referring,
        isHeld,
      ),
      this.#revokeUnlessGivenUp(state, isHeld),
    ]);
    return state.recall;
  }

  /** Resolves, with the client's answer, once that part of the layout is no longer held. */
  layout(layout: Layout, wanted: LayoutScope = EVERYTHING, changed = false): Promise<StatusName> {
    const { start: offset, end } = wanted;
    const scope = { kind: 'file', fileHandle: layout.file.handle, offset, length: end - offset } as const;
    const { client, referring } = layout;
    const type = hasHabit(this.config, 'recallsUnderWrongType') ? LayoutType.flexfiles : layout.type;
    const request = callback.recallLayout({ ...wanted, type, changed, scope: { ...scope, stateid: advance(layout) } });
    return this.layouts(client, [layout], wanted, request, referring);
  }

  async bulk(recall: BulkRecall): Promise<StatusName> {
    const { client, type, volume, iomode } = recall;
    const scope = volume
      ? ({ kind: 'fsid', fsid: { major: volume.id, minor: 0n } } as const)
      : ({ kind: 'all' } as const);
    const layouts = this.states.live.filter(
      (state): state is Layout => state.kind === 'layout' && isUnder(recall, state),
    );
    const wanted = { ...EVERYTHING, iomode };
    const request = callback.recallLayout({ type, iomode, changed: false, scope });
    const referring = layouts.slice(-16).flatMap((layout) => layout.referring);
    this.#bulkRecalls.set(recall, () => layouts.some(({ segments }) => segments.some((held) => isIn(wanted, held))));
    return this.layouts(client, layouts, wanted, request, referring).finally(() => this.#bulkRecalls.delete(recall));
  }

  /** During a bulk recall, only LAYOUTCOMMIT may name a layout (RFC 5661, section 12.5.5.2.1.5). */
  checkNoBulkRecall(layout: Layout): void {
    for (const [recall, isOwed] of this.#bulkRecalls) if (isUnder(recall, layout) && isOwed()) refuse('RECALLCONFLICT');
  }

  /** Starts a recall of the whole layout, unless one is under way. */
  demand(layout: Layout): void {
    if (layout.recalls.size === 0) void this.layout(layout);
  }

  async layouts(
    client: Client,
    layouts: readonly Layout[],
    wanted: LayoutScope,
    request: Request,
    referring?: Referring,
  ): Promise<StatusName> {
    const recall = { ...wanted };
    const affected = layouts.filter(({ segments }) => segments.some((held) => isIn(recall, held)));
    const isOwed = (layout: Layout): boolean => layout.file.states.has(layout) && layout.recalls.has(recall);
    for (const layout of affected) layout.recalls.add(recall);
    const ends = affected.map((layout) => this.#revokeUnlessGivenUp(layout, () => isOwed(layout)));
    const isWanted = affected.length === 0 ? undefined : () => affected.some(isOwed);
    const isImpatient = isWanted !== undefined && hasHabit(this.config, 'givesUpOnRecalls');
    const status = await (isImpatient
      ? this.#sendImpatiently(client, request, referring, isWanted)
      : this.send(client, request, referring, isWanted));
    const isDropped =
      status === 'NOMATCHING_LAYOUT' ||
      (isImpatient && status === 'CB_PATH_DOWN') ||
      (status !== 'OK' && hasHabit(this.config, 'recallsUnderWrongType'));
    if (isDropped) for (const layout of affected.filter(isOwed)) this.takeBack(layout, recall);
    await Promise.all(ends);
    return status;
  }

  /** DELAY is an answer, after which the wait begins again. */
  async #sendImpatiently(
    client: Client,
    request: Request,
    referring: Referring | undefined,
    isWanted: () => boolean,
  ): Promise<StatusName> {
    const patienceMs = 1000 * Math.max(1, Math.floor(this.config.leaseSeconds / 10));
    for (;;) {
      const session = client.callbackSession;
      const status = await callBack(client, request, patienceMs, { referring, isWanted, stopsAtDelay: true });
      if (!isWanted()) return status;
      if (status === 'CB_PATH_DOWN' && session !== undefined) session.hasBackChannelFault = true;
      if (status !== 'DELAY') return status;
    }
  }

  async #revokeUnlessGivenUp(state: State, isHeld: () => boolean): Promise<void> {
    const givenUp = async (): Promise<void> => {
      while (isHeld()) await this.states.changed.wait();
    };
    await within(this.#leaseMs, givenUp(), () => new Error('kept')).catch(ignore);
    if (isHeld()) this.states.revoke(state, 'DELEG_REVOKED');
  }
}
