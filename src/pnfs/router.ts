/** Chooses the path of each read and write, and another when that one fails. */
import type { IoRight } from '../nfs4/io-right.js';
import { backoffMs, Mutex } from '../support/async.js';
import { now } from '../support/clock.js';
import { MAX_IO, MAX_STREAM_READ } from '../support/slab.js';
import type { Core } from './core.js';
import { DirectIoError, type Iomode, type LayoutName, type Placement } from './driver.js';
import type { HeldLayout } from './held-layout.js';
import type { FileHost } from './host.js';
import { LayoutSeeker, type Refusal } from './layout-seeker.js';
import { MdsPath } from './mds-path.js';
import { isDenial, isMdsRefusal, type MdsService, Sampler } from './mds-service.js';
import type { Transfer } from './path.js';
import { MdsUnfit, Stranded } from './stranded.js';

/** Where a file's bytes live, or why that is not known. */
export type LayoutMap =
  | { readonly layout: LayoutName; readonly placements: readonly Placement[] }
  | { readonly layout: undefined; readonly reason: string };

export interface RouterEvents {
  /** Writes that had finished are not safe: everything not yet committed must be sent again. */
  onLoss(): void;
  /** The MDS failed a commit: the writes that had finished are not safe. */
  onRefusal(error: unknown): void;
}

/** How many layouts in a row may fail one transfer, or one commit, before the MDS takes over. */
const MAX_FAILURES = 3;
/** And how many may be taken away from under it. */
const MAX_INTERRUPTIONS = 8;

const FIRST_DETOUR_MS = 2000;
const LONGEST_DETOUR_MS = 60_000;

/** How long a busy server is asked for a layout, before an MDS that has not been seen to hold data takes over. */
const UNEXAMINED_WAIT_MS = 15_000;

const MAX_MAP_REQUESTS = 4096;

const SMALL_FILE: Refusal = { reason: 'the file is small', isPlanned: true };

const largestTransfer = ({ offer }: HeldLayout, iomode: Iomode): number =>
  iomode === 'read' && offer.driver.relaysReads ? MAX_STREAM_READ : MAX_IO;

/** A transfer that has been handed to the MDS, and why. */
interface AtMds {
  readonly moved: Promise<number>;
  readonly because: Refusal;
}

/**
 * Sends each of a file's transfers directly or through the MDS. Writes are on one path at a time: before the path
 * changes, those under way have ended and been committed, so a later write cannot be overtaken by an earlier one.
 */
export class Router {
  readonly #mds: MdsPath;
  readonly #seeker: LayoutSeeker;
  readonly #service: MdsService;
  readonly #sampler: Sampler;
  readonly #stranded: Stranded;
  /** Held while the path changes, or the layout grows. */
  readonly #changing = new Mutex();
  /** Until this time the MDS serves, and no layout is asked for. */
  #detourEnd = 0;
  #detourCause: Refusal = SMALL_FILE;
  #isDetourNew = false;
  #detours = 0;
  /** The MDS has refused this file's I/O, so none goes there by choice. */
  #shunsMds = false;
  #commits = 0;
  #failedCommits = 0;
  #lastPlannedReason: string | undefined;

