/**
 * A client of one NFSv4.1 or 4.2 server. It outlives connections, sessions and restarts of the server.
 *
 * This file sends a compound until it has a real answer. `session-keeper.ts` sees to it that there is a session to send on.
 */

import { EventEmitter } from 'node:events';
import type { Endpoint } from '../rpc/address.js';
import { RpcError } from '../rpc/errors.js';
import type { Credential } from '../rpc/message.js';
import type { KerberosUser } from '../rpc/protection.js';
import { backoffMs, within } from '../support/async.js';
import { now } from '../support/clock.js';
import { roundDown } from '../support/range.js';
import { PAGE } from '../support/slab.js';
import type { CallbackHandler, CallbackName } from './back-channel.js';
import type { CallOptions } from './call-options.js';
import { Nfs4Error } from './errors.js';
import { Flavors } from './flavors.js';
import { Lease } from './lease.js';
import { timedOut } from './link.js';
import { COMPOUND_OVERHEAD, type RegistrationView } from './registration.js';
import { type KeeperOptions, SessionKeeper } from './session-keeper.js';
import { type ClientEvents, Standing } from './standing.js';
import { isSlip, verdictOn } from './verdict.js';
import type { Reply } from './wire/compound.js';
import type { Request, Results } from './wire/operation.js';
import type { ChannelLimits } from './wire/session-operations.js';
import type { FileHandle } from './wire/types.js';

export type { CallOptions };
export type ClientOptions = KeeperOptions;

const MAX_SESSIONS_PER_CALL = 16;

/** A reclaim that fails loses locks, so it outlasts a server that is not quite itself yet: for about five seconds. */
const MAX_SLIPS_IN_RECOVERY = 10;

export class Nfs4Client extends EventEmitter<ClientEvents> {
  readonly lease = new Lease(() => this.renew());
  readonly flavors: Flavors;
  readonly #standing: Standing;
  readonly #keeper: SessionKeeper;
  #renewing: Promise<void> | undefined;

