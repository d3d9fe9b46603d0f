/** Says whose tickets speak for each uid, and keeps an agent for each user who has lately needed one. */
import { existsSync } from 'node:fs';
import { Condition } from '../../support/async.js';
import { now } from '../../support/clock.js';
import type { Credential } from '../message.js';
import { Agent } from './agent.js';
import { KerberosError } from './errors.js';
import { AesTokens, libraryTokens, type Tokens } from './tokens.js';

export const DEFAULT_KEYTAB = '/etc/krb5.keytab';

const MAX_AGENTS = 32;
const IDLE_MS = 10_000;

/** A Kerberos context that both ends have agreed on. */
export interface Agreement {
  readonly principal: string;
  /** On the clock of `now`. */
  readonly endsAt: number;
  readonly tokens: Tokens;
}

/** Our side of the making of one context. */
export interface Exchange {
  /** For the server. */
  readonly token: Buffer;
  finish(serverToken: Buffer): Promise<Agreement>;
  /** Must follow, whatever the outcome. After a refusal, tickets that came from a keytab are not used again. */
  end(wasRefused?: boolean): void;
}

export interface Initiator {
  /** Gets the user a ticket for `nfs@host`. Fails with a KerberosError. */
  begin(user: Credential, host: string): Promise<Exchange>;
}

interface Kept {
  readonly agent: Agent;
  exchanges: number;
  idleTimer?: NodeJS.Timeout;
}

export class Tickets implements Initiator {
  readonly #keptByUid = new Map<number, Kept>();
  readonly #agentIdle = new Condition();
  readonly #ownUid = process.geteuid?.() ?? 0;
  #nextId = 0;

  /** The keytab speaks for whoever mounted, and so for the lease. Root has a default one. */
  constructor(private readonly namedKeytab?: string) {}

  async begin(user: Credential, host: string): Promise<Exchange> {
    const isOwn = user.uid === this.#ownUid;
    if (!isOwn && this.#ownUid !== 0)
      throw new KerberosError('noTicket', 'only a mount made by root can use the tickets of other users');
    const keytab = isOwn ? this.#keytab : undefined;
    const kept = await this.#enter(user);
    const { agent } = kept;
    const id = this.#nextId++;
    const end = (wasRefused = false): void => {
      agent.abandon(id);
      if (wasRefused && keytab !== undefined && kept.exchanges === 1) agent.stop();
      this.#leave(user.uid, kept);
    };
    try {
      const { token } = await agent.ask({ id, kind: 'begin', host, keytab });
      return { token, end, finish: (serverToken) => finish(agent, id, serverToken) };
    } catch (error) {
      end();
      throw error;
    }
  }

  close(): void {
    for (const uid of this.#keptByUid.keys()) this.#dismiss(uid);
  }

  get #keytab(): string | undefined {
    return this.namedKeytab ?? (this.#ownUid === 0 && existsSync(DEFAULT_KEYTAB) ? DEFAULT_KEYTAB : undefined);
  }

  async #enter({ uid, gid }: Credential): Promise<Kept> {
    while (uid !== this.#ownUid && !this.#keptByUid.has(uid) && this.#keptByUid.size >= MAX_AGENTS) {
      const idle = [...this.#keptByUid].find(([other, { exchanges }]) => exchanges === 0 && other !== this.#ownUid);
      if (idle === undefined) await this.#agentIdle.wait();
      else this.#dismiss(idle[0]);
    }
    const kept = this.#keptByUid.get(uid) ?? { agent: new Agent(uid, gid), exchanges: 0 };
    this.#keptByUid.set(uid, kept);
    clearTimeout(kept.idleTimer);
    kept.exchanges++;
    return kept;
  }

  #leave(uid: number, kept: Kept): void {
    if (--kept.exchanges > 0) return;
    this.#agentIdle.notify();
    // A keytab's tickets live in its agent. With them, a server can restart while the KDC is down.
    if (uid !== this.#ownUid || this.#keytab === undefined)
      kept.idleTimer = setTimeout(() => this.#dismiss(uid), IDLE_MS).unref();
  }

  #dismiss(uid: number): void {
    const kept = this.#keptByUid.get(uid);
    clearTimeout(kept?.idleTimer);
    kept?.agent.stop();
    this.#keptByUid.delete(uid);
  }
}

async function finish(agent: Agent, id: number, token: Buffer): Promise<Agreement> {
  const askedAt = now();
  const { principal, seconds, secret } = await agent.ask({ id, kind: 'finish', token });
  const tokens = Buffer.isBuffer(secret) ? await libraryTokens(secret) : new AesTokens(secret);
  (Buffer.isBuffer(secret) ? secret : secret.key).fill(0);
  return { principal, endsAt: askedAt + 1000 * seconds, tokens };
}
