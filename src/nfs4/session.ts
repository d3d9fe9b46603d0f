/**
 * Sends compounds exactly once (RFC 5661, section 2.10.6): a lost reply is asked for again on the same slot.
 *
 * A call that ends while a copy of it is unanswered keeps its slot, and a lone SEQUENCE is sent there until the server
 * has counted it. Whether that one runs or is taken for a replay, the number is used up, and no late copy can run.
 */
import type { Attempt } from '../handover/attempt.js';
import { RpcError } from '../rpc/errors.js';
import { backoffMs, deferred, ignore, within } from '../support/async.js';
import { now } from '../support/clock.js';
import * as xdr from '../xdr/index.js';
import { type Link, type Transmission, timedOut } from './link.js';
import { progressAfter } from './once.js';
import { type Slot, SlotTable } from './slots.js';
import type { Stragglers } from './stragglers.js';
import { type Operations, op, type Reply } from './wire/compound.js';
import type { Request, ResultOf } from './wire/operation.js';
import type { ChannelLimits } from './wire/session-operations.js';
import type { StatusName } from './wire/status.js';

export interface SessionCall extends Omit<Transmission, 'requests' | 'queuedAt' | 'onEncoded'> {
  readonly requests: readonly Request[];
  readonly cacheReply: boolean;
  readonly isUrgent: boolean;
  readonly gate?: () => void;
  readonly attempt?: Attempt | undefined;
}

/** Told of each SEQUENCE that succeeds, with the time at which it was first sent. File data may use any connection. */
export type SequenceObserver = (flags: number, sentAt: number, isOnPrimary: boolean) => void;

/** What all the sessions with one server share. */
export interface SessionSetting {
  readonly link: Link;
  readonly stragglers: Stragglers;
  /** Whose the lone SEQUENCEs are: a user's credential may be what the server has stopped taking. */
  readonly credential: Transmission['credential'];
}

/** The server will run no request of this session. */
export const SESSION_GONE: readonly StatusName[] = ['BADSESSION', 'DEADSESSION', 'STALE_CLIENTID', 'EXPIRED'];

/** It still would, but the two ends no longer agree on the session, and only a new one helps. */
const OUT_OF_STEP: readonly StatusName[] = [
  'SEQ_MISORDERED',
  'SEQ_FALSE_RETRY',
  'BAD_HIGH_SLOT',
  'CONN_NOT_BOUND_TO_SESSION',
];

/** A server that refuses a lone SEQUENCE this often will never count it. */
const MAX_REFUSED_SETTLEMENTS = 3;

export class Session {
  readonly slots: SlotTable;
  readonly #link: Link;
  readonly #gone = deferred();
  #drained: Promise<void> | undefined;
  #hasStragglers = false;
  #home: number;

  constructor(
    readonly id: Buffer,
    readonly limits: ChannelLimits,
    private readonly setting: SessionSetting,
    private readonly observe: SequenceObserver,
  ) {
    this.slots = new SlotTable(limits.slots);
    this.#link = setting.link;
    this.#home = setting.link.place;
  }

  /** The `place` of the address at which it was last known. Only there does BADSESSION mean that it is gone. */
  get home(): number {
    return this.#home;
  }

  get isAtHome(): boolean {
    return this.#home === this.#link.place;
  }

  get isRetired(): boolean {
    return this.#drained !== undefined;
  }

  /** Only its destruction will end some change that was given up on. */
  get hasStragglers(): boolean {
    return this.#hasStragglers;
  }

  /** Resolves at `markGone`. */
  get gone(): Promise<void> {
    return this.#gone.promise;
  }

  /** Takes no more calls. Resolves when those under way have ended. */
  retire(): Promise<void> {
    this.#drained ??= this.slots.close();
    this.setting.stragglers.wake();
    return this.#drained;
  }

  /** The server has destroyed or forgotten it, or we no longer talk to the server. */
  markGone(): void {
    void this.retire();
    this.#gone.resolve();
  }

