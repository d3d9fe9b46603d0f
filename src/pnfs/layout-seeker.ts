/** Gets a layout for one file, or the reason why there is none. */
import { hasStatus, isStateLost, Nfs4Error } from '../nfs4/errors.js';
import { isSlip, REPEATS_AFTER_SLIP } from '../nfs4/verdict.js';
import { op } from '../nfs4/wire/compound.js';
import { ANONYMOUS_STATEID } from '../nfs4/wire/types.js';
import { backoffMs, sleep } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import type { Core } from './core.js';
import { DirectIoError } from './driver.js';
import { GateClosed, HeldLayout, type LayoutEvents } from './held-layout.js';
import type { FileHost } from './host.js';
import { isBelowThreshold, requestFor } from './layout-request.js';
import { type LayoutState, TRY_AGAIN } from './layout-state.js';
import type { Offer } from './layout-types.js';
import type { Transfer } from './path.js';

/** Why a transfer gets no layout. One that goes as planned says nothing about the next transfer. */
export interface Refusal {
  readonly reason: string;
  readonly isPlanned?: boolean;
  /** No other layout type would fare better. */
  readonly isFinal?: boolean;
  /** Nor will any later transfer. */
  readonly isPermanent?: boolean;
  /** The server is busy with the file, and has not said no. */
  readonly isBusy?: boolean;
  /** It is worth waiting out, where the MDS cannot stand in. */
  readonly isPassing?: boolean;
  readonly cause?: unknown;
}

const BELOW_THRESHOLD: Refusal = { reason: "below the server's mdsthreshold", isPlanned: true, isFinal: true };

/** With pauses that double from the first, these add up to about half a second, or five if the MDS is to be avoided. */
const TRIES = { ordinary: 7, avoidingMds: 12 };
const FIRST_PAUSE_MS = 10;
const LONGEST_PAUSE_MS = 1000;

/** Lets whoever caused a recall go first. */
const PAUSE_AFTER_RECALL_MS = 20;

/** Gets one file the layout that a transfer needs. One call at a time. */
export class LayoutSeeker {
  #layout: HeldLayout | undefined;
  /** Of a layout for reading, while one for writing is sought in its place. */
  #forgotten: LayoutState | undefined;
  #avoidsMds = false;
  #wasGranted = false;
  #wasRecalled = false;

  constructor(
    private readonly core: Core,
    private readonly host: FileHost,
    private readonly events: LayoutEvents,
  ) {}

  /** It may be on its way back. */
  get layout(): HeldLayout | undefined {
    return this.#layout;
  }

  /** A device does not answer, where devices have been seen to work. */
  isOutage(error: unknown): boolean {
    const isSilent =
      error instanceof DirectIoError && (error.code === 'unreachable' || error.forgetDevice !== undefined);
    return isSilent && this.#hasWorkingDevices;
  }