  private constructor(readonly options: ClientOptions) {
    super();
    this.#standing = new Standing(this, this.lease, options.role === 'mds');
    this.#keeper = new SessionKeeper(options, this, this.#standing);
    this.flavors = new Flavors(this.#keeper.link, options.identity.credential);
    this.onCallback('recallSlot', ({ targetHighestSlot }) => {
      const { slots } = this.#keeper.session;
      slots.limitTo(Math.min(targetHighestSlot, slots.usable - 1));
      this.lease.probe();
    });
  }

  /** Tries each address once. Fails with an RpcError, or with MINOR_VERS_MISMATCH. */
  static async connect(options: ClientOptions, patienceMs: number = options.timeoutMs): Promise<Nfs4Client> {
    const client = new Nfs4Client(options);
    try {
      await client.#keeper.start(patienceMs);
      return client;
    } catch (error) {
      client.abort();
      throw error;
    }
  }

  /**
   * Takes up the client id of a daemon that has died, under its identity. The caller brings back that daemon's state and
   * then calls `resume`, with no wait in between: a recall could come.
   */
  static async succeed(options: ClientOptions, clientId: bigint, patienceMs: number): Promise<Nfs4Client> {
    const client = new Nfs4Client(options);
    try {
      await client.#keeper.succeed(clientId, patienceMs);
      return client;
    } catch (error) {
      client.abort();
      throw error;
    }
  }

  /** Reclaims the state if the server no longer has it, or if the last daemon `wasRecovering`. */
  resume(wasRecovering: boolean): Promise<void> {
    return this.#keeper.resume(wasRecovering);
  }

  /** Resolves once no reclaim is running. */
  async recovered(): Promise<void> {
    // It begins right after `stateLost`.
    await Promise.resolve();
    await this.#keeper.reclaim.running;
  }

  /** With the address that its name has led to. */
  get endpoint(): Endpoint {
    return this.#keeper.link.endpoint;
  }

  get name(): string {
    return this.#keeper.link.name;
  }

  get registration(): RegistrationView {
    return this.#keeper.registration;
  }

  get kerberosUsers(): KerberosUser[] {
    return this.#keeper.link.kerberos?.users ?? [];
  }

  get limits(): ChannelLimits {
    return this.#keeper.session.limits;
  }

  /** The most data that fits in a READ and in a WRITE on this session. */
  get maxIo(): { read: number; write: number } {
    const fitting = (limit: number): number => roundDown(limit - COMPOUND_OVERHEAD, PAGE);
    return { read: fitting(this.limits.maxResponse), write: fitting(this.limits.maxRequest) };
  }

  /** Grows with each new client id. State from an earlier epoch is gone. */
  get epoch(): number {
    return this.#keeper.epoch;
  }

  /** Grows whenever a recall may have been missed. A layout or delegation from before that cannot be relied on. */
  get doubts(): number {
    return this.#standing.doubts;
  }

  /**
   * Every callback that the server sent before this time has been acted on. It is when the newest answered SEQUENCE
   * left on the connection that carries the back channel: its reply cannot have overtaken them.
   */
  get heardUpTo(): number {
    return this.#standing.heardUpTo;
  }

  /** The lease is alive, the server can call us back, and it has revoked nothing. */
  get isInGoodStanding(): boolean {
    return this.#standing.isGood;
  }

  /** As of the last reply. */
  get hasRevokedState(): boolean {
    return this.#standing.hasRevokedState;
  }

  /** There is a live session with a server that answers. */
  get isConnected(): boolean {
    const { link, session } = this.#keeper;
    return link.isResponding && !link.isClosed && !session.isRetired && this.lease.remainingMs > 0;
  }

  localPort(): Promise<number | undefined> {
    return this.#keeper.link.localPort();
  }

  onCallback<Name extends CallbackName>(name: Name, handler: CallbackHandler<Name>): void {
    this.#keeper.backChannel.on(name, handler);
  }

  /** `reclaim` runs after each `stateLost`, before RECLAIM_COMPLETE, with its calls in the `recovery` lane. */
  setReclaimer(reclaim: () => Promise<void>): void {
    this.#keeper.reclaim.reclaimer = reclaim;
  }

  /** Undefined unless the user must first get a Kerberos ticket for calls about this file. Fails with a KerberosError. */
  admit(credential: Credential, fileHandle: FileHandle): Promise<void> | undefined {
    return this.#keeper.link.admit(credential, this.flavors.ofFile(fileHandle));
  }

  /** Sends SEQUENCE and `requests` as one compound. Fails with an Nfs4Error for the first operation that does. */
  async call<const Requests extends readonly Request[]>(
    requests: Requests,
    options: CallOptions = {},
  ): Promise<Results<Requests>> {
    const { lane, into, isBulk, flavor = this.flavors.of(requests) } = options;
    let { credential = this.options.identity.credential } = options;
    const mutates = ({ spec }: Request): boolean => spec.mutates === true && !options.isRepeatable;
    const keeper = this.#keeper;
    const { epoch } = keeper;
    let cacheReply = requests.some(mutates) || options.attempt !== undefined;
    let deadline = now() + (options.patienceMs ?? this.options.patienceMs);
    let mayBeRepeat = options.attempt?.isInDoubt === true;
    let transmissions = 0;
    const gate = (): void => {
      options.gate?.();
      transmissions++;
    };
    const onTurnedAway = (): void => void transmissions--;

    for (let delays = 0, sessions = 0, slips = 0; ; transmissions = 0) {
      const admission = this.flavors.admit(credential, flavor, requests, lane === 'recovery');
      if (admission !== undefined) credential = await within(deadline - now(), admission, () => timedOut(this.name));
      while (!keeper.isReadyFor(lane))
        await within(deadline - now(), keeper.becomeReady(lane), () => timedOut(this.name));
      if ((options.sameEpoch || lane === 'recovery') && epoch !== keeper.epoch) throw new Nfs4Error('STALE_CLIENTID');
      if (requests.length >= this.limits.maxOperations) throw new Nfs4Error('TOO_MANY_OPS');

      const { minorVersion } = keeper.registration;
      const isUrgent = lane !== undefined;
      const call = {
        minorVersion,
        credential,
        flavor,
        onTurnedAway,
        deadline,
        into,
        isBulk,
        gate,
        requests,
        cacheReply,
        isUrgent,
        attempt: options.attempt,
      };
      const maySlip = lane === 'recovery' && slips < MAX_SLIPS_IN_RECOVERY;
      let reply: Reply | undefined;
      try {
        reply = await (options.flavor ? keeper.session.send(call) : this.flavors.send(keeper.session, call));
      } catch (error) {
        // A server that has just started may turn calls away until it has read its exports. A reclaim can be repeated.
        if (!maySlip || !(error instanceof RpcError) || verdictOn(error) !== 'unclear' || now() >= deadline)
          throw error;
        await keeper.link.pause(backoffMs(slips++, 10, 1500));
        continue;
      }
      if (reply === undefined) {
        mayBeRepeat ||= transmissions > 1;
        if ((mayBeRepeat && options.atMostOnce) || ++sessions > MAX_SESSIONS_PER_CALL)
          throw new Nfs4Error('BADSESSION', 'sequence');
        if (sessions > 1) await keeper.link.pause(backoffMs(sessions, 5, 1000));
        continue;
      }
      const { status, results } = reply;
      if (status === 'OK') return results as Results<Requests>;

      const hasMutated = requests.slice(0, results.length).some(mutates);
      if (status === 'RETRY_UNCACHED_REP' && !requests.some(mutates) && ++sessions <= MAX_SESSIONS_PER_CALL) continue;
      if (status === 'DEADSESSION' && !hasMutated && ++sessions <= MAX_SESSIONS_PER_CALL) continue;
      if (status === 'REP_TOO_BIG_TO_CACHE' && cacheReply && !requests.slice(0, results.length + 1).some(mutates)) {
        cacheReply = false;
        continue;
      }
      if (maySlip && !hasMutated && isSlip(status) && now() < deadline) {
        await keeper.link.pause(backoffMs(slips++, 10, 1500));
        continue;
      }
      if ((status !== 'DELAY' && status !== 'GRACE') || hasMutated || options.noDelay)
        return settle(requests, reply, mayBeRepeat);

      // A server that says "later" is answering, so only a caller's own limit runs on.
      if (options.patienceMs === undefined) deadline = now() + this.options.patienceMs;
      const pauseMs = backoffMs(delays++, 10, status === 'GRACE' ? 1000 : 4000);
      if (now() + pauseMs >= deadline && options.patienceMs !== undefined) return settle(requests, reply, mayBeRepeat);
      await keeper.link.pause(pauseMs);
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

  /** Goes on under a new client id, unless the server has any state under this one that it still honours. */
  startAfresh(): Promise<void> {
    return this.#keeper.startAfresh();
  }

  /**
   * Says goodbye, so that the server frees our state now and not a lease later. Never rejects. With `disown`, so does
   * state that was granted in a reply which never arrived: only for when no I/O can still be on its way to storage.
   */
  async close({ disown = false } = {}): Promise<void> {
    this.lease.stop();
    await this.#keeper.sayGoodbye(disown);
    this.abort();
  }

  /** Fails every call, now and later, with EIO. */
  abort(): void {
    this.lease.stop();
    this.#keeper.close();
  }

  async #renew(): Promise<void> {
    await this.#keeper.mendBackChannel();
    await this.call([], { lane: 'urgent' });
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