  /** The reply without its SEQUENCE, or undefined if the session or the slot was refused: make the call again. */
  async send(call: SessionCall): Promise<Reply | undefined> {
    const queuedAt = performance.now();
    const slot = this.slots.tryAcquire(call.isUrgent) ?? (await this.#acquire(call));
    if (slot === undefined) return undefined;
    try {
      return this.isRetired ? undefined : await this.#sendOn(slot, call, queuedAt);
    } catch (error) {
      if (slot.unanswered > 0 && isTurnedAway(error)) slot.unanswered--;
      throw error;
    } finally {
      if (slot.unanswered === 0) this.slots.release(slot);
      else if (call.requests.some(({ spec }) => spec.mutates)) this.setting.stragglers.add(this.#outlast(slot, call));
      else void this.#settle(slot, call);
    }
  }

  async #acquire({ isUrgent, deadline }: SessionCall): Promise<Slot | undefined> {
    const granted = this.slots.acquire(isUrgent);
    try {
      return await within(deadline - now(), granted, () => timedOut(this.#link.name));
    } catch (error) {
      granted.then((slot) => slot && this.slots.release(slot), ignore);
      throw error;
    }
  }

  /** Resolves when no copy of the call can run any more. */
  async #outlast(slot: Slot, call: SessionCall): Promise<void> {
    if (!(await this.#settle(slot, call, true))) await this.#gone.promise;
  }

  /** Gives whether the slot has moved on. If it has not, the session is retired. */
  async #settle(slot: Slot, { minorVersion }: SessionCall, holdsChange = false): Promise<boolean> {
    const { credential } = this.setting;
    const lone = { minorVersion, credential, deadline: Infinity, requests: [], cacheReply: false, isUrgent: true };
    for (let attempt = 0, refusals = 0; slot.unanswered > 0 && !this.isRetired && !this.#link.isClosed; attempt++) {
      if (attempt > 0) await this.#link.pause(backoffMs(attempt, 20, 2000)).catch(ignore);
      const isAnswered = await this.#sendOn(slot, lone).then(
        () => true,
        () => false,
      );
      if (isAnswered && slot.unanswered > 0 && ++refusals >= MAX_REFUSED_SETTLEMENTS) void this.retire();
    }
    if (this.#link.isClosed) this.markGone();
    const isSettled = slot.unanswered === 0;
    this.#hasStragglers ||= holdsChange && !isSettled;
    this.slots.release(slot);
    return isSettled;
  }

  async #sendOn(slot: Slot, call: SessionCall, queuedAt?: number): Promise<Reply | undefined> {
    const followsOtherCall = slot.unanswered > 0;
    const sentAt = now();
    const { growths } = this.slots;
    const requests = (): Request[] => {
      call.gate?.();
      slot.unanswered++;
      return [
        op.sequence({
          sessionId: this.id,
          sequenceId: slot.sequenceId,
          slot: slot.id,
          highestSlot: this.slots.highestBusy,
          cacheReply: call.cacheReply,
        }),
        ...call.requests,
      ];
    };

    // Named one by one, because spreading an object and adding to it is slow on Node 20.
    const { minorVersion, credential, flavor, deadline, onTurnedAway, into, isBulk, attempt } = call;
    const onEncoded =
      attempt && ((requests: Buffer) => attempt.note({ kind: 'sent', minorVersion, flavor, credential, requests }));
    const transmission = {
      minorVersion,
      credential,
      flavor,
      deadline,
      onTurnedAway,
      into,
      isBulk,
      queuedAt,
      requests,
      onEncoded,
    };
    let reply = await this.#link.transmit(transmission);
    // DELAY from SEQUENCE itself: the server is still at work on an earlier copy (RFC 5661, section 2.10.6.2).
    for (let delays = 0; reply.results.length === 0 && reply.status === 'DELAY'; delays++) {
      slot.unanswered--;
      if (now() >= call.deadline) throw timedOut(this.#link.name);
      await this.#link.pause(backoffMs(delays, 20, 1000));
      reply = await this.#link.transmit(transmission);
    }

    const sequence = reply.results[0] as ResultOf<Operations['sequence']> | undefined;
    const results = reply.results.slice(1);
    if (sequence === undefined) return this.#refused(slot, reply, followsOtherCall);
    if (sequence.slot !== slot.id || sequence.sequenceId !== slot.sequenceId || !sequence.sessionId.equals(this.id)) {
      void this.retire();
      throw new xdr.XdrError(`${this.#link.name} answered for another slot than the one that was used`);
    }
    attempt?.note(progressAfter(call.requests, results));
    advance(slot);
    this.#home = this.#link.place;
    // A slow reply tells of the table as it was. To forget slots that have come since would make replays of new calls.
    if (growths === this.slots.growths) this.slots.follow(sequence.highestSlot, sequence.targetHighestSlot);
    this.observe(sequence.flags, sentAt, !call.isBulk);
    if (reply.status === 'DEADSESSION') void this.retire();
    return { status: reply.status, results, detail: reply.detail };
  }

  #refused(slot: Slot, reply: Reply, followsOtherCall: boolean): Reply | undefined {
    const { status } = reply;
    slot.unanswered--;
    if (status === 'RETRY_UNCACHED_REP' && slot.unanswered > 0) advance(slot);
    else if (status === 'SEQ_FALSE_RETRY' && followsOtherCall) advance(slot);
    else if (status === 'BADSLOT' && slot.id > 0) {
      this.slots.lose(slot);
      return undefined;
    } else if (SESSION_GONE.includes(status)) {
      if (this.isAtHome) slot.unanswered = 0;
      void this.retire();
      return undefined;
    } else if (OUT_OF_STEP.includes(status) || status === 'BADSLOT' || status === 'RETRY_UNCACHED_REP') {
      void this.retire();
      return undefined;
    }
    return reply;
  }
}

/** The server's RPC layer has answered that it will not run the call. */
const isTurnedAway = (error: unknown): boolean =>
  error instanceof RpcError && (error.code === 'auth' || error.code === 'version');

function advance(slot: Slot): void {
  slot.sequenceId = (slot.sequenceId + 1) >>> 0;
  slot.unanswered = 0;
}
