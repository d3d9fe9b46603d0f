/**
 * Sees to it that a client has a session: it makes the first, replaces each that fails, and mends the back channel.
 *
 *     start --> [opening] --new client id--> [reclaiming] --RECLAIM_COMPLETE--> [in use] --close--> [closed]
 *                 ^  | |                        ^    |                           ^ | |
 *     refused: ---+--+ |                        +----|--RESTART_RECLAIM_NEEDED---|-+ |
 *     again later |    +--same client id-------------|---------------------------+   |
 *                 |                                  v                               |
 *                 +------the next call---------- [retired] <-------------------------+
 *                                                    |        the server has lost it, the slots are out of step,
 *                                   its calls end    v        or its back channel cannot be bound again
 *                                               [destroyed]
 *
 * While a session is opening, all calls wait. While it is reclaiming, only the `recovery` lane passes. While it is in
 * use, ordinary calls wait for stragglers, including those of a retired session that is not yet destroyed.
 */

import type { EventEmitter } from 'node:events';
import { RpcError } from '../rpc/errors.js';
import { backoffMs, ignore } from '../support/async.js';
import { now } from '../support/clock.js';
import { messageOf, systemCodeOf } from '../support/errors.js';
import { BackChannel } from './back-channel.js';
import type { CallOptions } from './call-options.js';
import { hasStatus, Nfs4Error } from './errors.js';
import { Link, type LinkOptions, timedOut } from './link.js';
import { type Caller, Reclaim, type ReclaimOptions } from './reclaim.js';
import { Registration, type RegistrationOptions } from './registration.js';
import { SESSION_GONE, Session } from './session.js';
import type { ClientEvents, Standing } from './standing.js';
import { Stragglers } from './stragglers.js';
import { CALLBACK_COMPOUND } from './wire/callback-operations.js';
import { op } from './wire/compound.js';
import { SequenceFlag } from './wire/session-operations.js';

export interface KeeperOptions extends LinkOptions, RegistrationOptions, ReclaimOptions {
  readonly identity: RegistrationOptions['identity'];
  /** How long a call may go unanswered before it fails: Infinity for a hard mount. */
  readonly patienceMs: number;
}

const GOODBYE_MS = 3000;

/** For a server that will not destroy the client id. Each try costs a session. */
const FRESH_START_INTERVAL_MS = 5000;

const WAITING_FOR_OLD_SESSION = 'calls wait until an old session can be destroyed';
const GAVE_UP_CLIENT_ID = 'the server has revoked state that we never heard of: starting again with a new client id';

/** The host is up and its server is not, so its sessions have ended. */
const isNobodyListening = (error: unknown): boolean =>
  error instanceof RpcError && systemCodeOf(error.cause) === 'ECONNREFUSED';
const CALLBACK_CONTEXTS_ENDING = SequenceFlag.callbackContextsExpiring | SequenceFlag.callbackContextsExpired;

