import { backoffMs, ignore, sleep, within } from '../../support/async.js';
import type { Logger } from '../../support/log.js';
import { StorageError, timedOut } from '../disk.js';
import { formatTarget, type TargetAddress } from './address.js';
import { LinkLost } from './channel.js';
import { Connection } from './connection.js';
import { type Identity, LoginRefused, logIn } from './login.js';

const LOGIN_WITHIN_MS = 15_000;

/** How long a target that has lost a connection may keep its tasks: the default Time2Wait, and our Time2Retain of 0. */
const TASKS_LINGER_MS = 2000;

export interface SessionOptions {
  readonly identity: Identity;
  readonly ioTimeoutMs: number;
  readonly log: Logger;
}

export const loginSignal = (ioTimeoutMs: number): AbortSignal =>
  AbortSignal.timeout(Math.ceil(Math.min(LOGIN_WITHIN_MS, ioTimeoutMs)));

/** The nexus with one target: one connection at a time, made when it is needed, always under the same ISID. */
export class Session {
  readonly name: string;
  /** Counts the signs that the target may have restarted, and so have lost its write cache. */
  upsets = 0;
  #current: Connection | undefined;
  #login: Promise<Connection> | undefined;
  /** A connection has ended with writes that the target may yet carry out. */
  #hasLooseWrites = false;
  #settling: Promise<void> | undefined;
  #closed = false;

  constructor(
    private readonly target: TargetAddress,
    readonly options: SessionOptions,
  ) {
    this.name = formatTarget(target);
  }

  /** The connection, if there is one now. */
  get current(): Connection | undefined {
    return this.#current?.isOpen ? this.#current : undefined;
  }

  /** Tries one login, which all who ask meanwhile share. */
  async connect(deadline = Infinity): Promise<Connection> {
    if (this.#closed) throw new StorageError('unreachable', `the session with ${this.name} has been closed`);
    if (this.current !== undefined) return this.current;
    this.#login ??= this.#logIn().finally(() => {
      this.#login = undefined;
    });
    return within(deadline - performance.now(), this.#login, () => timedOut(this.name));
  }

  /**
   * A new login ends the old session's tasks before it succeeds (RFC 7143, section 6.3.5). A target that turns us away
   * has seen the old connection end, and drops them by itself (section 7.6). Silence proves nothing, so this waits.
   */
  settle(): Promise<void> {
    this.#settling ??= this.#outwaitLooseWrites().finally(() => {
      this.#settling = undefined;
    });
    return this.#settling.then(() => (this.#hasLooseWrites && !this.#closed ? this.settle() : undefined));
  }

  async #outwaitLooseWrites(): Promise<void> {
    let refusedSince: number | undefined;
    for (let attempt = 0; this.#hasLooseWrites && !this.#closed; attempt++) {
      try {
        await this.connect();
      } catch (error) {
        const isHeard = error instanceof LoginRefused || (error instanceof LinkLost && error.isByTarget);
        refusedSince = isHeard ? (refusedSince ?? performance.now()) : undefined;
        if (refusedSince !== undefined && performance.now() - refusedSince >= TASKS_LINGER_MS)
          this.#hasLooseWrites = false;
        else await sleep(backoffMs(attempt, 50, 1000));
      }
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#login?.catch(ignore);
    await this.current?.logOut();
  }

  async #logIn(): Promise<Connection> {
    const { identity, ioTimeoutMs, log } = this.options;
    const loggedIn = await logIn(this.target, this.target.targetName, identity, loginSignal(ioTimeoutMs));
    const digests = loggedIn.channel.reader.digests;
    log.info(
      { target: this.name, initiator: identity.name, ...loggedIn.agreement, digests },
      'logged in to an iSCSI target',
    );
    this.#hasLooseWrites = false;
    this.#current = new Connection(loggedIn, ({ error, leftWrites, isOurChoice }) => {
      if (!isOurChoice) this.upsets++;
      this.#hasLooseWrites ||= leftWrites;
      if (!this.#closed) log[isOurChoice ? 'info' : 'warn']({ target: this.name }, error.message);
    });
    return this.#current;
  }
}
