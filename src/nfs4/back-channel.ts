/** Receives the server's callbacks, and hands each to its handler. */
import type { CallHandler } from '../rpc/connection.js';
import { AcceptStatus } from '../rpc/message.js';
import { KiB } from '../support/range.js';
import * as xdr from '../xdr/index.js';
import { hasStatus, Nfs4Error } from './errors.js';
import type { Session } from './session.js';
import type { Attributes } from './wire/attributes.js';
import { CALLBACK_COMPOUND, CALLBACKS, type Callbacks, callbackHeader } from './wire/callback-operations.js';
import { ILLEGAL_OPERATION, replyHeader } from './wire/compound.js';
import type { ArgsOf } from './wire/operation.js';
import type { ChannelLimits } from './wire/session-operations.js';
import { Status, type StatusName } from './wire/status.js';

export const BACK_CHANNEL_LIMITS: ChannelLimits = {
  headerPadding: 0,
  maxRequest: 16 * KiB,
  maxResponse: 4 * KiB,
  maxCachedResponse: 4 * KiB,
  maxOperations: 8,
  slots: 8,
  rdmaReads: undefined,
};

export type CallbackName = Exclude<keyof Callbacks, 'sequence'>;

/** Answers at once, and does its work later. To answer with another status than OK, it throws an Nfs4Error. */
export type CallbackHandler<Name extends CallbackName> = Name extends 'getAttr'
  ? (args: ArgsOf<Callbacks[Name]>) => Attributes
  : (args: ArgsOf<Callbacks[Name]>) => void;

const DEFINED_CALLBACKS = { first: 3, last: 15 };

const nameByNumber = new Map(
  (Object.keys(CALLBACKS) as (keyof Callbacks)[]).map((name) => [CALLBACKS[name].number, name]),
);

interface CallbackSlot {
  sequenceId: number;
  reply: Buffer | undefined;
}

/** Serves CB_COMPOUND (RFC 5661, sections 19 and 20). */
export class BackChannel {
  readonly #handlersByName = new Map<CallbackName, ((args: never) => void)[]>();
  readonly #slotsBySession = new WeakMap<Session, CallbackSlot[]>();
  #waitingCalls = 0;

  constructor(private readonly currentSession: () => Session | undefined) {}

  /** A callback may have several handlers. Each is called. */
  on<Name extends CallbackName>(name: Name, handler: CallbackHandler<Name>): void {
    this.#handlersByName.set(name, [...(this.#handlersByName.get(name) ?? []), handler]);
  }

