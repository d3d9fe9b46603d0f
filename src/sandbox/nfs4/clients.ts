/** Client ids, sessions and leases (RFC 5661, sections 2.4, 2.10 and 8.3), for the MDS and for data servers. */
import { randomBytes } from 'node:crypto';
import type { Operations } from '../../nfs4/wire/compound.js';
import type { ArgsOf, ResultOf } from '../../nfs4/wire/operation.js';
import {
  Channel,
  type ChannelLimits,
  ExchangeFlag,
  SequenceFlag,
  SessionFlag,
} from '../../nfs4/wire/session-operations.js';
import type { Connection } from '../../rpc/connection.js';
import { Mutex } from '../../support/async.js';
import { KiB } from '../../support/range.js';
import type { Config } from '../config.js';
import { hasHabit } from '../habits.js';
import { refuse } from '../refusal.js';
import type { Context, Handlers } from './context.js';
import type { Outcome } from './service.js';

const HEADER_ROOM = 4 * KiB;

/** What a session starts with under the habit `growsSlotsOnDemand`. */
const FIRST_SLOTS = 4;

export interface Slot {
  readonly index: number;
  sequenceId: number;
  reply?: readonly Outcome[];
}

export interface Session {
  readonly id: Buffer;
  readonly client: Client;
  readonly minorVersion: number;
  readonly limits: ChannelLimits;
  readonly slots: Slot[];
  targetHighestSlot: number;
  readonly callbackProgram: number;
  callbackSequenceId: number;
  backChannel: Connection | undefined;
  /** A callback went unanswered, and was given up. */
  hasBackChannelFault?: boolean;
}

export class Client {
  readonly id = randomBytes(8).readBigUInt64BE();
  readonly sessions = new Set<Session>();
  /** The back channel has one slot. */
  readonly callbackTurn = new Mutex();
  renewedAt = performance.now();
  hasReclaimed = false;
  hasOutlivedRestart = false;
  /** Of the next CREATE_SESSION. */
  sequenceId = 1;
  lastGrant: ResultOf<Operations['createSession']> | undefined;

  constructor(
    readonly owner: string,
    readonly verifier: Buffer,
  ) {}

  get callbackSession(): Session | undefined {
    return [...this.sessions].find(({ backChannel }) => backChannel?.isOpen);
  }
}

/** What the server behind the sessions has to say. */
export interface Role {
  /** EXCHANGE_ID's flags. */
  roles(): number;
  /** SEQUENCE's flags. */
  statusFlags?(client: Client): number;
  holdsState?(client: Client): boolean;
  forget?(client: Client): void;
}

export class Clients {
  readonly all = new Set<Client>();
  readonly #sessionById = new Map<string, Session>();
  /** Different for each server, or a client would take two of them for one (section 2.10.5). */
  readonly #serverOwner = Buffer.from(`sandbox ${randomBytes(6).toString('hex')}`);

  constructor(
    private readonly config: Config,
    private readonly role: Role,
  ) {
    setInterval(() => this.#expire(), 100).unref();
  }

  readonly handlers: Handlers = {
    exchangeId: (_context, args) => this.#exchangeId(args),
    createSession: (context, args) => this.#createSession(context, args),
    sequence: (context, args) => this.#sequence(context, args),
    bindConnection: (context, { sessionId, channel }) => {
      if (hasHabit(this.config, 'cannotBindConnections')) refuse('NOTSUPP');
      const session = this.#session(sessionId);
      const takesCallbacks = this.config.backChannel && (channel & Channel.back) !== 0;
      if (takesCallbacks) session.backChannel = context.connection;
      const both = channel === Channel.back ? Channel.back : Channel.both;
      return { sessionId, channel: takesCallbacks ? both : Channel.fore, useRdma: false };
    },
    destroySession: (_context, id) => this.destroySession(this.#session(id)),
    destroyClientId: (_context, id) => {
      const client = this.#client(id);
      if (client.sessions.size > 0 || this.role.holdsState?.(client)) refuse('CLIENTID_BUSY');
      this.forget(client);
    },
    reclaimComplete: ({ client }, { oneFileSystem }) => {
      if (oneFileSystem) return;
      if (client.hasReclaimed) refuse('COMPLETE_ALREADY');
      client.hasReclaimed = true;
    },
  };

  destroySession(session: Session): void {
    session.client.sessions.delete(session);
    this.#sessionById.delete(session.id.toString('hex'));
  }

  forget(client: Client): void {
    for (const session of client.sessions) this.destroySession(session);
    this.all.delete(client);
    this.role.forget?.(client);
  }

  forgetAll(): void {
    for (const client of this.all) this.forget(client);
  }

  crash(): void {
    const kept = hasHabit(this.config, 'keepsClientIds') ? [...this.all] : [];
    this.forgetAll();
    for (const client of kept) this.all.add(Object.assign(client, { hasReclaimed: false, hasOutlivedRestart: true }));
  }

  #expire(): void {
    const oldest = performance.now() - 1000 * this.config.leaseSeconds;
    for (const client of this.all) if (client.renewedAt < oldest) this.forget(client);
  }

  #client(id: bigint): Client {
    return [...this.all].find((client) => client.id === id) ?? refuse('STALE_CLIENTID');
  }

