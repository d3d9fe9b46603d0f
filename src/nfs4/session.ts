import { backoffMs, ignore, within } from '../support/async.js';
import { now } from '../support/clock.js';
import * as xdr from '../xdr/index.js';
import { type Link, type Transmission, timedOut } from './link.js';
import { type Slot, SlotTable } from './slots.js';
import { type Operations, op, type Reply } from './wire/compound.js';
import type { Request, ResultOf } from './wire/operation.js';
import type { ChannelLimits } from './wire/session-operations.js';
import type { StatusName } from './wire/status.js';

export interface SessionCall extends Omit<Transmission, 'requests'> {
  readonly requests: readonly Request[];
  readonly cacheReply: boolean;
  readonly isUrgent: boolean;
  readonly gate?: () => void;
}

/** Told of each SEQUENCE that succeeds, with the time at which it was first sent. File data may use any connection. */
export type SequenceObserver = (flags: number, sentAt: number, isOnPrimary: boolean) => void;

/** After one of these, the two ends no longer agree on the session, and only a new one helps. */
const SESSION_FAULTS: readonly StatusName[] = [
  'BADSESSION',
  'DEADSESSION',
  'SEQ_MISORDERED',
  'SEQ_FALSE_RETRY',
  'BAD_HIGH_SLOT',
  'STALE_CLIENTID',
  'EXPIRED',
  'CONN_NOT_BOUND_TO_SESSION',
];

/** Sends compounds exactly once (RFC 5661, section 2.10.6): a lost reply is asked for again on the same slot. */
export class Session {
  readonly slots: SlotTable;
  #drained: Promise<void> | undefined;

  constructor(
    readonly id: Buffer,
    readonly limits: ChannelLimits,
    private readonly link: Link,
    private readonly observe: SequenceObserver,
  ) {
    this.slots = new SlotTable(limits.slots);
  }

  get isRetired(): boolean {
    return this.#drained !== undefined;
  }

  /** Takes no more calls. Resolves when those under way have ended. */
  retire(): Promise<void> {
    this.#drained ??= this.slots.close();
    return this.#drained;
  }

  /** The reply without its SEQUENCE, or undefined if nothing was carried out and the call should be made again. */
  async send(call: SessionCall): Promise<Reply | undefined> {
    const queuedAt = performance.now();
    const slot = await this.#acquire(call);
    if (slot === undefined) return undefined;
    try {
      // A lone SEQUENCE settles a doubt: whether it runs or is taken for a replay, its number is used up.
      if (slot.isInDoubt) await this.#sendOn(slot, { ...call, requests: [], into: undefined, cacheReply: false });
      return this.isRetired ? undefined : await this.#sendOn(slot, { ...call, queuedAt });
    } finally {
      this.slots.release(slot);
    }
  }

  async #acquire({ isUrgent, deadline }: SessionCall): Promise<Slot | undefined> {
    const granted = this.slots.acquire(isUrgent);
    try {
      return await within(deadline - now(), granted, () => timedOut(this.link.name));
    } catch (error) {
      granted.then((slot) => slot && this.slots.release(slot), ignore);
      throw error;
    }
  }

  async #sendOn(slot: Slot, call: SessionCall): Promise<Reply | undefined> {
    const wasInDoubt = slot.isInDoubt;
    const sentAt = now();
    const requests = (): Request[] => {
      call.gate?.();
      slot.isInDoubt = true;
      const position = { sessionId: this.id, sequenceId: slot.sequenceId, slot: slot.id };
      return [
        op.sequence({ ...position, highestSlot: this.slots.highestBusy, cacheReply: call.cacheReply }),
        ...call.requests,
      ];
    };

    let reply = await this.link.transmit({ ...call, requests });
    // DELAY from SEQUENCE itself: the server is still at work on an earlier copy (RFC 5661, section 2.10.6.2).
    for (let attempt = 0; reply.results.length === 0 && reply.status === 'DELAY'; attempt++) {
      if (now() >= call.deadline) throw timedOut(this.link.name);
      await this.link.pause(backoffMs(attempt, 20, 1000));
      reply = await this.link.transmit({ ...call, requests });
    }

    const [sequence, ...results] = reply.results as [ResultOf<Operations['sequence']>?, ...unknown[]];
    if (sequence === undefined) return this.#refused(slot, reply, wasInDoubt);
    if (sequence.slot !== slot.id || sequence.sequenceId !== slot.sequenceId || !sequence.sessionId.equals(this.id)) {
      void this.retire();
      throw new xdr.XdrError(`${this.link.name} answered for another slot than the one that was used`);
    }
    advance(slot);
    this.slots.forgetAbove(sequence.highestSlot);
    this.slots.limitTo(Math.min(sequence.highestSlot, sequence.targetHighestSlot));
    this.observe(sequence.flags, sentAt, !call.isBulk);
    return { ...reply, results };
  }

  #refused(slot: Slot, reply: Reply, wasInDoubt: boolean): Reply | undefined {
    slot.isInDoubt = false;
    if (reply.status === 'RETRY_UNCACHED_REP' || (reply.status === 'SEQ_FALSE_RETRY' && wasInDoubt)) {
      advance(slot);
    } else if (reply.status === 'BADSLOT' && slot.id > 0) {
      slot.sequenceId = 1;
      this.slots.limitTo(slot.id - 1);
      return undefined;
    } else if (SESSION_FAULTS.includes(reply.status)) {
      void this.retire();
      return undefined;
    }
    return reply;
  }
}

function advance(slot: Slot): void {
  slot.sequenceId = (slot.sequenceId + 1) >>> 0;
  slot.isInDoubt = false;
}
