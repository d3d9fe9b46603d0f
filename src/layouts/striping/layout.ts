/** The part of a layout that the objects driver and the draft flex-files driver have in common. */
import {
  type DirectIo,
  DirectIoError,
  type Iomode,
  type Layout,
  type LayoutFile,
  type LayoutUpdate,
  type Placement,
  type Segment,
} from '../../pnfs/driver.js';
import { allEnded, ignore } from '../../support/async.js';
import { messageOf } from '../../support/errors.js';
import { contains } from '../../support/range.js';
import { inParallel } from '../data-servers/pieces.js';
import { type HeldSegment, Segments, type Span } from '../data-servers/segments.js';
import { Columns } from './columns.js';
import { type Component, ComponentError } from './component.js';
import type { StripingEngine } from './engine.js';
import { type DataMap, Geometry, requireOfLayout, SCHEMES } from './geometry.js';
import { ComponentState, isUndescribed, type Member } from './member.js';
import { StripeIo, type StripeSet } from './stripe-io.js';
import { StripeLocks } from './stripe-locks.js';
import type { FailedIo } from './wire.js';

/** With a few hundred bytes an entry, this keeps a report within any server's request size. */
const MAX_REPORT_ENTRIES = 256;

export interface DecodedSegment<C extends Component> {
  readonly map: DataMap;
  /** The place of the first of `components` among all those of the file. */
  readonly firstIndex: number;
  /** Mirrors are neighbours. Undefined for one that is marked as missing. */
  readonly components: readonly (C | undefined)[];
}

interface StripedSegment extends HeldSegment, StripeSet {
  readonly members: readonly (Member | undefined)[];
}

export abstract class StripedLayout<C extends Component> implements Layout {
  /** Both drafts ask for that order (rfc5664bis, section 7; flex-files-02, section 6). */
  readonly prefersFreshLayout = true;
  readonly #segments = new Segments<StripedSegment>();
  readonly #stateByKey = new Map<string, ComponentState<C>>();
  readonly #locks = new StripeLocks();

  constructor(
    private readonly engine: StripingEngine,
    private readonly holder: Pick<LayoutFile, 'returnSoon'>,
  ) {}

  protected abstract decode(body: Buffer, iomode: Iomode): DecodedSegment<C>;
  /** The body of a LAYOUTCOMMIT, once all is flushed. */
  protected abstract encodeUpdate(hasFailedWrite: boolean): Promise<Buffer>;
  protected abstract encodeReturn(failures: readonly (FailedIo & { component: C })[]): Buffer;

