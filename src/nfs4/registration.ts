/** The client id, and the operations that go outside any session (RFC 5661, sections 18.34 to 18.37 and 18.50). */
import { randomBytes, randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import type { Ledger } from '../handover/ledger.js';
import { RpcError } from '../rpc/errors.js';
import type { Credential } from '../rpc/message.js';
import { backoffMs } from '../support/async.js';
import { now } from '../support/clock.js';
import { KiB } from '../support/range.js';
import { MAX_IO, MAX_STREAM_READ } from '../support/slab.js';
import { BACK_CHANNEL_LIMITS } from './back-channel.js';
import { hasStatus, Nfs4Error } from './errors.js';
import { CLEAN_UPS } from './flavors.js';
import type { Link } from './link.js';
import { SessionNumbers } from './session-numbers.js';
import { MAX_SLOTS } from './slots.js';
import { CALLBACK_COMPOUND } from './wire/callback-operations.js';
import { OPERATIONS, type Operations, op } from './wire/compound.js';
import type { Request } from './wire/operation.js';
import {
  type CallbackSecurity,
  Channel,
  type ChannelLimits,
  ExchangeFlag,
  SessionFlag,
  type StateProtection,
} from './wire/session-operations.js';

export interface ClientIdentity {
  readonly owner: Buffer;
  readonly verifier: Buffer;
  /** The principal that owns the client id, and sends whatever no user asked for. */
  readonly credential: Credential;
}

/** Unique to one mount: two mounts that shared an identity would cancel each other's state (RFC 5661, section 2.4). */
export function newIdentity(): ClientIdentity {
  return {
    owner: Buffer.from(`pnfs-mount ${hostname()} ${randomUUID()}`),
    verifier: randomBytes(8),
    credential: { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0, groups: process.getgroups?.() ?? [] },
  };
}

export interface RegistrationOptions {
  readonly identity: ClientIdentity;
  readonly role: 'mds' | 'dataServer';
  /** Tried in this order. */
  readonly minorVersions: readonly number[];
  /** Where sessions and their numbers are recorded, so that a successor can end them and make the next. */
  readonly ledger?: Ledger | undefined;
}

export interface SessionGrant {
  readonly sessionId: Buffer;
  readonly limits: ChannelLimits;
  readonly hasBackChannel: boolean;
  /** The server knew nothing of us: whatever state we held there is gone. */
  readonly isNewClient: boolean;
}

/** Room for the RPC header and the operations around a READ or WRITE. */
export const COMPOUND_OVERHEAD = 2 * KiB;

const WANTED: ChannelLimits = {
  headerPadding: 0,
  maxRequest: MAX_IO + 2 * COMPOUND_OVERHEAD,
  maxResponse: MAX_STREAM_READ + 2 * COMPOUND_OVERHEAD,
  maxCachedResponse: 8 * KiB,
  maxOperations: 64,
  slots: MAX_SLOTS,
  rdmaReads: undefined,
};

/** Less than this is no use: an OPEN takes six operations, and a page must fit in a request. */
const LEAST = { operations: 8, message: 4 * KiB + COMPOUND_OVERHEAD };

const MAX_FRESH_STARTS = 3;

const numbersOf = (...names: (keyof Operations)[]): number[] =>
  names.map((name) => OPERATIONS[name].number).sort((a, b) => a - b);

const NO_PROTECTION: StateProtection = { kind: 'none' };
const MACHINE_PROTECTION: StateProtection = {
  kind: 'machine',
  enforced: numbersOf(
    'controlBackChannel',
    'bindConnection',
    'exchangeId',
    'createSession',
    'destroySession',
    'destroyClientId',
  ),
  allowed: numbersOf(...CLEAN_UPS),
};
const UNSIGNED_CALLBACKS: CallbackSecurity = {
  kind: 'sys',
  credential: { stamp: 0, machine: 'pnfs-mount', uid: 0, gid: 0, groups: [] },
};
/** A server that keeps refusing the session may be choking on the offer. */
const TRIES_WITH_SIGNED_CALLBACKS = 2;

const NO_PROTECTION_HERE = ['SERVERFAULT', 'INVAL', 'NOTSUPP', 'ENCR_ALG_UNSUPP', 'BADXDR'] as const;

export type RegistrationView = Readonly<
  Pick<Registration, 'minorVersion' | 'clientId' | 'roles' | 'serverOwner' | 'isProtected'>
>;

export class Registration {
  minorVersion: number;
  clientId = 0n;
  /** EXCHANGE_ID's flags: the roles that the server plays for us. */
  roles = 0;
  serverOwner: Buffer = Buffer.alloc(0);
  /** Nobody but our principal can end the client id or its sessions, or join a connection to them. */
  isProtected = false;
  #wantsProtection: boolean;
  #nextSequenceId: number | undefined;
  /** The server already had a session of this client id when it was last asked. */
  #isConfirmed = false;
  #hasHadSession = false;
  #isNewClient = true;

  constructor(
    private readonly link: Link,
    private readonly options: RegistrationOptions,
  ) {
    this.minorVersion = options.minorVersions[0] ?? 1;
    this.#wantsProtection = link.leaseFlavor !== 'sys';
  }

  /** Before the first session: this identity has had that client id. */
  inherit(clientId: bigint): void {
    this.clientId = clientId;
    this.#isNewClient = false;
  }

  /** Starts again from EXCHANGE_ID after a refusal, a few times. */
  async createSession(deadline: number): Promise<SessionGrant> {
    for (let attempt = 0; ; attempt++) {
      try {
        const sequenceId = this.#nextSequenceId ?? (await this.#findSequenceId(deadline, attempt));
        return await this.#requestSession(sequenceId, deadline, attempt);
      } catch (error) {
        this.#nextSequenceId = undefined;
        const isFinal = !(error instanceof Nfs4Error) || hasStatus(error, 'MINOR_VERS_MISMATCH', 'DELAY');
        if (isFinal || attempt >= MAX_FRESH_STARTS) throw error;
        if (attempt > 0) await this.link.pause(backoffMs(attempt, 20, 200));
      }
    }
  }

  /** Gives whether the server will now call back on the primary connection. */
  async bindBackChannel(sessionId: Buffer, deadline: number): Promise<boolean> {
    const bound = await this.#alone(
      op.bindConnection({ sessionId, channel: Channel.backOrBoth, useRdma: false }),
      deadline,
    );
    return (bound.channel & Channel.back) !== 0;
  }

  /** Lets the primary connection carry the session's calls, which some servers demand before DESTROY_SESSION. */
  async bindForeChannel(sessionId: Buffer, deadline: number): Promise<void> {
    await this.#alone(op.bindConnection({ sessionId, channel: Channel.fore, useRdma: false }), deadline);
  }

  /** Undefined unless we have a Kerberos context that the server has not yet been offered for its callbacks. */
  offerSignedCallbacks(): CallbackSecurity | undefined {
    const { kerberos, callbackGuard, leaseFlavor: service } = this.link;
    if (service === 'sys') return undefined;
    const context = kerberos?.contextOf(this.options.identity.credential, service);
    if (context === undefined || callbackGuard.isOffered(context)) return undefined;
    return { kind: 'gss', service, serverHandle: context.handle, ourHandle: callbackGuard.offer(context, service) };
  }

  destroySession(sessionId: Buffer, deadline: number): Promise<void> {
    return this.#alone(op.destroySession(sessionId), deadline);
  }

  async destroyClientId(deadline: number): Promise<void> {
    await this.#alone(op.destroyClientId(this.clientId), deadline);
    this.#numbers.set(this, undefined);
  }

  /** Comes back as if after a reboot, at which a server frees all that a client held (RFC 5661, section 8.4.1). */
  async disown(deadline: number): Promise<void> {
    const identity = { ...this.options.identity, verifier: randomBytes(8) };
    const successor = new Registration(this.link, {
      ...this.options,
      identity,
      minorVersions: [this.minorVersion],
      ledger: undefined,
    });
    const { sessionId } = await successor.createSession(deadline);
    await successor.destroySession(sessionId, deadline);
    await successor.destroyClientId(deadline);
  }

  get #numbers(): SessionNumbers {
    return SessionNumbers.of(this.options.identity, this.options.ledger);
  }

  /**
   * For a confirmed client id, what the server offers need mean nothing, and our own count comes first. But servers differ
   * on whether a refused CREATE_SESSION uses its number up (section 18.36.4), so after a refusal the others are tried.
   */
  async #findSequenceId(deadline: number, attempt: number): Promise<number> {
    const offered = await this.#exchangeId(deadline);
    const known = this.#isConfirmed ? this.#numbers.get(this) : undefined;
    if (known === undefined) return offered;
    const following = (known.next + 1) >>> 0;
    const likeliest = offered === following ? following : known.next;
    if (attempt > 0) return [likeliest, following][attempt - 1] ?? offered;
    if (!known.isSent && known.next === offered) return offered;
    // The answer may be a repeat of one that was never heard, whose back channel is on a connection that has gone.
    const { sessionId } = await this.#sendCreateSession(known.next, [UNSIGNED_CALLBACKS], deadline);
    await this.destroySession(sessionId, deadline).catch((error: unknown) => {
      if (!(error instanceof Nfs4Error)) throw error;
    });
    return following;
  }

  async #exchangeId(deadline: number): Promise<number> {
    const { identity, role, minorVersions } = this.options;
    const flags = role === 'mds' ? ExchangeFlag.mds : ExchangeFlag.dataServer;
    const protection = this.#wantsProtection ? MACHINE_PROTECTION : NO_PROTECTION;
    const request = op.exchangeId({ ...identity, flags, protection, implementation: undefined });
    try {
      const granted = await this.#alone(request, deadline);
      this.#isConfirmed = (granted.flags & ExchangeFlag.confirmed) !== 0;
      this.#isNewClient ||= granted.clientId !== this.clientId || !this.#isConfirmed;
      if (granted.clientId !== this.clientId) this.#numbers.set(this, undefined);
      this.clientId = granted.clientId;
      this.roles = granted.flags;
      this.isProtected = granted.protection.kind === 'machine';
      this.serverOwner = granted.serverOwner.major;
      return granted.sequenceId;
    } catch (error) {
      // Linux's server cannot protect a principal whose name it is not told. The refusal is signed, so it is no trick.
      if (this.#wantsProtection && !this.isProtected && hasStatus(error, ...NO_PROTECTION_HERE)) {
        this.#wantsProtection = false;
        return this.#exchangeId(deadline);
      }
      const next = minorVersions[minorVersions.indexOf(this.minorVersion) + 1];
      if (this.#hasHadSession || next === undefined || !hasStatus(error, 'MINOR_VERS_MISMATCH')) throw error;
      this.minorVersion = next;
      return this.#exchangeId(deadline);
    }
  }

  async #requestSession(sequenceId: number, deadline: number, attempt: number): Promise<SessionGrant> {
    this.link.callbackGuard.reset();
    const signed = attempt < TRIES_WITH_SIGNED_CALLBACKS ? this.offerSignedCallbacks() : undefined;
    const security = [...(signed ? [signed] : []), UNSIGNED_CALLBACKS];
    const { sessionId, fore, flags } = await this.#sendCreateSession(sequenceId, security, deadline);
    this.#numbers.set(this, { next: (sequenceId + 1) >>> 0, isSent: false });
    this.#nextSequenceId = (sequenceId + 1) >>> 0;
    const limits = this.#usable(fore);
    const isNewClient = this.#isNewClient;
    this.#isNewClient = false;
    this.#hasHadSession = true;
    return { sessionId, limits, isNewClient, hasBackChannel: (flags & SessionFlag.backChannel) !== 0 };
  }

  /** The caller notes that the number is used up, once it has dealt with the session. */
  async #sendCreateSession(sequenceId: number, callbackSecurity: CallbackSecurity[], deadline: number) {
    const request = op.createSession({
      clientId: this.clientId,
      sequenceId,
      flags: SessionFlag.backChannel,
      fore: WANTED,
      back: BACK_CHANNEL_LIMITS,
      callbackProgram: CALLBACK_COMPOUND.program,
      callbackSecurity,
    });
    const earlier = this.#numbers.get(this);
    this.#numbers.set(this, { next: sequenceId, isSent: true });
    try {
      return await this.#alone(request, deadline);
    } catch (error) {
      if (hasStatus(error, 'SEQ_MISORDERED')) this.#numbers.set(this, earlier);
      throw error;
    }
  }

  #usable(granted: ChannelLimits): ChannelLimits {
    const { slots, maxOperations, maxRequest, maxResponse } = granted;
    if (slots < 1 || maxOperations < LEAST.operations || Math.min(maxRequest, maxResponse) < LEAST.message) {
      const offer = `${slots} slots, ${maxOperations} operations and ${Math.min(maxRequest, maxResponse)} bytes`;
      throw new RpcError('malformed', `${this.link.name} offers a session too small to use: ${offer}`);
    }
    return {
      ...granted,
      slots: Math.min(slots, WANTED.slots),
      maxOperations: Math.min(maxOperations, WANTED.maxOperations),
      maxRequest: Math.min(maxRequest, WANTED.maxRequest),
      maxResponse: Math.min(maxResponse, WANTED.maxResponse),
    };
  }

  async #alone<Result>(request: Request<Result>, deadline: number): Promise<Result> {
    const { credential } = this.options.identity;
    for (let attempt = 0; ; attempt++) {
      const reply = await this.link.transmit({
        minorVersion: this.minorVersion,
        credential,
        deadline,
        requests: () => [request],
      });
      if (reply.status === 'OK') return reply.results[0] as Result;
      if (reply.status !== 'DELAY' || now() >= deadline) throw new Nfs4Error(reply.status, request.name, reply);
      await this.link.pause(backoffMs(attempt, 50, 2000));
    }
  }
}
