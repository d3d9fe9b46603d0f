/**
 * One file's layout, from its first LAYOUTGET to its LAYOUTRETURN, and the one gate between its driver and storage.
 *
 *     EMPTY --extend--> USABLE <----------------------+  extend, transfer and commit
 *       |                |   |                        |
 *       |                |   +-- window closed --> WAITING for a SEQUENCE (not for a lasting layout)
 *       |                |                            |
 *       +----------------+----------------------------+
 *       |  a recall, a failure, broken trust, the last close, or a change through the MDS
 *       v
 *     LEAVING     the gate is shut; transfers end; the last commit; failed writes settle
 *       |
 *       v
 *     CLOSED --LAYOUTRETURN, a bulk return, or forgotten--> GONE     its devices are let go
 *
 * There is no way back from LEAVING: further I/O takes a new layout.
 */
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { IoRight } from '../nfs4/io-right.js';
import { COMPOUND_OVERHEAD } from '../nfs4/registration.js';
import { op } from '../nfs4/wire/compound.js';
import type { WireSegment } from '../nfs4/wire/layout-operations.js';
import { ignore, Mutex } from '../support/async.js';
import { now } from '../support/clock.js';
import { messageOf } from '../support/errors.js';
import type { Permit } from '../support/permit.js';
import { type Range, RangeSet, roundDown, roundUp } from '../support/range.js';
import { MAX_IO, PAGE } from '../support/slab.js';
import { XdrError } from '../xdr/index.js';
import type { Core } from './core.js';
import type { DeviceUser } from './devices.js';
import {
  DirectIoError,
  type Iomode,
  type Layout,
  type LayoutFile,
  type LayoutUpdate,
  type Placement,
} from './driver.js';
import { STAT_AFTERWARDS, WHOLE_FILE_COMMIT } from './file-requests.js';
import type { FileHost } from './host.js';
import { LayoutNotes } from './layout-notes.js';
import type { RegisteredLayout } from './layout-registry.js';
import { type LayoutRequest, LayoutState } from './layout-state.js';
import { type Trust, WindowedTrust } from './layout-trust.js';
import type { Offer } from './layout-types.js';
import { ioLimit } from './mds-path.js';
import { Activity, type Transfer } from './path.js';

/** Thrown by the gate: the layout may no longer be used, through no fault of a device. */
export class GateClosed extends Error {}

export interface LayoutEvents {
  /** Writes that had finished under this layout are not safe, and must be sent again. */
  onLoss(cause: DirectIoError): void;
  onCommitted(): void;
}

/** Past this many, the layout is returned and a new one begun. */
const MAX_SEGMENTS = 65_536;

const NO_RANGE: Range = { start: 0, end: 0 };

const TOO_SLOW = 'the server answers too slowly for a recall to be heard in time';

export class HeldLayout implements DeviceUser, RegisteredLayout {
  readonly state: LayoutState;
  readonly blockSize: number;
  wasRecalled = false;
  /** The first failure of a device or of the layout itself. */
  failure: DirectIoError | undefined;

  readonly #layout: Layout;
  readonly #held = { read: new RangeSet(), write: new RangeSet() };
  readonly #transfers = new Activity();
  readonly #additions = new Activity();
  readonly #committing = new Mutex();
  readonly #notes: LayoutNotes;
  readonly #trust: Trust;
  /** The same object, where the layout is good only within the recall window. */
  readonly #windowed: WindowedTrust | undefined;
  #segmentCount = 0;
  #uncommitted: Range | undefined;
  #hasLostWrites = false;
  #seemsIdle = false;
  #hasFailedWrite = false;
  #closed: Promise<Buffer> | undefined;
  #returned: Promise<void> | undefined;

  constructor(
    private readonly core: Core,
    readonly host: FileHost,
    readonly offer: Offer,
    private readonly events: LayoutEvents,
  ) {
    const { layoutBlockSize = 0 } = host.fileSystem;
    this.blockSize = layoutBlockSize >= 512 && layoutBlockSize <= 64 * MAX_IO ? layoutBlockSize : PAGE;
    this.state = new LayoutState(core.mds, host.fileHandle, offer.type);
    this.#notes = new LayoutNotes(core.mds.options.ledger, host.fileHandle, offer.type);
    this.#trust = core.layouts.newTrust(offer.driver);
    this.#windowed = this.#trust instanceof WindowedTrust ? this.#trust : undefined;
    this.#layout = offer.driver.begin(this.#fileForDriver());
    core.layouts.add(this);
  }

