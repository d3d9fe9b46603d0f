/**
 * The contexts of one user with one server, under one flavour: made when first needed, renewed before they end, and
 * made again when the server has forgotten them.
 *
 * There can be several. One call that the server holds, as it does a WRITE until a layout comes back, would otherwise
 * close the window to the call that frees it. And Ganesha signs or encrypts only one reply at a time for each context.
 */
import { Condition, ignore, within } from '../../support/async.js';
import { now } from '../../support/clock.js';
import type { Logger } from '../../support/log.js';
import type { Connection } from '../connection.js';
import type { Credential } from '../message.js';
import { Context, type Terms } from './context.js';
import { KerberosError } from './errors.js';
import type { Exchange, Initiator } from './tickets.js';

const MAX_CONTEXTS = 8;
const CONTEXTS_FOR_DATA = 2;

/** How much of the time left passes before a later ticket is looked for. */
const RENEW_AFTER = 0.6;

/** Two ends of one ticket, measured at different times, differ by less. */
const SAME_END_MS = 2500;
const GROW_AGAIN_MS = 5000;

export interface UserSetting extends Terms {
  readonly initiator: Initiator;
  readonly host: string;
  readonly log: Logger;
}

export class UserContexts {
  readonly #changed = new Condition();
  #contexts: Context[] = [];
  #making: Promise<void> | undefined;
  #checking: { readonly done: Promise<void>; readonly since: number } | undefined;
  #renewAt = Infinity;
  #growAt = 0;
  #failure: KerberosError | undefined;

  constructor(
    private readonly user: Credential,
    private readonly setting: UserSetting,
  ) {}

  /** The one that was made first, of those that can still be used. */
  get first(): Context | undefined {
    return this.#contexts.find((context) => context.isLive);
  }

  /** Why the last try at a context failed, if the user has none. */
  get failure(): KerberosError | undefined {
    return this.first === undefined ? this.#failure : undefined;
  }

  get isIdle(): boolean {
    return !this.#making && !this.#checking && this.#contexts.every((context) => context.load === 0);
  }

  /** Gets the ticket for a context, which is the part that can wait for a KDC. `limitMs` counts from when that began. */
  check(limitMs: number): Promise<void> {
    this.#checking ??= {
      since: now(),
      done: this.#withExchange(async () => {}).finally(() => {
        this.#checking = undefined;
      }),
    };
    const { done, since } = this.#checking;
    return within(since + limitMs - now(), done, () => new KerberosError('silentKdc', 'no KDC has answered yet'));
  }

  /** A context with room for a call now. Without one, wait for `changed` and ask again. */
  pick(connection: Connection, isBulk: boolean): Context | undefined {
    if (this.#contexts.some((context) => !context.isLive))
      this.#contexts = this.#contexts.filter((context) => context.isLive);
    let best: Context | undefined;
    for (const context of this.#contexts)
      if (context.hasRoom && context.load < (best?.load ?? Infinity)) best = context;

    const count = this.#contexts.length;
    const isShared = isBulk && this.setting.flavor !== 'krb5' && count < CONTEXTS_FOR_DATA && best?.load !== 0;
    const wantsMore = (isShared || (best === undefined && count < MAX_CONTEXTS)) && now() >= this.#growAt;
    if (this.#making === undefined && (count === 0 || wantsMore || now() >= this.#renewAt))
      this.#make(connection, count === 0 || wantsMore);
    return best;
  }

  /** Fails if there is no context, and none could be made. */
  changed(): Promise<void> {
    return this.#contexts.length === 0 && this.#making !== undefined ? this.#making : this.#changed.wait();
  }

  noteRoom(): void {
    this.#changed.notify();
  }

  /** The server has refused `context`. The others are no younger than its restart, or than the end of their ticket. */
  forget(context: Context): void {
    if (this.#contexts.includes(context)) this.retire();
  }

  retire(): void {
    for (const context of this.#contexts.splice(0)) context.retire();
    this.#changed.notify();
  }

  #make(connection: Connection, isWanted: boolean): void {
    const made = this.#withExchange(async (exchange) => {
      this.#adopt(await Context.make(connection, this.setting, exchange), isWanted);
    });
    this.#making = made
      .catch((error: unknown) => {
        this.#growAt = now() + GROW_AGAIN_MS;
        throw error;
      })
      .finally(() => {
        this.#making = undefined;
        const leftMs = (this.first?.agreement.endsAt ?? Infinity) - now();
        this.#renewAt = now() + Math.max(RENEW_AFTER * leftMs, 500);
        this.#changed.notify();
      });
    this.#making.catch(ignore);
  }

  #adopt(made: Context, isWanted: boolean): void {
    const { principal, endsAt } = made.agreement;
    const held = this.first?.agreement;
    const isSameTicket = held?.principal === principal && endsAt < held.endsAt + SAME_END_MS;
    if (!isSameTicket) {
      this.retire();
      const { host, flavor, log } = this.setting;
      const until = new Date(Date.now() + endsAt - now()).toISOString();
      log.info({ uid: this.user.uid, principal, host, flavor, until }, 'authenticated with Kerberos');
    }
    if (!made.isLive) throw new KerberosError('expired', 'Ticket expired');
    if (isWanted || !isSameTicket) this.#contexts.push(made);
    else made.retire();
    this.#failure = undefined;
  }

  async #withExchange(use: (exchange: Exchange) => Promise<void>): Promise<void> {
    let exchange: Exchange | undefined;
    try {
      exchange = await this.setting.initiator.begin(this.user, this.setting.host);
      await use(exchange);
      exchange.end();
    } catch (error) {
      exchange?.end(error instanceof KerberosError);
      if (error instanceof KerberosError) this.#noteFailure(error);
      throw error;
    }
  }

  #noteFailure(error: KerberosError): void {
    const { host, log } = this.setting;
    if (error.code !== this.#failure?.code)
      log.warn({ uid: this.user.uid, host, reason: error.describe(host) }, 'cannot authenticate with Kerberos');
    this.#failure = error;
  }
}