  /**
   * Returns a disk's layout unasked, if others have wanted it before. A client that is refused tries again ever more
   * slowly, and would never find it free while we take it back after each recall.
   */
  giveWay(): void {
    if (this.#wasRecalled && !this.#layout?.offer.driver.isLasting) void this.#layout?.giveBack();
  }

  /** An earlier daemon was writing the file, so a server that has no layout for it now is taken to have had one. */
  assumeGranted(): void {
    this.#wasGranted = true;
  }

  async release(): Promise<void> {
    const layout = this.#layout;
    if (layout === undefined) return;
    await layout.giveBack();
    this.#avoidsMds = layout.prefersFreshLayout;
    this.#wasRecalled ||= layout.wasRecalled;
    if (this.#layout === layout) this.#layout = undefined;
    if (layout.wasRecalled) await sleep(PAUSE_AFTER_RECALL_MS);
  }

  /**
   * Resolves with a layout held at the transfer's offset, or with none held at all and the reason. The server's
   * `mdsthreshold` counts only with `mayChooseMds`.
   */
  async seek(
    transfer: Transfer,
    mayChooseMds: boolean,
    beforeFirstGrant: () => Promise<void>,
  ): Promise<Refusal | undefined> {
    const offers = await this.core.types.offersOf(this.host.fileSystem);
    if (offers.length === 0)
      return { reason: this.core.types.whyNone(this.host.fileSystem), isPlanned: true, isPermanent: true };
    const hindrance = this.core.whyNoLayouts?.();
    if (hindrance !== undefined) return { reason: hindrance, isPassing: true };

    if (this.#layout?.isUsable === false) await this.release();
    // The type in use stays in use, though a better one may have come within reach.
    const current = this.#layout?.offer;
    let first: Refusal | undefined;
    for (const offer of current === undefined ? offers : [current, ...offers.filter((other) => other !== current)]) {
      const isWaived = mayChooseMds && this.#layout === undefined && isBelowThreshold(this.host, offer.type, transfer);
      const refusal = isWaived ? BELOW_THRESHOLD : await this.#seekType(offer, transfer, beforeFirstGrant);
      await this.#forgotten?.endInFavourOf(this.#layout?.state);
      this.#forgotten = undefined;
      if (refusal === undefined) {
        this.#wasGranted = true;
        if (first !== undefined) this.core.statistics.noteOtherType(first.reason, offer.driver.name);
        return undefined;
      }
      await this.release();
      const named = { ...refusal, reason: `${offer.driver.name}: ${refusal.reason}` };
      first = first === undefined ? named : { ...named, reason: `${first.reason}; ${named.reason}` };
      if (refusal.isFinal) break;
    }
    return first;
  }

  async #seekType(
    offer: Offer,
    transfer: Transfer,
    beforeFirstGrant: () => Promise<void>,
  ): Promise<Refusal | undefined> {
    if (this.#layout === undefined) {
      if (offer.suspendedFor !== undefined) return { reason: offer.suspendedFor, isPassing: this.#hasWorkingDevices };
      const declined = await this.#prepare(offer, transfer);
      if (declined !== undefined) return declined;
      await beforeFirstGrant();
    }
    let isExact = false;
    for (let attempt = 0, failures = 0, slips = 0; ; attempt++) {
      try {
        await this.#ask(offer, transfer, isExact);
        return undefined;
      } catch (error) {
        if (!isExact && hasStatus(error, 'NOSPC', 'DQUOT', 'FBIG', 'BADIOMODE', 'ACCESS', 'OPENMODE')) {
          isExact = true;
          continue;
        }
        if (error instanceof Nfs4Error && isSlip(error.code) && slips++ < REPEATS_AFTER_SLIP) continue;
        if (!isPassing(error)) return this.#refusalFor(offer, error);
        // DELAY, unlike LAYOUTTRYLATER, also asks that what is held be left unused (RFC 8435, section 5.1.1).
        const mustPause = hasStatus(error, 'DELAY') && this.#layout?.isEmpty === false;
        if (mustPause || isStateLost(error) || hasStatus(error, 'OLD_STATEID', 'BADLAYOUT')) await this.release();
        // During grace the MDS would serve no I/O either.
        if (!hasStatus(error, 'GRACE') && ++failures >= (this.#avoidsMds ? TRIES.avoidingMds : TRIES.ordinary)) {
          const reason = error instanceof GateClosed ? this.#whyClosed() : messageOf(error);
          return { reason, isFinal: true, isBusy: true, isPassing: true };
        }
        await sleep(backoffMs(attempt, FIRST_PAUSE_MS, LONGEST_PAUSE_MS));
      }
    }
  }

  async #prepare(offer: Offer, { right }: Transfer): Promise<Refusal | undefined> {
    const { mds } = this.core;
    const setHint = async (body: Buffer): Promise<void> => {
      const hint = op.setAttr({ stateid: ANONYMOUS_STATEID, attributes: { layoutHint: { type: offer.type, body } } });
      await mds.call([op.putFh(this.host.fileHandle), hint], { credential: right.credential });
    };
    try {
      await offer.prepare(mds.epoch, { setHint });
      return undefined;
    } catch (error) {
      offer.suspend(messageOf(error));
      return { reason: messageOf(error) };
    }
  }

  async #ask(offer: Offer, transfer: Transfer, isExact: boolean): Promise<void> {
    const held = this.#layout;
    const { asksForWholeFile, upgrade } = offer.driver;
    const isOutgrown = asksForWholeFile && upgrade !== 'add' && transfer.iomode === 'write' && held?.iomode === 'read';
    if (isOutgrown && upgrade === 'forget' && held.isUsable && !held.isEmpty) {
      this.#forgotten = held.state;
      void held.forget();
    }
    if (held !== undefined && (!held.isUsable || held.isFull || isOutgrown)) await this.release();
    if (!this.core.mds.isInGoodStanding) await this.core.mds.renew();
    await this.core.layouts.bulkRecallDone();

    if (this.#layout === undefined) offer.driver.checkBeforeLayoutGet?.(this.host.fileHandle);
    this.#layout ??= new HeldLayout(this.core, this.host, offer, this.events);
    const layout = this.#layout;
    const holdsOffset = (): boolean => layout.held(transfer.iomode).reachFrom(transfer.offset) > transfer.offset;
    const request = requestFor(layout, transfer, isExact);
    await layout.extend(transfer.right, request);
    // A server that cuts a file into segments may have begun with the first.
    if (!holdsOffset() && offer.driver.asksForWholeFile && request.start === 0)
      await layout.extend(transfer.right, requestFor(layout, transfer, isExact));
    if (!holdsOffset()) throw new DirectIoError('invalid', 'the layout does not cover the range that was asked for');
  }

  #refusalFor(offer: Offer, error: unknown): Refusal {
    const reason = messageOf(error);
    // While any device of a type is in use, a fault is that of one file's devices, and costs the other files nothing.
    const isOutOfReach =
      error instanceof DirectIoError && error.code === 'unreachable' && !this.core.devices.hasProvenDevice(offer.type);
    if (isOutOfReach || hasStatus(error, 'UNKNOWN_LAYOUTTYPE', 'NOTSUPP')) offer.suspend(reason);
    // A server may have no layout for a file while that file's devices are down.
    const isPassing = hasStatus(error, 'LAYOUTUNAVAILABLE') ? this.#wasGranted : this.isOutage(error);
    return {
      reason,
      isFinal: !(error instanceof DirectIoError || error instanceof Nfs4Error),
      isPassing,
      cause: error,
    };
  }

  get #hasWorkingDevices(): boolean {
    return this.core.types.serviceOf(this.host.fileSystem).hasWorkingDevices;
  }

  #whyClosed(): string {
    return this.core.mds.isInGoodStanding
      ? 'the layout keeps being recalled'
      : 'the server cannot call us back, or has revoked state';
  }
}

function isPassing(error: unknown): boolean {
  if (error instanceof DirectIoError) return error.code === 'stale';
  if (error instanceof GateClosed || isStateLost(error)) return true;
  return hasStatus(error, ...TRY_AGAIN);
}