  get isUsable(): boolean {
    return !this.isLeaving && this.#trust.holds;
  }

  get isLeaving(): boolean {
    return this.#closed !== undefined;
  }

  get seemsIdle(): boolean {
    return this.#seemsIdle;
  }

  set seemsIdle(seemsIdle: boolean) {
    const isAtWork = !this.#transfers.isIdle || !this.#additions.isIdle || this.state.isAsking;
    this.#seemsIdle = seemsIdle && !isAtWork;
  }

  get isEmpty(): boolean {
    return this.#segmentCount === 0;
  }

  get isFull(): boolean {
    return this.#segmentCount >= MAX_SEGMENTS;
  }

  get iomode(): Iomode {
    return this.#held.write.ranges.length > 0 ? 'write' : 'read';
  }

  get prefersFreshLayout(): boolean {
    return this.#layout.prefersFreshLayout;
  }

  /** The file's change attribute, as of the last grant or commit. */
  get change(): bigint | undefined {
    return this.#notes.change;
  }

  isRebuilt(offset: number): boolean {
    return this.#layout.isRebuilt?.(offset) ?? false;
  }

  held(iomode: Iomode): Pick<RangeSet, 'reachFrom' | 'nextStartAfter'> {
    return this.#held[iomode];
  }

  describe(): Placement[] {
    return this.#layout.describe();
  }

  /** LAYOUTGET. Fails with the server's Nfs4Error, a DirectIoError or GateClosed. */
  async extend(right: IoRight, request: LayoutRequest): Promise<void> {
    this.#seemsIdle = false;
    const { segments, fileSize, change } = await this.state.get(right, request, () => {
      this.#trust.begin();
      if (!this.isUsable || !this.core.mds.isInGoodStanding) throw new GateClosed();
    });
    this.#notes.change = change;
    this.#additions.enter();
    try {
      // Without the size, a driver cannot tell the last block's data from what must be zeroed.
      if (fileSize === undefined) throw new DirectIoError('stale', "the server did not give the file's size");
      for (const segment of segments) await this.#add(segment, fileSize);
    } catch (error) {
      throw this.#fail(error);
    } finally {
      this.#additions.leave();
    }
  }

  /** Moves the whole of `transfer`, which must lie in held segments. Fails with a DirectIoError or GateClosed. */
  async transfer({ iomode, right, offset, bytes, mustBeStable, row, isRepair, fileSize }: Transfer): Promise<void> {
    const end = offset + bytes.length;
    const gate = (): Permit | undefined => this.#gate(iomode, right, offset, end);
    const window = this.#windowed?.window;
    this.#seemsIdle = false;
    this.#transfers.enter();
    window?.enter();
    try {
      if (window?.hasHeadroom === false) await this.#confirm();
      gate();
      if (iomode === 'write') {
        const notes = this.#notes.about(row, isRepair);
        await this.#layout.write({ offset, right, gate, isStable: mustBeStable?.(), notes }, bytes);
        this.#noteWritten(offset, isRepair ? Math.min(end, fileSize) : end);
      } else {
        const safeUntil = window?.closesAt;
        await this.#layout.read({ offset, right, gate }, bytes);
        // Had the layout been lost during the read, these could be another file's bytes.
        if (safeUntil !== undefined && now() >= safeUntil) await this.#confirm();
        if (!this.#trust.isUnbroken) throw new GateClosed();
      }
      this.core.statistics.countBytes(iomode, this.offer.driver.name, bytes.length, this.host);
    } catch (error) {
      this.#hasFailedWrite ||= iomode === 'write';
      throw this.#fail(error);
    } finally {
      window?.leave();
      this.#transfers.leave();
    }
  }

  /** Makes safe the writes that have finished, or reports their loss. Never rejects. */
  commit(): Promise<void> {
    return this.#committing.run(async () => {
      // Writes that the driver has just finished get to be counted here too, so that both commit the same set.
      await nextTurn();
      const written = this.#uncommitted;
      if (written === undefined) return;
      this.#uncommitted = undefined;
      try {
        // What the driver had to commit went with the commit that failed, and later writes may build on it.
        if (this.#hasLostWrites) throw new GateClosed();
        await this.#commitRange(written);
        this.events.onCommitted();
      } catch (error) {
        this.#hasLostWrites = true;
        this.#fail(error);
        this.events.onLoss(this.failure ?? new DirectIoError('stale', 'the layout was lost before its commit'));
      }
    });
  }

