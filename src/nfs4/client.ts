import { EventEmitter } from 'node:events';
import type { Credential } from '../rpc/message.js';
import { backoffMs, ignore, within } from '../support/async.js';
import { now } from '../support/clock.js';
import { messageOf } from '../support/errors.js';
import { roundDown } from '../support/range.js';
import { PAGE } from '../support/slab.js';
import { BackChannel, type CallbackHandler, type CallbackName } from './back-channel.js';
import { hasStatus, Nfs4Error } from './errors.js';
import { Lease } from './lease.js';
import { Link, type LinkOptions, timedOut } from './link.js';
import { COMPOUND_OVERHEAD, Registration, type RegistrationOptions } from './registration.js';
import { Session } from './session.js';
import { maskOf } from './wire/attributes.js';
import { op, type Reply } from './wire/compound.js';
import { optional, type Request, type Results } from './wire/operation.js';
import { type ChannelLimits, SequenceFlag } from './wire/session-operations.js';

export interface ClientOptions extends LinkOptions, RegistrationOptions {
  /** How long a call may go unanswered before it fails: Infinity for a hard mount. */
  readonly patienceMs: number;
  /** For a data server, whose lease is as long as that of its MDS (RFC 5661, section 13.1.1). */
  readonly leaseSeconds?: number;
}

export interface CallOptions {
  /** The identity's, if left out. */
  readonly credential?: Credential;
  /**
   * `urgent` may take the slot that is kept free: for returning what the server has recalled.
   * `recovery` is for the reclaimer alone. It passes while all other calls wait, and implies `sameEpoch`.
   */
  readonly lane?: 'urgent' | 'recovery';
  /** Fail with STALE_CLIENTID rather than go on under a new client id. */
  readonly sameEpoch?: boolean;
  /** Fail with BADSESSION if the session dies before the reply has come, rather than risk doing the work twice. */
  readonly atMostOnce?: boolean;
  /** Receives the data of a READ, which must be the last operation. */
  readonly into?: Buffer;
  /** File data, to be spread over the connections. */
  readonly isBulk?: boolean;
  /** The compound does no harm if it runs twice, so its reply need not fit in the server's cache. */
  readonly isRepeatable?: boolean;
  /** A limit on the whole call, waits for DELAY and GRACE included. */
  readonly patienceMs?: number;
  /** Fail with DELAY or GRACE instead of waiting and trying again. */
  readonly noDelay?: boolean;
  /** Called right before each transmission. What it throws ends the call. */
  readonly gate?: () => void;
}

interface ClientEvents {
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
  SequenceFlag.callbackPathDown | SequenceFlag.sessionCallbackPathDown | SequenceFlag.backChannelFault;
const DEVICES_CHANGED = SequenceFlag.deviceChanged | SequenceFlag.deviceDeleted;

/** A flag stays set until its cause is mended, so it is acted on no more often than this. */
const FLAG_INTERVAL_MS = 1000;

const GOODBYE_MS = 3000;
const MAX_SESSIONS_PER_CALL = 16;

/** A client of one NFSv4.1 or 4.2 server. It outlives connections, sessions and restarts of the server. */
export class Nfs4Client extends EventEmitter<ClientEvents> {
  readonly lease = new Lease(() => this.renew());
  readonly #link: Link;
  readonly #registration: Registration;
  readonly #backChannel = new BackChannel(() => this.#session);
  #session!: Session;
  #replacing: Promise<void> | undefined;
  #reclaiming: Promise<void> | undefined;
  #renewing: Promise<void> | undefined;
  #reclaimer: () => Promise<void> = async () => {};
  #epoch = 0;
  #doubts = 0;
  #heardUpTo = -Infinity;
  #flags = 0;
  #flagsHandledAt = -Infinity;
  #hasBackChannel = false;

