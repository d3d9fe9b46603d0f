/** The COMPOUND procedure and the reply cache (RFC 5661, sections 2.10.6 and 16.2). */
import { createHash } from 'node:crypto';
import { compoundHeader, ILLEGAL_OPERATION, OPERATIONS, replyHeader } from '../../nfs4/wire/compound.js';
import type { OperationSpec, Specs } from '../../nfs4/wire/operation.js';
import { Status, type StatusName } from '../../nfs4/wire/status.js';
import { bitmap, COMPOUND } from '../../nfs4/wire/types.js';
import type { CallHandler } from '../../rpc/connection.js';
import { AcceptStatus, type Credential } from '../../rpc/message.js';
import * as xdr from '../../xdr/index.js';
import type { Config } from '../config.js';
import { Refusal, refuse } from '../refusal.js';
import type { Fault, Server } from '../server.js';
import { Clients, type Role } from './clients.js';
import { Context, type Handlers } from './context.js';

export const NOBODY: Credential = { uid: 65534, gid: 65534, groups: [] };

const FIRST_OPERATION = 3;
const LAST_OPERATION_BY_MINOR_VERSION = [39, 58, 75];
const SESSIONLESS = new Set(['exchangeId', 'createSession', 'bindConnection', 'destroySession', 'destroyClientId']);

/** The RPC header of a reply and that of its COMPOUND. */
const REPLY_HEADERS = 36;

export interface Outcome {
  readonly number: number;
  readonly status: StatusName;
  readonly codec?: xdr.Codec<unknown> | undefined;
  readonly value?: unknown;
}

function encodeOutcome(writer: xdr.Writer, { number, status, codec, value }: Outcome): void {
  writer.uint32(number);
  writer.uint32(Status[status]);
  codec?.encode(writer, value);
  if (number === OPERATIONS.setAttr.number && status !== 'OK') bitmap.encode(writer, []);
}

/** Has `encode` write a reply, and then spoils it if the fault says so. */
export function encodeReply(results: xdr.Writer, fault: Fault | undefined, encode: (writer: xdr.Writer) => void): void {
  const writer = fault?.mangle === undefined ? results : new xdr.Writer();
  encode(writer);
  if (writer === results) return;
  const reply = writer.toBuffer();
  const noise = createHash('sha256').update(String(fault?.mangle)).digest();
  const words = Math.min(reply.length / 4, 256);
  for (let at = 0; at < 24; at += 8) noise.copy(reply, 4 * (noise.readUInt32BE(at) % words), at + 4, at + 8);
  results.bytes(reply);
}

export const withResultOf = <T>(fault: Fault | undefined, result: T): T =>
  fault?.result === undefined ? result : { ...result, ...fault.result };

/** The answer to a call of another version: the lowest and the highest that are served. */
export function wrongVersion(results: xdr.Writer, version: number): number {
  results.uint32(version);
  results.uint32(version);
  return AcceptStatus.wrongVersion;
}

/** One server's NFSv4.1 and 4.2. It starts with the session operations, and its owner adds to `handlers`. */
export class Nfs4Service {
  readonly clients: Clients;
  readonly handlers: Handlers;
  readonly #operationByNumber = new Map<number, { name: string; spec: Specs[string] }>();

  constructor(
    readonly server: Server,
    private readonly config: Config,
    role: Role,
  ) {
    this.clients = new Clients(config, role);
    this.handlers = { ...this.clients.handlers };
    for (const [name, spec] of Object.entries(OPERATIONS)) this.#operationByNumber.set(spec.number, { name, spec });
    server.onCrash.push(() => this.clients.crash());
  }

  /** Serves an operation that the standard lacks, or a standard one in a wider form. */
  extend<Args, Result>(
    name: string,
    spec: OperationSpec<Args, Result>,
    handler: (context: Context, args: Args) => Result,
  ): void {
    this.#operationByNumber.set(spec.number, { name, spec });
    Object.assign(this.handlers, { [name]: handler });
  }