  /** Closes the gate, lets I/O end, and commits. Gives the body of the return. Never rejects. */
  close(): Promise<Buffer> {
    this.#closed ??= Promise.resolve().then(async () => {
      await this.#transfers.idle();
      await this.commit();
      if (this.failure !== undefined && this.offer.driver.commitsWithoutRange)
        await this.#commitFailure().catch(ignore);
      return this.#layout.finish();
    });
    return this.#closed;
  }

  /** Closes the layout, and returns it. Never rejects. */
  giveBack(): Promise<void> {
    this.#returned ??= this.close()
      .then((body) => this.#return(body))
      .catch((error) => this.core.log.warn({ reason: messageOf(error) }, 'a layout could not be returned'))
      .then(() => this.#notes.clear());
    return this.#returned;
  }

  /**
   * Ends a layout for reading with no word to the server, unless there is something to report. Otherwise the server
   * still counts it, and `state` is the caller's to end. Never rejects.
   */
  forget(): Promise<void> {
    this.#returned ??= this.close().then((body) => {
      const isOwed = this.wasRecalled || body.length > 0 || this.failure !== undefined;
      return isOwed ? this.#return(body).catch(ignore) : this.#letGo();
    });
    return this.#returned;
  }

  onDeviceForgotten(): void {
    void this.giveBack();
  }

  /** The one check between a driver and storage. A disk obeys any write, so it allows nothing that it is unsure of. */
  #gate(iomode: Iomode, right: IoRight, start: number, end: number): Permit | undefined {
    const isGranted = this.#held[iomode].reachFrom(start) >= end;
    const isEntitled = right.isValid && (iomode === 'read' || right.canWrite);
    if (!isGranted || !isEntitled || !this.isUsable) throw new GateClosed();
    if (this.#windowed !== undefined && this.#windowed.remainingMs() <= 0) throw new GateClosed();
    return this.#windowed;
  }

  #noteWritten(offset: number, end: number): void {
    const { start: first = offset, end: last = end } = this.#uncommitted ?? {};
    this.#uncommitted = { start: Math.min(first, offset, end - 1), end: Math.max(last, end) };
  }

  /** Waits until the server has lately been heard to leave us the layout, or fails. */
  async #confirm(): Promise<void> {
    const isInTime = await this.#windowed
      ?.confirm(() => this.isUsable)
      .catch(() => {
        throw new GateClosed();
      });
    this.#checkUsable();
    if (isInTime !== false) return;
    this.offer.suspend(TOO_SLOW);
    throw new DirectIoError('failed', TOO_SLOW);
  }

  async #return(body: Buffer): Promise<void> {
    const followsFailedWrite = this.#hasFailedWrite || this.#hasLostWrites;
    try {
      if (await this.state.giveBack(body, followsFailedWrite && this.failure !== undefined)) return;
    } finally {
      this.#letGo();
      this.state.end();
    }
    await this.core.layouts.bulkRecallDone();
    // A bulk return has no body, and the MDS must hear of a failed write before its bytes are sent again.
    if (body.length > 0 && followsFailedWrite) await this.state.reportAfresh(body);
  }

  #letGo(): void {
    // A return waits for no driver to reach its devices, but to close them under it would look like their failure.
    void this.#additions.idle().then(() => this.core.devices.releaseAll(this));
    this.core.layouts.delete(this);
  }

  #checkUsable(): void {
    if (!this.isUsable) throw new GateClosed();
  }

  async #add({ offset, length, iomode, content }: WireSegment, fileSize: number): Promise<void> {
    this.#checkUsable();
    if (content.type !== this.offer.type)
      throw new DirectIoError('invalid', 'the layout is of another type than was asked for');
    if (iomode === 'any' || length === 0 || !Number.isSafeInteger(offset))
      throw new DirectIoError('invalid', 'a segment has no valid range or iomode');
    const range = { start: offset, end: offset + length > Number.MAX_SAFE_INTEGER ? Infinity : offset + length };
    await this.#layout.add({ ...range, iomode, body: content.body, fileSize });
    this.core.devices.noteAccepted(this);
    this.#segmentCount++;
    this.#held[iomode].add(range);
    if (!this.#layout.readsNeedReadSegment) this.#held.read.add(range);
  }

  async #commitRange(written: Range): Promise<void> {
    const { overwrittenBlock } = this.#layout;
    const updates = await this.#updates();
    const isShown = await this.#showOverwrite(overwrittenBlock);
    const unit = this.offer.driver.asksForWholeFile ? 1 : this.blockSize;
    const whole = { start: roundDown(written.start, unit), end: roundUp(written.end, unit) };
    let attributes = updates.length === 0 ? (await this.state.onFile([STAT_AFTERWARDS]))[1] : undefined;
    for (const [index, { body, range = whole }] of updates.entries()) {
      // The last piece carries the size, also when the last bytes went to blocks that need no commit of their own.
      const end = index === updates.length - 1 ? Math.max(range.end, whole.end) : range.end;
      const start = Math.min(range.start, roundDown(written.end - 1, unit));
      attributes = await this.#sendCommit(
        this.offer.driver.commitsWithoutRange ? NO_RANGE : { start, end },
        Math.min(end, written.end) - 1,
        body,
      );
    }
    this.host.onWritten(written.end, attributes);
    if (!isShown) throw new DirectIoError('stale', 'the layout was taken before the server had seen an overwrite');
  }

  /**
   * Linux's server serves READ and WRITE from its page cache, which a commit empties only of the blocks that it lists.
   * Any LAYOUTGET empties all of it. That comes first, so that nobody finds the old bytes under the new change attribute.
   * During a recall there is no LAYOUTGET, and whoever caused it may put the old bytes back: ours must then be sent again.
   */
  async #showOverwrite(start: number | undefined): Promise<boolean> {
    if (start === undefined) return true;
    const { blockSize } = this;
    const request = { iomode: 'write', start, end: start + blockSize, minLength: blockSize } as const;
    return this.state.getAgain(request, () => this.wasRecalled);
  }

  async #commitFailure(): Promise<void> {
    if (this.iomode === 'read') return;
    for (const { body } of await this.#updates()) await this.#sendCommit(NO_RANGE, undefined, body);
  }

  #sendCommit(...commit: Parameters<LayoutState['commit']>): ReturnType<LayoutState['commit']> {
    return this.#notes.committing(() => this.state.commit(...commit));
  }

  #updates(): Promise<readonly LayoutUpdate[]> {
    return this.#layout.commit(this.core.mds.limits.maxRequest - COMPOUND_OVERHEAD);
  }

  /** Ends the layout after an error, and gives what to throw for it. */
  #fail(error: unknown): DirectIoError | GateClosed {
    // A write that the gate stopped halfway leaves the driver's picture of the file in doubt too.
    void this.giveBack();
    if (error instanceof GateClosed) return error;
    const failure = asDirectIoError(error, !this.#trust.isUnbroken || this.wasRecalled);
    this.failure ??= failure;
    if (failure.forgetDevice !== undefined) this.core.devices.forget(this.offer.type, failure.forgetDevice);
    return failure;
  }

  #fileForDriver(): LayoutFile {
    const { type, driver } = this.offer;
    const { state } = this;
    return {
      get stateid() {
        return state.stateid;
      },
      returnSoon: () => void this.giveBack(),
      fileHandle: this.host.fileHandle,
      type,
      blockSize: this.blockSize,
      ioLimits: { read: ioLimit(this.core, this.host, 'read'), write: ioLimit(this.core, this.host, 'write') },
      device: async (id) => {
        if (!this.core.layouts.has(this) && this.#additions.isIdle) throw new GateClosed();
        return this.core.devices.acquire(this, driver, type, id);
      },
      commitThroughMds: async () => (await this.state.onFile([WHOLE_FILE_COMMIT]))[1],
      reportErrors: ({ start, end }, errors) =>
        this.state.report((stateid) => op.layoutError({ offset: start, length: end - start, stateid, errors })),
      reportStatistics: ({ body, ...totals }) =>
        this.state.report((stateid) => op.layoutStats({ ...totals, stateid, update: { type, body } })),
    };
  }
}

function asDirectIoError(error: unknown, wasInDoubt: boolean): DirectIoError {
  if (error instanceof DirectIoError) return error;
  if (error instanceof XdrError)
    return new DirectIoError('invalid', `the layout does not decode: ${error.message}`, { cause: error });
  return new DirectIoError(wasInDoubt ? 'stale' : 'failed', messageOf(error), { cause: error });
}