  private constructor(readonly options: ClientOptions) {
    super();
    this.#link = new Link(options, {
      onCall: this.#backChannel.handleCall,
      onPrimaryLost: () => this.#onPrimaryLost(),
    });
    this.#registration = new Registration(this.#link, options);
    this.onCallback('recallSlot', ({ targetHighestSlot }) => {
      this.#session.slots.limitTo(targetHighestSlot);
      this.lease.probe();
    });
  }

  /** Tries each address once. Fails with an RpcError, or with MINOR_VERS_MISMATCH. */
  static async connect(options: ClientOptions, patienceMs: number = options.timeoutMs): Promise<Nfs4Client> {
    const client = new Nfs4Client(options);
    try {
      await client.#start(patienceMs);
      return client;
    } catch (error) {
      client.abort();
      throw error;
    }
  }

  get name(): string {
    return this.#link.name;
  }

  get registration(): Readonly<Pick<Registration, 'minorVersion' | 'clientId' | 'roles' | 'serverOwner'>> {
    return this.#registration;
  }

  get limits(): ChannelLimits {
    return this.#session.limits;
  }

  /** The most data that fits in a READ and in a WRITE on this session. */
  get maxIo(): { read: number; write: number } {
    const fitting = (limit: number): number => roundDown(limit - COMPOUND_OVERHEAD, PAGE);
    return { read: fitting(this.limits.maxResponse), write: fitting(this.limits.maxRequest) };
  }

  /** Grows with each new client id. State from an earlier epoch is gone. */
  get epoch(): number {
    return this.#epoch;
  }

  /** Grows whenever a recall may have been missed. A layout or delegation from before that cannot be relied on. */
  get doubts(): number {
    return this.#doubts;
  }

  /**
   * Every callback that the server sent before this time has been acted on. It is when the newest answered SEQUENCE
   * left on the connection that carries the back channel: its reply cannot have overtaken them.
   */
  get heardUpTo(): number {
    return this.#heardUpTo;
  }

  /** The lease is alive, the server can call us back, and it has revoked nothing. */
  get isInGoodStanding(): boolean {
    return this.#hasBackChannel && (this.#flags & (REVOKED | CALLBACKS_DOWN)) === 0 && this.lease.remainingMs > 0;
  }

  /** There is a live session with a server that answers. */
  get isConnected(): boolean {
    return this.#link.isResponding && !this.#link.isClosed && !this.#session.isRetired && this.lease.remainingMs > 0;
  }

  localPort(): Promise<number | undefined> {
    return this.#link.localPort();
  }

  onCallback<Name extends CallbackName>(name: Name, handler: CallbackHandler<Name>): void {
    this.#backChannel.on(name, handler);
  }

  /** `reclaim` runs after each `stateLost`, before RECLAIM_COMPLETE, with its calls in the `recovery` lane. */
  setReclaimer(reclaim: () => Promise<void>): void {
    this.#reclaimer = reclaim;
  }

  /** Sends SEQUENCE and `requests` as one compound. Fails with an Nfs4Error for the first operation that does. */
  async call<const Requests extends readonly Request[]>(
    requests: Requests,
    options: CallOptions = {},
  ): Promise<Results<Requests>> {
    const { lane, into, isBulk, credential = this.options.identity.credential } = options;
    const mutates = ({ spec }: Request): boolean => spec.mutates === true && !options.isRepeatable;
    const epoch = this.#epoch;
    let cacheReply = requests.some(mutates);
    let deadline = now() + (options.patienceMs ?? this.options.patienceMs);
    let mayBeRepeat = false;
    let transmissions = 0;
    const gate = (): void => {
      options.gate?.();
      transmissions++;
    };

    for (let delays = 0, sessions = 0; ; transmissions = 0) {
      if (!this.#isReadyFor(lane)) await within(deadline - now(), this.#becomeReady(lane), () => timedOut(this.name));
      if ((options.sameEpoch || lane === 'recovery') && epoch !== this.#epoch) throw new Nfs4Error('STALE_CLIENTID');
      if (requests.length >= this.limits.maxOperations) throw new Nfs4Error('TOO_MANY_OPS');

      const { minorVersion } = this.#registration;
      const isUrgent = lane !== undefined;
      const reply = await this.#session.send({
        minorVersion,
        credential,
        deadline,
        into,
        isBulk,
        gate,
        requests,
        cacheReply,
        isUrgent,
      });
      if (reply === undefined) {
        mayBeRepeat ||= transmissions > 1;
        if ((mayBeRepeat && options.atMostOnce) || ++sessions > MAX_SESSIONS_PER_CALL)
          throw new Nfs4Error('BADSESSION', 'sequence');
        if (sessions > 1) await this.#link.pause(backoffMs(sessions, 5, 1000));
        continue;
      }
      const { status, results } = reply;
      if (status === 'OK') return results as Results<Requests>;

      const hasMutated = requests.slice(0, results.length).some(mutates);
      if (status === 'RETRY_UNCACHED_REP' && !requests.some(mutates) && ++sessions <= MAX_SESSIONS_PER_CALL) continue;
      if (status === 'REP_TOO_BIG_TO_CACHE' && cacheReply && !hasMutated && !requests[results.length]?.spec.mutates) {
        cacheReply = false;
        continue;
      }
      if ((status !== 'DELAY' && status !== 'GRACE') || hasMutated || options.noDelay)
        return settle(requests, reply, mayBeRepeat);

      // A server that says "later" is answering, so only a caller's own limit runs on.
      if (options.patienceMs === undefined) deadline = now() + this.options.patienceMs;
      const pauseMs = backoffMs(delays++, 10, status === 'GRACE' ? 1000 : 4000);
      if (now() + pauseMs >= deadline && options.patienceMs !== undefined) return settle(requests, reply, mayBeRepeat);
      await this.#link.pause(pauseMs);
      if (options.patienceMs === undefined) deadline += pauseMs;
    }
  }

  /** Renews the lease now, and mends the back channel if it is down. */
  renew(): Promise<void> {
    this.#renewing ??= this.#renew().finally(() => {
      this.#renewing = undefined;
    });
    return this.#renewing;
  }

  /**
   * Says goodbye, so that the server frees our state now and not a lease later. Never rejects. With `disown`, so does
   * state that was granted in a reply which never arrived: only for when no I/O can still be on its way to storage.
   */
  async close({ disown = false } = {}): Promise<void> {
    this.lease.stop();
    if (this.#link.isResponding) {
      const deadline = now() + GOODBYE_MS;
      await this.#registration.destroySession(this.#session.id, deadline).catch(ignore);
      const refusal = await this.#registration.destroyClientId(deadline).catch((error: unknown) => error);
      if (disown && hasStatus(refusal, 'CLIENTID_BUSY')) await this.#registration.disown(deadline).catch(ignore);
    }
    this.abort();
  }

  /** Fails every call, now and later, with EIO. */
  abort(): void {
    this.lease.stop();
    this.#link.close();
  }

  async #start(patienceMs: number): Promise<void> {
    await this.#openSession(now() + patienceMs);
    const options = { lane: 'recovery', patienceMs } as const;
    if (this.options.role === 'dataServer') {
      await this.#completeReclaim(patienceMs);
      this.lease.start(this.options.leaseSeconds);
      return;
    }
    const leaseQuery = [optional(op.putRootFh()), optional(op.getAttr(maskOf('leaseSeconds')))] as const;
    const root = await this.call([op.reclaimComplete({ oneFileSystem: false }), ...leaseQuery], options).then(
      (results) => results[2],
      async (error: unknown) => {
        // The server still knows this identity from an earlier session.
        if (!hasStatus(error, 'COMPLETE_ALREADY')) throw error;
        return (await this.call(leaseQuery, options))[1];
      },
    );
    this.lease.start(root?.leaseSeconds);
  }

  #isReadyFor(lane: CallOptions['lane']): boolean {
    return !this.#session.isRetired && (this.#reclaiming === undefined || lane === 'recovery');
  }

  async #becomeReady(lane: CallOptions['lane']): Promise<void> {
    while (!this.#isReadyFor(lane)) {
      if (this.#session.isRetired) {
        this.#replacing ??= this.#replaceSession().finally(() => {
          this.#replacing = undefined;
        });
      }
      await (this.#replacing ?? this.#reclaiming);
    }
  }

  async #replaceSession(): Promise<void> {
    const old = this.#session;
    this.#doubt('the session was lost');
    if (await this.#openSession(now() + this.options.patienceMs)) {
      this.options.log.warn(
        { server: this.name },
        'the server has restarted or our lease has expired: recovering state',
      );
      this.#epoch++;
      this.emit('stateLost');
      this.#reclaiming ??= this.#reclaim();
    } else {
      // Replies still owed on the old session must arrive first, or their requests would be carried out again.
      void old.retire().then(() => this.#registration.destroySession(old.id, now() + GOODBYE_MS).catch(ignore));
    }
  }

  /** Gives whether the session belongs to a new client id. */
  async #openSession(deadline: number): Promise<boolean> {
    const { sessionId, limits, hasBackChannel, isNewClient } = await this.#registration.createSession(deadline);
    const session = new Session(sessionId, limits, this.#link, (flags, sentAt, isOnPrimary) => {
      if (session !== this.#session) return;
      this.#onSequence(flags, sentAt);
      if (!isOnPrimary || !this.isInGoodStanding) return;
      this.#backChannel.afterArrivedCalls(() => {
        this.#heardUpTo = Math.max(this.#heardUpTo, sentAt);
      });
    });
    this.#session = session;
    this.#hasBackChannel = hasBackChannel;
    this.#flags = 0;
    return isNewClient;
  }

  /** RFC 5661, section 8.4.2.1. The server may restart again meanwhile, and then it all starts again. */
  async #reclaim(): Promise<void> {
    for (let epoch = -1; epoch !== this.#epoch && !this.#link.isClosed; ) {
      epoch = this.#epoch;
      const failed = (error: unknown): void =>
        this.options.log.warn({ reason: messageOf(error) }, 'reclaiming state failed');
      await this.#reclaimer().catch(failed);
      if (epoch === this.#epoch) await this.#completeReclaim(Infinity).catch(failed);
    }
    this.#reclaiming = undefined;
  }

  async #completeReclaim(patienceMs: number): Promise<void> {
    try {
      await this.call([op.reclaimComplete({ oneFileSystem: false })], { lane: 'recovery', patienceMs });
    } catch (error) {
      // A data server has nothing to reclaim, and may refuse the operation.
      const isRefusal = this.options.role === 'dataServer' && error instanceof Nfs4Error;
      if (!isRefusal && !hasStatus(error, 'COMPLETE_ALREADY')) throw error;
    }
  }

  async #renew(): Promise<void> {
    const session = this.#session;
    if (!session.isRetired && (!this.#hasBackChannel || (this.#flags & CALLBACKS_DOWN) !== 0)) {
      const deadline = now() + this.options.patienceMs;
      const isBound = await this.#registration.bindBackChannel(session.id, deadline).catch(() => false);
      if (session === this.#session) this.#hasBackChannel = isBound;
    }
    await this.call([], { lane: 'urgent' });
  }

  #onPrimaryLost(): void {
    this.#hasBackChannel = false;
    this.#doubt('the connection was lost');
    this.lease.probe();
  }

  #onSequence(flags: number, sentAt: number): void {
    if (this.lease.remainingMs === 0) this.#doubt('the lease ran out');
    this.lease.renewedBy(sentAt);
    const raised = flags & ~this.#flags;
    this.#flags = flags;
    if (flags === 0 || (raised === 0 && now() - this.#flagsHandledAt < FLAG_INTERVAL_MS)) return;
    this.#flagsHandledAt = now();

    if (flags & REVOKED) {
      this.#doubt('the server revoked state');
      this.emit('stateRevoked');
    }
    if (flags & DEVICES_CHANGED) this.emit('devicesChanged');
    if (flags & CALLBACKS_DOWN && this.options.role === 'mds') {
      this.#doubt('the server could not call back');
      // After a fault the callback slots are out of step, which only a new session mends (RFC 5661, section 18.46.3).
      if (raised & SequenceFlag.backChannelFault) void this.#session.retire();
      if (raised & CALLBACKS_DOWN) this.lease.probe();
    }
  }

  #doubt(reason: string): void {
    this.#doubts++;
    this.emit('doubt', reason);
  }
}

/** The results so far if the operation that failed was optional; otherwise its error. */
function settle<Requests extends readonly Request[]>(
  requests: Requests,
  reply: Reply,
  mayBeRepeat: boolean,
): Results<Requests> {
  const failed = requests[reply.results.length];
  if (failed?.isOptional) return reply.results as Results<Requests>;
  throw new Nfs4Error(reply.status, failed?.name ?? 'sequence', { ...reply, mayBeRepeat });
}