  /** Runs `action` as soon as every callback that has arrived so far has taken effect. */
  afterArrivedCalls(action: () => void): void {
    if (this.#waitingCalls === 0) action();
    else setImmediate(action);
  }

  readonly handleCall: CallHandler = async (call, args, results) => {
    if (call.program !== CALLBACK_COMPOUND.program) return AcceptStatus.noProgram;
    if (call.procedure > CALLBACK_COMPOUND.procedure) return AcceptStatus.noProcedure;
    if (call.procedure === CALLBACK_COMPOUND.procedure) {
      // Replies that came in the same read, such as the grant of what is now recalled, take effect first.
      this.#waitingCalls++;
      await new Promise(setImmediate);
      this.#waitingCalls--;
      results.bytes(this.#compound(args));
    }
    return AcceptStatus.success;
  };

  #compound(args: xdr.Reader): Buffer {
    const { tag, minorVersion, count } = callbackHeader.decode(args);
    const results = new xdr.Writer();
    let status: StatusName = minorVersion === 1 || minorVersion === 2 ? 'OK' : 'MINOR_VERS_MISMATCH';
    let slot: CallbackSlot | undefined;
    let done = 0;
    for (; done < count && status === 'OK'; done++) {
      const number = args.uint32();
      const isDefined = number >= DEFINED_CALLBACKS.first && number <= DEFINED_CALLBACKS.last;
      const result = new xdr.Writer();
      try {
        if (!isDefined) throw new Nfs4Error('OP_ILLEGAL');
        if (done >= BACK_CHANNEL_LIMITS.maxOperations) throw new Nfs4Error('TOO_MANY_OPS');
        const name = nameByNumber.get(number);
        if ((name === 'sequence') !== (done === 0))
          throw new Nfs4Error(done === 0 ? 'OP_NOT_IN_SESSION' : 'SEQUENCE_POS');
        if (name === 'getAttr') this.#getAttr(args, result);
        else if (name !== 'sequence') this.#run(name, args);
        else {
          slot = this.#enter(CALLBACKS.sequence.args.decode(args), result);
          if (slot.reply !== undefined) return slot.reply;
        }
      } catch (error) {
        status = error instanceof Nfs4Error ? error.code : error instanceof xdr.XdrError ? 'BADXDR' : 'SERVERFAULT';
      }
      results.uint32(isDefined ? number : ILLEGAL_OPERATION);
      results.uint32(Status[status]);
      results.bytes(result.toBuffer());
    }
    const reply = Buffer.concat([
      xdr.encode(replyHeader, { status: Status[status], tag, count: done }),
      results.toBuffer(),
    ]);
    if (slot !== undefined) slot.reply = reply;
    return reply;
  }

  /** Gives the slot, which holds a reply only if this is a replay. */
  #enter(args: ArgsOf<Callbacks['sequence']>, result: xdr.Writer): CallbackSlot {
    const session = this.currentSession();
    if (session === undefined || !session.id.equals(args.sessionId)) throw new Nfs4Error('BADSESSION');
    const slot = this.#slotsOf(session)[args.slot];
    if (slot === undefined) throw new Nfs4Error('BADSLOT');
    if (args.sequenceId === slot.sequenceId && slot.reply !== undefined) return slot;
    if (args.sequenceId !== (slot.sequenceId + 1) >>> 0) throw new Nfs4Error('SEQ_MISORDERED');

    // The callback has overtaken the reply that it refers to (RFC 5661, section 2.10.6.3).
    const referred = args.referring
      .filter(({ sessionId }) => sessionId.equals(session.id))
      .flatMap(({ calls }) => calls);
    if (referred.some((call) => session.slots.isAwaiting(call.slot, call.sequenceId))) throw new Nfs4Error('DELAY');

    slot.sequenceId = args.sequenceId;
    slot.reply = undefined;
    const highestSlot = BACK_CHANNEL_LIMITS.slots - 1;
    CALLBACKS.sequence.result.encode(result, { ...args, highestSlot, targetHighestSlot: highestSlot });
    return slot;
  }

  #slotsOf(session: Session): CallbackSlot[] {
    let slots = this.#slotsBySession.get(session);
    if (slots === undefined) {
      slots = Array.from({ length: BACK_CHANNEL_LIMITS.slots }, () => ({ sequenceId: 0, reply: undefined }));
      this.#slotsBySession.set(session, slots);
    }
    return slots;
  }

  /** The only callback with a result, and so with one handler. */
  #getAttr(args: xdr.Reader, result: xdr.Writer): void {
    const [handler] = (this.#handlersByName.get('getAttr') ?? []) as CallbackHandler<'getAttr'>[];
    if (handler === undefined) throw new Nfs4Error('BADHANDLE');
    CALLBACKS.getAttr.result.encode(result, handler(CALLBACKS.getAttr.args.decode(args)));
  }

  #run(name: CallbackName | undefined, args: xdr.Reader): void {
    const handlers = name && this.#handlersByName.get(name);
    if (name === undefined || handlers === undefined)
      throw new Nfs4Error(name === 'recallLayout' ? 'NOMATCHING_LAYOUT' : 'NOTSUPP');
    const decoded = CALLBACKS[name].args.decode(args);
    if (handlers.filter((handler) => isMatch(handler, decoded)).length === 0) throw new Nfs4Error('NOMATCHING_LAYOUT');
  }
}

/** Runs a handler. Layouts have several keepers, and a recall matches nothing only if each of them says so. */
function isMatch(handler: (args: never) => void, args: unknown): boolean {
  try {
    handler(args as never);
    return true;
  } catch (error) {
    if (hasStatus(error, 'NOMATCHING_LAYOUT')) return false;
    throw error;
  }
}