  readonly answer: CallHandler = async (call, args, results, connection) => {
    if (call.program !== COMPOUND.program) return AcceptStatus.noProgram;
    if (call.version !== COMPOUND.version) return wrongVersion(results, COMPOUND.version);
    if (call.procedure !== COMPOUND.procedure)
      return call.procedure === 0 ? AcceptStatus.success : AcceptStatus.noProcedure;
    const { tag, minorVersion, count } = compoundHeader.decode(args);
    if (!this.config.minorVersions.includes(minorVersion)) {
      replyHeader.encode(results, { status: Status.MINOR_VERS_MISMATCH, tag, count: 0 });
      return AcceptStatus.success;
    }
    const context = new Context(this.server, connection, this.#squashed(call.credential));
    Object.assign(context, { minorVersion, operationCount: count, requestLength: args.buffer.length });
    this.server.begin('compound');
    const { outcomes, fault } = this.#run(context, args);
    encodeReply(results, fault, (writer) => {
      replyHeader.encode(writer, { status: Status[outcomes.at(-1)?.status ?? 'OK'], tag, count: outcomes.length });
      for (const outcome of outcomes) encodeOutcome(writer, outcome);
    });
    await context.transfer;
    return (await this.server.mayReply(fault)) ? AcceptStatus.success : undefined;
  };

  #squashed(credential: Credential | undefined): Credential {
    return credential === undefined || (this.config.rootSquash && credential.uid === 0) ? NOBODY : credential;
  }

  #run(context: Context, args: xdr.Reader): { outcomes: readonly Outcome[]; fault: Fault | undefined } {
    const outcomes: Outcome[] = [];
    const measure = new xdr.Writer();
    let fault: Fault | undefined;
    while (outcomes.length < context.operationCount && (outcomes.at(-1)?.status ?? 'OK') === 'OK') {
      const outcome = this.#perform(context, args, outcomes.length);
      fault = context.fault ?? fault;
      const { turn } = context;
      if (turn?.isReplay) {
        const uncached: Outcome[] =
          context.operationCount > 1 ? [{ number: args.uint32(), status: 'RETRY_UNCACHED_REP' }] : [];
        this.server.begin('replay');
        return { outcomes: turn.slot.reply ?? [outcome, ...uncached], fault };
      }
      encodeOutcome(measure, outcome);
      const excess = excessOf(context, REPLY_HEADERS + measure.length);
      outcomes.push(excess === undefined ? outcome : { number: outcome.number, status: excess });
    }
    if (context.turn !== undefined) context.turn.slot.reply = context.turn.cacheReply ? outcomes : undefined;
    return { outcomes, fault };
  }

  #perform(context: Context, reader: xdr.Reader, index: number): Outcome {
    const number = reader.uint32();
    const last = LAST_OPERATION_BY_MINOR_VERSION[context.minorVersion] ?? 0;
    const operation = this.#operationByNumber.get(number);
    const isExtension = operation !== undefined && !(operation.name in OPERATIONS);
    if (number < FIRST_OPERATION || (number > last && !isExtension))
      return { number: ILLEGAL_OPERATION, status: 'OP_ILLEGAL' };
    if (operation === undefined) return { number, status: 'NOTSUPP' };
    const { name, spec } = operation;
    const fault = this.server.begin(name);
    context.fault = fault;
    try {
      checkPosition(name, index, context.operationCount);
      const args = spec.args.decode(reader);
      const handler = this.handlers[name as keyof Handlers] as (context: Context, args: unknown) => unknown;
      if (handler === undefined || this.config.unsupported.includes(name)) refuse('NOTSUPP');
      if (fault?.status !== undefined) refuse(fault.status, fault.detail ?? FORCED_DETAILS[fault.status]);
      return { number, status: 'OK', codec: spec.result, value: withResultOf(fault, handler(context, args)) };
    } catch (error) {
      if (error instanceof Refusal)
        return { number, status: error.status, codec: spec.failures?.[error.status], value: error.detail };
      if (error instanceof xdr.XdrError) return { number, status: 'BADXDR' };
      console.error(`sandbox: ${this.server.name} failed in ${name}:`, error);
      return { number, status: 'SERVERFAULT' };
    }
  }
}

/** What follows a forced status, if the test does not say. */
const FORCED_DETAILS: { readonly [Name in StatusName]?: unknown } = {
  TOOSMALL: 0,
  LAYOUTTRYLATER: false,
  OFFLOAD_NO_REQS: { consecutive: true, synchronous: true },
  DENIED: { offset: 0, length: Infinity, type: 'write', owner: { clientId: 0n, owner: Buffer.alloc(0) } },
};

function checkPosition(name: string, index: number, count: number): void {
  if (index > 0 && name === 'sequence') refuse('SEQUENCE_POS');
  if (index > 0 || name === 'sequence') return;
  if (!SESSIONLESS.has(name)) refuse('OP_NOT_IN_SESSION');
  if (count > 1) refuse('NOT_ONLY_OP');
}

function excessOf({ turn }: Context, replyLength: number): StatusName | undefined {
  if (turn === undefined) return undefined;
  if (replyLength > turn.session.limits.maxResponse) return 'REP_TOO_BIG';
  return turn.cacheReply && replyLength > turn.session.limits.maxCachedResponse ? 'REP_TOO_BIG_TO_CACHE' : undefined;
}