  async add({ start, end, iomode, body }: Segment): Promise<void> {
    const { map, firstIndex, components } = this.decode(body, iomode);
    const geometry = new Geometry(map);
    checkComponents(geometry, firstIndex, components);
    const members = components.map((component) => component && { component, state: this.#stateOf(component) });
    await openAll(
      members.filter((member) => member !== undefined),
      this.engine,
    );

    const { copies } = geometry;
    const columnByIndex = new Map<number, Member[]>();
    for (let at = 0; at < members.length; at += copies) {
      const present = members.slice(at, at + copies).filter((member) => member !== undefined);
      columnByIndex.set((firstIndex + at) / copies, present);
    }
    const { engine } = this;
    const set = { geometry, columns: new Columns(columnByIndex, engine), locks: this.#locks, engine };
    this.#segments.add({ start, end, iomode, members, ...set });
  }

  async read(io: DirectIo, into: Buffer): Promise<void> {
    await inParallel(this.#stripeIos(io, into, false), (stripe) => stripe.read());
  }

  async write(io: DirectIo, data: Buffer): Promise<void> {
    await inParallel(this.#stripeIos(io, data, true), (stripe) => stripe.write());
  }

  async commit(): Promise<readonly LayoutUpdate[]> {
    await this.#flush();
    return [{ body: await this.encodeUpdate(this.#states.some((state) => state.hasFailedWrite)) }];
  }

  async finish(): Promise<Buffer> {
    // Data that reached the disk while its parity did not would be a torn stripe that nobody knows of.
    await this.#flush().catch(ignore);
    const failed = this.#states.filter((state) => state.failure !== undefined);
    const share = Math.floor(MAX_REPORT_ENTRIES / failed.length / 2);
    return this.encodeReturn(
      failed.flatMap((state) => state.report(share).map((entry) => ({ ...entry, component: state.component }))),
    );
  }

  isRebuilt(offset: number): boolean {
    const segment = this.#segments.spans('any').find(({ start, end }) => start <= offset && offset < end)?.segment;
    if (segment === undefined) return true;
    const { geometry, columns } = segment;
    const stripe = geometry.stripeAt(offset);
    return columns.isDoubtful(stripe.columnOf(Math.floor((offset - stripe.start) / geometry.unit)));
  }

  describe(): Placement[] {
    return this.#segments.spans('any').map(placementOf);
  }

  get #states(): ComponentState<C>[] {
    return [...this.#stateByKey.values()];
  }

  async #flush(): Promise<void> {
    await allEnded(this.#states.map((state) => state.flush()));
  }

  #stateOf(component: C): ComponentState<C> {
    const state =
      this.#stateByKey.get(component.key) ??
      new ComponentState(component, (failure) => {
        // A read may work round the failure, and the MDS should still hear of it promptly, but not from every file.
        if (failure.code === 'failed' && this.engine.suspect(component.deviceId)) this.holder.returnSoon();
      });
    this.#stateByKey.set(component.key, state);
    return state;
  }

  /** All are made before any begins, so that a refusal leaves nothing half done. */
  #stripeIos(io: DirectIo, whole: Buffer, isWrite: boolean): StripeIo[] {
    return this.#segments.parts(isWrite ? 'write' : 'any', io.offset, whole).flatMap(({ segment, offset, bytes }) => {
      const { geometry } = segment;
      const stripes = [...geometry.stripesOver({ start: offset, end: offset + bytes.length })];
      // Another client may hold the rest of a stripe, and write its parity too (rfc5664bis, section 5.4.5).
      const ownsParity = !isWrite || geometry.parity === 0 || stripes.every((stripe) => contains(segment, stripe));
      requireOfLayout(ownsParity, 'allows writing only part of a parity stripe');
      return stripes.map((stripe) => new StripeIo(segment, stripe, { ...io, offset }, bytes));
    });
  }
}

function checkComponents({ columns, copies }: Geometry, first: number, components: readonly (Component | undefined)[]) {
  requireOfLayout(components.length > 0, 'lists no components');
  requireOfLayout(first + components.length <= columns * copies, 'lists more components than it has');
  requireOfLayout(first % copies === 0 && components.length % copies === 0, 'lists only some mirrors of a component');
  const keys = components.flatMap((component) => component?.key ?? []);
  requireOfLayout(new Set(keys).size === keys.length, 'lists a component twice');
}

/** A device that cannot be opened is a failed component. One that breaks the rules spoils the layout. */
async function openAll(members: readonly Member[], engine: StripingEngine): Promise<void> {
  const open = async ({ component, state }: Member): Promise<void> => {
    try {
      if (state.failure === undefined) state.name = await component.open();
    } catch (error) {
      if (error instanceof DirectIoError && ['invalid', 'stale'].includes(error.code)) throw error;
      const isJudged = error instanceof ComponentError || isUndescribed(error);
      const cause = isJudged ? error : new ComponentError('unreachable', messageOf(error));
      state.fail(cause, { start: 0, end: 0 }, false);
    }
  };
  // A suspect device is opened by the first I/O that cannot do without it.
  const trusted = members.filter(({ component }) => !engine.isSuspect(component.deviceId));
  await allEnded((trusted.length > 0 ? trusted : members).map(open));
  const failure = members[0]?.state.failure;
  if (failure !== undefined && members.every(({ state }) => state.failure !== undefined)) {
    throw failure.code === 'stale' ? failure : new DirectIoError('unreachable', failure.message, { cause: failure });
  }
}

function placementOf({ start, end, segment: { geometry, members } }: Span<StripedSegment>): Placement {
  const { scheme, copies, columns, width, unit } = geometry;
  const nesting = width < columns ? `, in groups of ${width}` : '';
  const mirrors = Array.from({ length: copies }, (_, copy) =>
    members
      .filter((_, index) => index % copies === copy)
      .map((member) => ({ device: member?.state.name ?? 'missing' })),
  );
  return { start, end, kind: SCHEMES[scheme].title + nesting, stripeUnit: unit, mirrors };
}
