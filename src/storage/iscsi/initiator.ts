import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import type { LooseTarget } from '../../handover/aftermath.js';
import type { Ledger } from '../../handover/ledger.js';
import { ignore, within } from '../../support/async.js';
import type { Logger } from '../../support/log.js';
import { timedOut } from '../disk.js';
import { formatTarget, type Portal, type TargetAddress } from './address.js';
import type { Chap } from './chap.js';
import { discoverTargets, type ListedTarget } from './login.js';
import { loginMs, loginSignal, Session, type SessionOptions } from './session.js';
import { endsSessionsOf } from './twins.js';

/** The first byte says that the others are random (RFC 7143, section 11.12.5). */
const randomIsid = (): Buffer => Buffer.concat([Buffer.of(0x80), randomBytes(5)]);

export interface InitiatorOptions {
  /** On a mount that can outlive its daemon, all of whose daemons are one initiator. */
  readonly ledger?: Ledger | undefined;
  readonly name?: string | undefined;
  readonly chap?: Chap | undefined;
  readonly ioTimeoutMs: number;
  readonly log: Logger;
}

/** One mount's identity towards iSCSI targets, and its sessions: one a target, as they all have one ISID. */
export class Initiator {
  readonly #options: SessionOptions;
  readonly #sessionsByUrl = new Map<string, { session: Session; users: number }>();

  readonly #outwaits = new Set<{ readonly target: TargetAddress; readonly ended: Promise<boolean> }>();

  constructor({ name, chap, ioTimeoutMs, log, ledger }: InitiatorOptions) {
    const inherited = ledger?.initiator.takeInherited()[0]?.value;
    const isid = inherited ?? randomIsid();
    if (inherited === undefined) ledger?.initiator.add(isid);
    const identity = { name: name ?? defaultName(isid), isid, chap };
    this.#options = { identity, ioTimeoutMs, log, beforeLogin: (target) => this.#awaitTurn(target) };
  }

  /** The session with a target, which logs in when it is first used. It lasts until `detach` or `close`. */
  attach(target: TargetAddress): Session {
    const url = formatTarget(target);
    const entry = this.#sessionsByUrl.get(url) ?? { session: new Session(target, this.#options), users: 0 };
    this.#sessionsByUrl.set(url, entry);
    entry.users++;
    return entry.session;
  }

  async detach(session: Session): Promise<void> {
    const entry = this.#sessionsByUrl.get(session.name);
    if (entry?.session !== session || --entry.users > 0) return;
    this.#sessionsByUrl.delete(session.name);
    await session.close();
  }

  /**
   * Resolves when no write that an earlier daemon sent to the units can still land, or with false when a target of OSDs
   * takes no login. The login ends that daemon's session, and would end one of ours, so ours wait for it.
   */
  outwait({ units, hasDisk }: LooseTarget): Promise<boolean> {
    const target = units[0] as TargetAddress;
    const session = new Session(target, { ...this.#options, beforeLogin: undefined });
    const luns = units.map(({ lun }) => lun);
    const ended = this.#outwaitsAt(target)
      .then(() => session.outwait(luns, hasDisk))
      .finally(() => session.close().catch(ignore));
    const outwait = { target, ended };
    this.#outwaits.add(outwait);
    return outwait.ended.finally(() => this.#outwaits.delete(outwait));
  }

  /** The host is left out, because one may be a name and the other its address. */
  #outwaitsAt({ port, targetName }: TargetAddress): Promise<unknown> {
    const isThere = (target: TargetAddress): boolean => target.port === port && target.targetName === targetName;
    return Promise.all([...this.#outwaits].flatMap(({ target, ended }) => (isThere(target) ? ended : [])));
  }

  async #awaitTurn(target: TargetAddress): Promise<void> {
    if (this.#outwaits.size === 0) return;
    await within(loginMs(this.#options.ioTimeoutMs), this.#outwaitsAt(target), () => timedOut(formatTarget(target)));
  }

  /** The names of the targets at a portal. */
  async discover(portal: Portal): Promise<string[]> {
    return (await this.#list(portal)).map(({ name }) => name);
  }

  /** Where a target says that it can be reached. */
  async portalsOf(target: TargetAddress): Promise<Portal[]> {
    return (await this.#list(target)).find(({ name }) => name === target.targetName)?.portals ?? [];
  }

  /** Whether a login at `there` ends a session at `here`. The mount's own sessions are not touched. */
  endsSessionsOf(here: TargetAddress, there: TargetAddress): Promise<boolean> {
    const { identity, ioTimeoutMs } = this.#options;
    return endsSessionsOf(here, there, { ...identity, isid: randomIsid() }, loginSignal(ioTimeoutMs));
  }

  #list(portal: Portal): Promise<ListedTarget[]> {
    const { identity, ioTimeoutMs } = this.#options;
    // Some targets take a second discovery session with one ISID as the end of the first.
    const isid = randomIsid();
    return discoverTargets(portal, { ...identity, isid }, loginSignal(ioTimeoutMs));
  }

  async close(): Promise<void> {
    const entries = [...this.#sessionsByUrl.values()];
    this.#sessionsByUrl.clear();
    await Promise.all(entries.map(({ session }) => session.close()));
  }
}

/** Unique to the mount, because Linux's target lets in every session of a name once one of them has registered. */
function defaultName(isid: Buffer): string {
  const host = hostname()
    .toLowerCase()
    .replace(/[^a-z\d.-]/g, '-');
  return `iqn.2025-01.invalid.pnfs-mount:${host}:${isid.toString('hex')}`;
}