  #session(id: Buffer): Session {
    return this.#sessionById.get(id.toString('hex')) ?? refuse('BADSESSION');
  }

  #exchangeId({ owner, verifier }: ArgsOf<Operations['exchangeId']>): ResultOf<Operations['exchangeId']> {
    const name = owner.toString('latin1');
    const known = [...this.all].find((client) => client.owner === name && client.verifier.equals(verifier));
    const client = known ?? new Client(name, verifier);
    this.all.add(client);
    client.renewedAt = performance.now();
    return {
      clientId: client.id,
      sequenceId: hasHabit(this.config, 'hidesSequenceId') ? 1 : client.sequenceId,
      flags: this.role.roles() + (client.lastGrant === undefined ? 0 : ExchangeFlag.confirmed),
      protection: { kind: 'none' },
      serverOwner: { minor: 0n, major: this.#serverOwner },
      serverScope: this.#serverOwner,
      implementation: undefined,
    };
  }

  #createSession(context: Context, args: ArgsOf<Operations['createSession']>): ResultOf<Operations['createSession']> {
    const client = this.#client(args.clientId);
    if (args.sequenceId === client.sequenceId - 1 && client.lastGrant !== undefined) return client.lastGrant;
    if (args.sequenceId !== client.sequenceId) refuse('SEQ_MISORDERED');
    // The same owner with another verifier is this client before it rebooted (section 18.35.4).
    for (const other of this.all) if (other !== client && other.owner === client.owner) this.forget(other);
    const limits = this.#limits(args.fore);
    const flags = this.config.backChannel ? args.flags & SessionFlag.backChannel : 0;
    const session: Session = {
      id: randomBytes(16),
      client,
      minorVersion: context.minorVersion,
      limits,
      slots: Array.from({ length: limits.slots }, (_, index) => ({ index, sequenceId: 0 })),
      targetHighestSlot: limits.slots - 1,
      callbackProgram: args.callbackProgram,
      callbackSequenceId: 1,
      backChannel: flags === 0 ? undefined : context.connection,
    };
    client.sessions.add(session);
    this.#sessionById.set(session.id.toString('hex'), session);
    client.renewedAt = performance.now();
    const back = { ...args.back, slots: 1, rdmaReads: undefined };
    client.lastGrant = { sessionId: session.id, sequenceId: client.sequenceId++, flags, fore: limits, back };
    return client.lastGrant;
  }

  #limits(wanted: ChannelLimits): ChannelLimits {
    const { maxIo, maxCachedResponse, maxOperations, slots } = this.config;
    return {
      headerPadding: 0,
      maxRequest: Math.min(wanted.maxRequest, maxIo + HEADER_ROOM),
      maxResponse: Math.min(wanted.maxResponse, maxIo + HEADER_ROOM),
      maxCachedResponse: Math.min(wanted.maxCachedResponse, maxCachedResponse),
      maxOperations: Math.min(wanted.maxOperations, maxOperations),
      slots: Math.min(wanted.slots, slots, hasHabit(this.config, 'growsSlotsOnDemand') ? FIRST_SLOTS : Infinity),
      rdmaReads: undefined,
    };
  }

  #sequence(context: Context, args: ArgsOf<Operations['sequence']>): ResultOf<Operations['sequence']> {
    const session = this.#session(args.sessionId);
    const { client, limits, slots } = session;
    const slot = slots[args.slot] ?? refuse('BADSLOT');
    if (context.operationCount > limits.maxOperations) refuse('TOO_MANY_OPS');
    if (context.requestLength > limits.maxRequest) refuse('REQ_TOO_BIG');
    const isReplay = args.sequenceId === slot.sequenceId;
    if (!isReplay && args.sequenceId !== (slot.sequenceId + 1) >>> 0) refuse('SEQ_MISORDERED');
    slot.sequenceId = args.sequenceId;
    if (args.slot === slots.length - 1 && hasHabit(this.config, 'growsSlotsOnDemand')) this.#grow(session);
    context.turn = { session, slot, cacheReply: args.cacheReply, isReplay };
    client.renewedAt = performance.now();
    const isCutOff = this.config.backChannel && session.backChannel?.isOpen === false;
    const flags =
      (this.role.statusFlags?.(client) ?? 0) |
      (isCutOff ? SequenceFlag.sessionCallbackPathDown : 0) |
      (session.hasBackChannelFault ? SequenceFlag.backChannelFault : 0);
    const reclaimFlag = client.hasOutlivedRestart && !client.hasReclaimed ? SequenceFlag.reclaimNeeded : 0;
    const { targetHighestSlot } = session;
    return { ...args, highestSlot: slots.length - 1, targetHighestSlot, flags: flags | reclaimFlag };
  }

  #grow(session: Session): void {
    const { slots } = session;
    const count = Math.min(this.config.slots, Math.ceil(1.2 * slots.length));
    while (slots.length < count) slots.push({ index: slots.length, sequenceId: 0 });
    session.targetHighestSlot = count - 1;
  }
}