  constructor(
    private readonly core: Core,
    private readonly host: FileHost,
    private readonly events: RouterEvents,
  ) {
    this.#mds = new MdsPath(core, host, () => events.onLoss());
    this.#service = core.types.serviceOf(host.fileSystem);
    this.#sampler = new Sampler(this.#service, host.fileHandle);
    this.#stranded = new Stranded(core.patienceMs, () => this.#endDetour());
    this.#seeker = new LayoutSeeker(core, host, {
      onLoss: (cause) => {
        const layout = this.#seeker.layout;
        if (layout !== undefined) this.#judge(layout, cause, ++this.#failedCommits, 0);
        events.onLoss();
      },
      onCommitted: () => {
        this.#sampler.keep();
        if (this.#seeker.layout?.failure === undefined) this.#failedCommits = this.#detours = 0;
      },
    });
  }

  /** More than MAX_IO only where that makes no read slower: a driver that takes less gets the parts one after another. */
  get largestRead(): number {
    const layout = this.#seeker.layout;
    if (layout !== undefined) return largestTransfer(layout, 'read');
    return this.#detourEnd === Infinity && this.#mds.limit('read') >= MAX_STREAM_READ ? MAX_STREAM_READ : MAX_IO;
  }

  /** Gives the number of bytes moved, which is short only for a read that met the end of the file at the MDS. */
  async transfer(whole: Transfer): Promise<number> {
    let rest = whole;
    let failures = 0;
    let interruptions = 0;
    let tries = 0;
    const startedAt = now();
    if (whole.iomode === 'write') this.#sampler.noteWriting(whole);
    for (;;) {
      const done = rest.offset - whole.offset;
      const layout = this.#layoutAt(rest);
      whole.parking?.setOpen(
        layout === undefined || (layout.offer.driver.relaysReads === true && !this.#sampler.wantsSample),
      );
      if (layout === undefined) {
        const atMds = this.#isSettledOnMds
          ? this.#throughMds(rest, this.#detourCause, startedAt)
          : await this.#choosePath(rest, ++interruptions, startedAt);
        if (atMds === undefined) continue;
        try {
          return done + (await atMds.moved);
        } catch (error) {
          if (!this.#isTurnedAway(error, atMds.because)) throw error;
          if (!atMds.because.isPlanned)
            await this.#stranded.wait(atMds.because, error, { tries: ++tries, waitedMs: now() - startedAt });
        }
        interruptions = 0;
        continue;
      }

      const granted = layout.held(rest.iomode).reachFrom(rest.offset) - rest.offset;
      const length = Math.min(rest.bytes.length, granted, largestTransfer(layout, rest.iomode));
      try {
        const part = length === rest.bytes.length ? rest : { ...rest, bytes: rest.bytes.subarray(0, length) };
        await layout.transfer(part);
        // The commit that is under way would be taken to cover it.
        if (this.#commits === 0 && !whole.isRepair) this.#sampler.noteDirect(part);
        if (length === rest.bytes.length) return whole.bytes.length;
        rest = { ...rest, offset: rest.offset + length, bytes: rest.bytes.subarray(length) };
        interruptions = 0;
      } catch (error) {
        if (error instanceof DirectIoError) this.#judge(layout, error, ++failures, now() - startedAt);
      }
    }
  }

  /** Makes safe the writes that have finished, or reports what became of them. Never rejects. */
  async commit(): Promise<void> {
    this.#commits++;
    await this.#seeker.layout?.commit();
    this.#commits--;
    await this.#commitAtMds();
  }

  /** A sound lasting layout stays while the file is in use: it says nothing of size or mode, and can be recalled. */
  releaseLayout(): Promise<void> {
    return this.#changing.run(async () => {
      const layout = this.#seeker.layout;
      if (!(layout?.offer.driver.isLasting && layout.isUsable && this.host.isInUse)) await this.#seeker.release();
      this.#sampler.letGo(this.host.change);
    });
  }

  assumeGranted(): void {
    this.#seeker.assumeGranted();
  }

  giveWay(): void {
    this.#seeker.giveWay();
  }

  /** Gets read segments for the whole file. */
  map(right: IoRight, fileSize: number): Promise<LayoutMap> {
    return this.#changing.run(async () => {
      let offset = 0;
      for (let requests = 0; requests < MAX_MAP_REQUESTS && offset < Math.max(fileSize, 1); requests++) {
        const probe: Transfer = { iomode: 'read', right, offset, bytes: Buffer.alloc(1), fileSize };
        const refusal = this.#layoutAt(probe) === undefined ? await this.#seek(probe) : undefined;
        if (refusal !== undefined) return { layout: undefined, reason: refusal.reason };
        offset = this.#seeker.layout?.held('read').reachFrom(offset) ?? 0;
      }
      const layout = this.#seeker.layout as HeldLayout;
      return { layout: layout.offer.driver.name, placements: layout.describe() };
    });
  }

  /** Gets a layout for all of `transfers`, even where the MDS would serve by choice. Undefined if there is none. */
  layoutFor(transfers: readonly Transfer[]): Promise<HeldLayout | undefined> {
    return this.#changing.run(async () => {
      for (const transfer of transfers)
        if (this.#layoutAt(transfer) === undefined && (await this.#seek(transfer, false)) !== undefined) break;
      return this.#seeker.layout;
    });
  }

  get #isSettledOnMds(): boolean {
    return (
      this.#seeker.layout === undefined && this.#changing.used === 0 && !this.#isDetourNew && now() < this.#detourEnd
    );
  }

  get #mayChooseMds(): boolean {
    return this.#service.mayServe && !this.#shunsMds;
  }

  #layoutAt({ iomode, right, offset }: Transfer): HeldLayout | undefined {
    const layout = this.#seeker.layout;
    return layout?.isUsable && right.isValid && layout.held(iomode).reachFrom(offset) > offset ? layout : undefined;
  }

  /** Ends with a layout that is worth a try, or with the transfer begun through the MDS while nothing could interfere. */
  async #choosePath(transfer: Transfer, interruptions: number, startedAt: number): Promise<AtMds | undefined> {
    if (!transfer.right.isValid) await transfer.right.withStateid(async () => {});
    return this.#changing.run(async () => {
      if (interruptions > MAX_INTERRUPTIONS)
        this.#detour({ reason: 'the layout keeps being taken away', isBusy: true, isPassing: true }, 0);
      else if (this.#layoutAt(transfer) !== undefined) return undefined;

      let because = this.#detourCause;
      if (now() >= this.#detourEnd) {
        const mayBeSmall = this.#seeker.layout === undefined && this.#mayChooseMds;
        const refusal =
          mayBeSmall && transfer.fileSize <= this.#service.smallFileBytes ? SMALL_FILE : await this.#seek(transfer);
        if (refusal === undefined) return undefined;
        this.#noteRefusal(refusal);
        because = refusal;
      }
      // Linux's server makes even the holder's own WRITE wait for the layout.
      await this.#seeker.release();
      if (this.#isDetourNew) await this.#service.examine();
      this.#isDetourNew = false;
      return this.#throughMds(transfer, because, startedAt);
    });
  }

  #seek(transfer: Transfer, mayChooseMds = this.#mayChooseMds): Promise<Refusal | undefined> {
    return this.#seeker.seek(transfer, mayChooseMds, async () => {
      await this.#mds.writes.idle();
      await this.#commitAtMds();
    });
  }

  #throughMds(transfer: Transfer, because: Refusal, startedAt: number): AtMds {
    if (!because.isPlanned && !this.#mayStandIn(because, startedAt))
      return { because, moved: Promise.reject(new MdsUnfit()) };
    if (transfer.iomode === 'read') return { because, moved: this.#mds.read(transfer) };
    return { because, moved: this.#mds.write(transfer).then(() => transfer.bytes.length) };
  }

  /** Whether what the MDS accepts can be taken for done. One that refuses does no harm by being asked. */
  #mayStandIn({ isBusy }: Refusal, startedAt: number): boolean {
    const service = this.#service;
    if (!isBusy || !service.isUnexamined || service.hasRefused) return !service.hasSeparateCopy;
    service.hasWaitedInVain ||= now() - startedAt >= Math.min(UNEXAMINED_WAIT_MS, this.core.patienceMs / 2);
    return service.hasWaitedInVain;
  }

  /** Takes in a failure at the MDS, and tells whether a layout may yet do the work. */
  #isTurnedAway(error: unknown, because: Refusal): boolean {
    if (error instanceof MdsUnfit) return true;
    if (!isMdsRefusal(error) || because.isPermanent || this.#service.home === 'mds') return false;
    this.#service.noteRefusal(error);
    this.#shunsMds = true;
    return because.isPlanned === true || !isDenial(error);
  }

  #commitAtMds(): Promise<void> {
    return this.#mds.commit().catch((error) => this.events.onRefusal(error));
  }

  /** Decides between a fresh layout and the MDS, after `layout` has failed. */
  #judge(layout: HeldLayout, failure: DirectIoError, failures: number, wastedMs: number): void {
    // A device that turns out to be out of reach is found so again by the next layout, which then moves on a type.
    const isCurable =
      failure.code === 'stale' ||
      failure.code === 'unreachable' ||
      (failure.code === 'failed' && (layout.prefersFreshLayout || this.#service.isUnexamined));
    const reason = `${layout.offer.driver.name}: ${failure.message}`;
    if (isCurable && failures < MAX_FAILURES) this.core.statistics.noteFreshLayout(reason);
    else this.#detour({ reason, isPassing: this.#seeker.isOutage(failure), cause: failure.cause }, wastedMs);
  }

  #noteRefusal(refusal: Refusal): void {
    const { reason, isPlanned, isPermanent } = refusal;
    if (isPermanent) [this.#detourEnd, this.#detourCause] = [Infinity, refusal];
    if (!isPlanned) this.#detour(refusal, 0);
    else if (reason !== this.#lastPlannedReason) this.core.statistics.countFallback(reason, 'info');
    this.#lastPlannedReason = isPlanned ? reason : undefined;
  }

  /** A device that fails slowly is left alone for longer, so that most of the time goes to work and not to waiting. */
  #detour(cause: Refusal, wastedMs: number): void {
    if (now() < this.#detourEnd) return;
    this.#detourEnd = now() + Math.max(backoffMs(this.#detours++, FIRST_DETOUR_MS, LONGEST_DETOUR_MS), 2 * wastedMs);
    this.#detourCause = cause;
    this.#isDetourNew = true;
    if (this.#service.hasSeparateCopy) this.core.statistics.noteFreshLayout(cause.reason);
    else this.core.statistics.countFallback(cause.reason);
  }

  #endDetour(): void {
    if (this.#detourEnd !== Infinity) this.#detourEnd = 0;
  }
}
