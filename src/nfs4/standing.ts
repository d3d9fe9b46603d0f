/** How we stand with the server, from the flags of its SEQUENCE replies (RFC 5661, section 18.46.3) and from the lease. */
import type { EventEmitter } from 'node:events';
import { now } from '../support/clock.js';
import type { Lease } from './lease.js';
import { SequenceFlag } from './wire/session-operations.js';

export interface ClientEvents {
  /** The server has forgotten our client id, and all state with it. The reclaimer runs next. */
  stateLost: [];
  /** The server says that it has revoked some state: test the stateids, and free the dead ones. Repeats until then. */
  stateRevoked: [];
  /** `doubts` has grown. */
  doubt: [reason: string];
  devicesChanged: [];
}

const REVOKED =
  SequenceFlag.allStateExpired |
  SequenceFlag.someStateExpired |
  SequenceFlag.stateRevoked |
  SequenceFlag.recallableStateRevoked;
const CALLBACKS_DOWN =
  SequenceFlag.callbackPathDown |
  SequenceFlag.callbackContextsExpired |
  SequenceFlag.sessionCallbackPathDown |
  SequenceFlag.backChannelFault;
const DEVICES_CHANGED = SequenceFlag.deviceChanged | SequenceFlag.deviceDeleted;

/** A flag stays set until its cause is mended, so it is acted on no more often than this. */
const FLAG_INTERVAL_MS = 1000;

export class Standing {
  /** The server has said that it will call back on the primary connection. */
  hasBackChannel = false;
  /** See `Nfs4Client.heardUpTo`. */
  heardUpTo = -Infinity;
  #doubts = 0;
  #flags = 0;
  #flagsHandledAt = -Infinity;

  constructor(
    private readonly events: EventEmitter<ClientEvents>,
    private readonly lease: Lease,
    private readonly wantsCallbacks: boolean,
  ) {}

  get doubts(): number {
    return this.#doubts;
  }

  get isGood(): boolean {
    return this.hasBackChannel && (this.#flags & (REVOKED | CALLBACKS_DOWN)) === 0 && this.lease.remainingMs > 0;
  }

  get hasRevokedState(): boolean {
    return (this.#flags & REVOKED) !== 0;
  }

  get lacksBackChannel(): boolean {
    return this.wantsCallbacks && (!this.hasBackChannel || (this.#flags & CALLBACKS_DOWN) !== 0);
  }

  onNewSession(hasBackChannel: boolean): void {
    this.hasBackChannel = hasBackChannel;
    this.#flags = 0;
  }

  /** Gives whether the callback slots are out of step, which only a new session mends. */
  onSequence(flags: number, sentAt: number): boolean {
    if (this.lease.remainingMs === 0) this.doubt('the lease ran out');
    this.lease.renewedBy(sentAt);
    const raised = flags & ~this.#flags;
    this.#flags = flags;
    if (flags === 0 || (raised === 0 && now() - this.#flagsHandledAt < FLAG_INTERVAL_MS)) return false;
    this.#flagsHandledAt = now();

    if (flags & REVOKED) {
      this.doubt('the server revoked state');
      this.events.emit('stateRevoked');
    }
    if (flags & DEVICES_CHANGED) this.events.emit('devicesChanged');
    if ((flags & CALLBACKS_DOWN) === 0 || !this.wantsCallbacks) return false;
    this.doubt('the server could not call back');
    // Once the caller has had its turn to retire the session.
    if (raised & CALLBACKS_DOWN) queueMicrotask(() => this.lease.probe());
    return (raised & SequenceFlag.backChannelFault) !== 0;
  }

  doubt(reason: string): void {
    this.#doubts++;
    this.events.emit('doubt', reason);
  }
}