export class SessionKeeper {
  readonly link: Link;
  readonly registration: Registration;
  readonly reclaim: Reclaim;
  readonly backChannel = new BackChannel(() => this.#session);
  readonly #stragglers = new Stragglers();
  #session!: Session;
  #replacing: Promise<void> | undefined;
  #epoch = 0;
  #isInheritanceLost = false;
  #primariesLost = 0;
  #freshStartAt = -Infinity;
  /** When the session was made, if it came with a back channel, and how many primaries had been lost before. */
  #backChannelGrant: { readonly at: number; readonly primariesLost: number } | undefined;

  constructor(
    private readonly options: KeeperOptions,
    private readonly client: Caller & EventEmitter<ClientEvents>,
    private readonly standing: Standing,
  ) {
    this.link = new Link(options, { onCall: this.backChannel.handleCall, onPrimaryLost: () => this.#onPrimaryLost() });
    this.registration = new Registration(this.link, options);
    this.reclaim = new Reclaim(client, this.link, options);
  }

  get session(): Session {
    return this.#session;
  }

  get epoch(): number {
    return this.#epoch;
  }

  async start(patienceMs: number): Promise<void> {
    await this.#open(now() + patienceMs);
    await this.reclaim.first(patienceMs);
  }

  /** In the place of `start`, with `resume` to follow. */
  async succeed(clientId: bigint, patienceMs: number): Promise<void> {
    this.registration.inherit(clientId);
    this.#isInheritanceLost = await this.#open(now() + patienceMs);
  }

  async resume(wasRecovering: boolean): Promise<void> {
    if (this.#isInheritanceLost || wasRecovering) this.#onStateLost();
    else await this.reclaim.first(Infinity);
  }

  isReadyFor(lane: CallOptions['lane']): boolean {
    if (this.#session.isRetired) return false;
    if (lane === 'recovery') return true;
    return this.reclaim.running === undefined && (lane === 'urgent' || this.#stragglers.areNone);
  }

  async becomeReady(lane: CallOptions['lane']): Promise<void> {
    while (!this.isReadyFor(lane)) {
      if (this.#session.isRetired) this.#beginReplacing(() => this.#replace());
      await (this.#replacing ?? this.reclaim.running ?? this.#stragglers.changed());
    }
  }

  /** Binds the back channel again if it is down. Where the server refuses that, as dCache does, it takes a new session. */
  async mendBackChannel(): Promise<void> {
    const session = this.#session;
    if (session.isRetired || !this.standing.lacksBackChannel) return;
    try {
      const isBound = await this.registration.bindBackChannel(session.id, now() + this.options.patienceMs);
      if (session === this.#session) this.standing.hasBackChannel = isBound;
    } catch (error) {
      if (session !== this.#session) return;
      this.standing.hasBackChannel = false;
      if (error instanceof Nfs4Error && this.#mightNewSessionHelp()) void session.retire();
    }
  }

  /** Calls wait meanwhile. A server keeps a client id that has opens, locks or layouts (RFC 5661, section 18.50.3). */
  async startAfresh(): Promise<void> {
    if (!this.isReadyFor(undefined) || now() - this.#freshStartAt < FRESH_START_INTERVAL_MS) return;
    this.#freshStartAt = now();
    this.#beginReplacing(async () => {
      await this.#destroy(this.#session);
      await this.registration
        .destroyClientId(now() + GOODBYE_MS)
        .then(() => this.options.log.info({ server: this.link.name }, GAVE_UP_CLIENT_ID), ignore);
      await this.#replace();
    });
    await this.#replacing;
  }

  /** Never rejects. */
  async sayGoodbye(disown: boolean): Promise<void> {
    if (!this.link.isResponding) return;
    const { registration } = this;
    const deadline = now() + GOODBYE_MS;
    await registration.destroySession(this.#session.id, deadline).catch(ignore);
    const refusal = await registration.destroyClientId(deadline).catch((error: unknown) => error);
    if (disown && hasStatus(refusal, 'CLIENTID_BUSY')) await registration.disown(deadline).catch(ignore);
    this.link.kerberos?.close();
    // Lets the word that our contexts are over leave before the connection is closed.
    await new Promise(setImmediate);
  }

  close(): void {
    this.link.close();
    // There is none if `start` has failed.
    this.#session?.markGone();
  }

  /** Not if this one came without a back channel. And if its connection is sound, it is worth one try a lease. */
  #mightNewSessionHelp(): boolean {
    const grant = this.#backChannelGrant;
    if (grant === undefined) return false;
    return grant.primariesLost !== this.#primariesLost || now() - grant.at >= this.client.lease.durationMs;
  }

  #beginReplacing(replace: () => Promise<void>): void {
    this.#replacing ??= replace().finally(() => {
      this.#replacing = undefined;
    });
  }

  async #replace(): Promise<void> {
    const old = this.#session;
    this.standing.doubt('the session was lost');
    const isNewClient = await this.#openPatiently();
    if (isNewClient && old.isAtHome) old.markGone();
    else void this.#destroy(old);
    if (isNewClient) this.#onStateLost();
  }

  /** No refusal is final, since no work can be done without a session. But a server with stand-ins is not waited for. */
  async #openPatiently(): Promise<boolean> {
    const { patienceMs, maxAttempts, log } = this.options;
    const deadline = now() + patienceMs;
    for (let attempt = 0; ; attempt++) {
      try {
        return await this.#open(deadline);
      } catch (error) {
        const pauseMs = backoffMs(attempt, 100, 2000);
        if (this.link.isClosed || maxAttempts !== undefined) throw error;
        // The status says nothing about the caller's file, and NOSPC would look as if it did.
        if (now() + pauseMs >= deadline) throw error instanceof Nfs4Error ? timedOut(this.link.name) : error;
        if (attempt === 0)
          log.warn({ server: this.link.name, reason: messageOf(error) }, 'the server gives no session');
        await this.link.pause(pauseMs);
      }
    }
  }

  /** Gives whether the session belongs to a new client id. */
  async #open(deadline: number): Promise<boolean> {
    const primariesLost = this.#primariesLost;
    const { sessionId, limits, hasBackChannel, isNewClient } = await this.registration.createSession(deadline);
    const setting = { link: this.link, stragglers: this.#stragglers, credential: this.options.identity.credential };
    const session = new Session(sessionId, limits, setting, (flags, sentAt, isOnPrimary) => {
      if (session === this.#session) this.#onSequence(flags, sentAt, isOnPrimary);
    });
    this.#session = session;
    this.#keep(session);
    this.#backChannelGrant = hasBackChannel ? { at: now(), primariesLost } : undefined;
    // A reply that was asked for again may speak of the connection that was lost.
    const isBound = hasBackChannel && primariesLost === this.#primariesLost;
    this.standing.onNewSession(isBound);
    if (hasBackChannel && !isBound) this.client.lease.probe();
    return isNewClient;
  }

  #keep({ id, gone }: Session): void {
    const { host, address, port } = this.link.endpoint;
    const row = this.options.ledger?.sessions.add({
      id,
      host,
      address,
      port,
      minorVersion: this.registration.minorVersion,
      flavor: this.link.leaseFlavor,
      isDataServer: this.options.role === 'dataServer',
    });
    void gone.then(() => row?.remove());
  }

  /** Replies still owed on the session must arrive first, or their requests would be carried out again. */
  async #destroy(session: Session): Promise<void> {
    await session.retire();
    for (let attempt = 0; !this.link.isClosed; attempt++) {
      const deadline = now() + (session.hasStragglers ? this.options.patienceMs : GOODBYE_MS);
      const failure = await this.registration.destroySession(session.id, deadline).then(ignore, (error) => error);
      const isUnknown = hasStatus(failure, ...SESSION_GONE);
      if (isUnknown && session.hasStragglers && !session.isAtHome) await this.#destroyAtHome(session);
      if (failure === undefined || isUnknown) break;
      if (!session.hasStragglers && (attempt > 0 || failure instanceof RpcError)) break;
      if (hasStatus(failure, 'CONN_NOT_BOUND_TO_SESSION'))
        await this.registration.bindForeChannel(session.id, deadline).catch(ignore);
      if (attempt === 1) this.options.log.warn({ reason: messageOf(failure) }, WAITING_FOR_OLD_SESSION);
      await this.link.pause(backoffMs(attempt, 20, 2000)).catch(ignore);
    }
    session.markGone();
  }

  /** A server's addresses need not share sessions (RFC 5661, section 13.5), so the one that we left may still run a change. */
  async #destroyAtHome(session: Session): Promise<void> {
    const { options } = this;
    const home = this.link.branchTo(session.home);
    const registration = new Registration(home, { ...options, minorVersions: [this.registration.minorVersion] });
    for (let attempt = 0; !this.link.isClosed; attempt++) {
      const deadline = now() + GOODBYE_MS;
      const failure = await registration.destroySession(session.id, deadline).then(ignore, (error) => error);
      if (failure === undefined || hasStatus(failure, ...SESSION_GONE) || isNobodyListening(failure)) break;
      if (hasStatus(failure, 'CONN_NOT_BOUND_TO_SESSION'))
        await registration.bindForeChannel(session.id, deadline).catch(ignore);
      if (attempt === 1) options.log.warn({ server: home.name, reason: messageOf(failure) }, WAITING_FOR_OLD_SESSION);
      await this.link.pause(backoffMs(attempt, 20, 2000)).catch(ignore);
    }
    home.close();
  }

  #onStateLost(): void {
    const server = this.link.name;
    this.options.log.warn({ server }, 'the server has restarted or our lease has expired: recovering state');
    this.#epoch++;
    this.client.emit('stateLost');
    this.reclaim.begin();
  }

  /** RFC 5661, section 18.33. If the server does not take it, a new session brings it. */
  #renewCallbackContext(): void {
    const session = this.#session;
    const signed = this.registration.offerSignedCallbacks();
    if (signed === undefined) return;
    const request = op.controlBackChannel({ callbackProgram: CALLBACK_COMPOUND.program, callbackSecurity: [signed] });
    this.client.call([request], { lane: 'urgent' }).catch(() => session.retire());
  }

  #onPrimaryLost(): void {
    this.#primariesLost++;
    this.standing.hasBackChannel = false;
    this.standing.doubt('the connection was lost');
    this.client.lease.probe();
  }

  #onSequence(flags: number, sentAt: number, isOnPrimary: boolean): void {
    const { standing } = this;
    if (standing.onSequence(flags, sentAt)) void this.#session.retire();
    if (this.reclaim.isCalledFor((flags & SequenceFlag.reclaimNeeded) !== 0, sentAt)) {
      standing.doubt('the server has restarted');
      this.#onStateLost();
    }
    if (flags & CALLBACK_CONTEXTS_ENDING) this.#renewCallbackContext();
    if (!isOnPrimary || !standing.isGood) return;
    this.backChannel.afterArrivedCalls(() => {
      standing.heardUpTo = Math.max(standing.heardUpTo, sentAt);
    });
  }
}
