/** Sends calls to one server under RPCSEC_GSS, each with a context of its user. It outlives the connections. */
import { within } from '../../support/async.js';
import { now } from '../../support/clock.js';
import type { Call, Connection } from '../connection.js';
import { AuthError, RpcError } from '../errors.js';
import { AuthStatus, type Credential } from '../message.js';
import type { KerberosUser } from '../protection.js';
import type { Context } from './context.js';
import { KerberosError } from './errors.js';
import { UserContexts, type UserSetting } from './user-contexts.js';
import type { KerberosFlavor } from './wire.js';

/** Past this many, an idle user's contexts make way. */
const MAX_USERS = 1024;

const MAX_REFUSALS = 3;

/** The clocks of two hosts of a realm may be this far apart. */
const CLOCK_SKEW_MS = 300_000;

export interface Sender {
  readonly credential: Credential;
  readonly flavor: KerberosFlavor;
  /** On the clock of `now`. */
  readonly deadline: number;
  readonly isBulk?: boolean;
  /** A copy of the call was refused for its context, and so has not run. */
  readonly onTurnedAway?: () => void;
}

export class GssClient {
  readonly #users = new Map<string, { uid: number; flavor: KerberosFlavor; contexts: UserContexts }>();

  constructor(private readonly setting: Omit<UserSetting, 'flavor'>) {}

  get users(): KerberosUser[] {
    return [...this.#users.values()].map(({ uid, flavor, contexts: { first, failure } }) => {
      const { principal = '', endsAt = 0 } = first?.agreement ?? {};
      const secondsLeft = Math.max(0, Math.floor((endsAt - now()) / 1000));
      return { uid, flavor, principal, secondsLeft, problem: failure?.describe(this.setting.host) ?? '' };
    });
  }

  contextOf(credential: Credential, flavor: KerberosFlavor): Context | undefined {
    return this.#contextsOf(credential, flavor).first;
  }

  /**
   * Undefined if the user has a context. Otherwise it resolves once they have a ticket, or fails with a KerberosError.
   * Call it before taking anything that other users need, such as a slot.
   */
  admit(credential: Credential, flavor: KerberosFlavor, limitMs = Infinity): Promise<void> | undefined {
    const contexts = this.#contextsOf(credential, flavor);
    return contexts.first === undefined ? contexts.check(limitMs) : undefined;
  }

  /** `build` is called right before each transmission. */
  async call<Result>(connection: Connection, sender: Sender, build: () => Call<Result>): Promise<Result> {
    const { credential, flavor, deadline, isBulk = false } = sender;
    const timedOut = (): Error => new RpcError('timeout', `no Kerberos context with ${connection.peer} in time`);
    for (let refusals = 0; ; ) {
      if (!connection.isOpen) throw new RpcError('disconnected', `lost the connection to ${connection.peer}`);
      const contexts = this.#contextsOf(credential, flavor);
      const context = contexts.pick(connection, isBulk);
      if (context === undefined) {
        await within(deadline - now(), contexts.changed(), timedOut);
        continue;
      }
      try {
        return await context.call(connection, build());
      } catch (error) {
        // Servers give any of the other statuses for a context that they do not know.
        if (!(error instanceof AuthError) || error.status === AuthStatus.tooWeak) throw error;
        sender.onTurnedAway?.();
        contexts.forget(context);
        if (++refusals >= MAX_REFUSALS) throw refusalOf(context, error);
      } finally {
        contexts.noteRoom();
      }
    }
  }

  close(): void {
    for (const { contexts } of this.#users.values()) contexts.retire();
    this.#users.clear();
  }

  #contextsOf(credential: Credential, flavor: KerberosFlavor): UserContexts {
    const { uid } = credential;
    const key = `${uid} ${flavor}`;
    const known = this.#users.get(key);
    if (known !== undefined) return known.contexts;
    if (this.#users.size >= MAX_USERS) this.#evict();
    const contexts = new UserContexts(credential, { ...this.setting, flavor });
    this.#users.set(key, { uid, flavor, contexts });
    return contexts;
  }

  #evict(): void {
    const idle = [...this.#users].filter(([, { contexts }]) => contexts.isIdle);
    const [key, user] = idle.find(([, { contexts }]) => contexts.first === undefined) ?? idle.at(-1) ?? [];
    user?.contexts.retire();
    if (key !== undefined) this.#users.delete(key);
  }
}

/** A server whose clock is ahead takes a ticket near its end, and then finds the context expired. */
function refusalOf({ agreement }: Context, { status }: AuthError): KerberosError {
  const fault = agreement.endsAt - now() < CLOCK_SKEW_MS ? 'expired' : 'rejected';
  return new KerberosError(fault, `the server refuses each new context (auth_stat ${status})`);
}
