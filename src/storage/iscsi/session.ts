import type { Unit } from '../../handover/aftermath.js';
import { backoffMs, ignore, sleep, within } from '../../support/async.js';
import { now } from '../../support/clock.js';
import type { Logger } from '../../support/log.js';
import { StorageError, timedOut } from '../disk.js';
import { formatTarget, type TargetAddress } from './address.js';
import { outwaitOlderCommands } from './barrier.js';
import { LinkLost } from './channel.js';
import { Connection } from './connection.js';
import { type Identity, logIn } from './login.js';

const LOGIN_WITHIN_MS = 15_000;

/** How long a target that has lost a connection may keep its tasks: the default Time2Wait, and our Time2Retain of 0. */
const TASKS_LINGER_MS = 2000;

/** A target that has not been heard for this long, and whose connection we ended, may have restarted unseen. */
const RESTART_TAKES_MS = 3000;

export interface SessionOptions {
  /** The login waits for it, and fails with it. */
  readonly beforeLogin?: ((target: TargetAddress) => Promise<void>) | undefined;
  readonly identity: Identity;
  readonly ioTimeoutMs: number;
  readonly log: Logger;
}

export const loginMs = (ioTimeoutMs: number): number => Math.ceil(Math.min(LOGIN_WITHIN_MS, ioTimeoutMs));

export const loginSignal = (ioTimeoutMs: number): AbortSignal => AbortSignal.timeout(loginMs(ioTimeoutMs));

/** The nexus with one target: one connection at a time, made when it is needed, always under the same ISID. */
export class Session {
  readonly name: string;
  /** Counts the signs that the target may have restarted, and so have lost its write cache. */
  upsets = 0;
  #current: Connection | undefined;
  #login: Promise<Connection> | undefined;
  /** The units that may yet carry out a write whose connection has ended, by their LUN in hexadecimal. */
  readonly #looseLuns = new Map<string, Buffer>();
  /** Those of the current connection, by the same key. */
  readonly #drains = new Map<string, Promise<void>>();
  #settling: Promise<void> | undefined;
  /** When the last connection last heard the target. Minus infinity if a login has failed since. */
  #heardAt: number | undefined;
  #closed = false;

  constructor(
    private target: TargetAddress,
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
   * Resolves when the unit has ended all commands from before `connection`, be they of an earlier session or process.
   * Asks once a connection.
   */
  drain(connection: Connection, lun: Buffer): Promise<void> {
    if (connection !== this.current) return Promise.reject(new LinkLost(`the connection to ${this.name} has ended`));
    const key = lun.toString('hex');
    const drained =
      this.#drains.get(key) ??
      outwaitOlderCommands(connection, lun).then((wasReset) => {
        if (wasReset) this.upsets++;
        if (connection.isOpen) this.#looseLuns.delete(key);
      });
    this.#drains.set(key, drained);
    return drained;
  }

  /**
   * Resolves when no write of an ended connection can still land. Silence proves nothing, and nor does a refused login,
   * so this waits. Only a host that turns connections away has no target left to carry them out.
   */
  settle(): Promise<void> {
    this.#settling ??= this.#outwaitLooseWrites().finally(() => {
      this.#settling = undefined;
    });
    return this.#settling.then(() => (this.#isUnsettled ? this.settle() : undefined));
  }

  /** Settles the writes that an earlier process may have left with units. Gives false if it gave up, unless `isPatient`. */
  async outwait(luns: readonly Buffer[], isPatient: boolean): Promise<boolean> {
    for (const lun of luns) this.#looseLuns.set(lun.toString('hex'), lun);
    await (isPatient ? this.settle() : this.settleWhileAnswering());
    return this.#looseLuns.size === 0;
  }

  /** By the address that a login has reached. */
  unitAt(lun: Buffer): Unit {
    const { host, port, targetName } = this.target;
    return { host, port, targetName, lun };
  }

  /** Like `settle`, but gives up once a login fails. */
  async settleWhileAnswering(): Promise<void> {
    for (let attempt = 0; this.#isUnsettled; attempt++) {
      const connection = await this.connect().catch(ignore);
      if (connection === undefined) return;
      await this.#drainLooseUnits(connection).catch(() => sleep(backoffMs(attempt, 50, 1000)));
    }
  }

  get #isUnsettled(): boolean {
    return this.#looseLuns.size > 0 && !this.#closed;
  }

  async #drainLooseUnits(connection: Connection): Promise<void> {
    await Promise.all([...this.#looseLuns.values()].map((lun) => this.drain(connection, lun)));
  }

  async #outwaitLooseWrites(): Promise<void> {
    let goneSince: number | undefined;
    for (let attempt = 0; this.#isUnsettled; attempt++) {
      let connection: Connection | undefined;
      try {
        connection = await this.connect();
        goneSince = undefined;
        await this.#drainLooseUnits(connection);
      } catch (error) {
        const isGone = connection === undefined && error instanceof LinkLost && error.isByTarget;
        goneSince = isGone ? (goneSince ?? performance.now()) : undefined;
        if (goneSince !== undefined && performance.now() - goneSince >= TASKS_LINGER_MS) this.#looseLuns.clear();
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
    await this.options.beforeLogin?.(this.target);
    const loggedIn = await logIn(this.target, this.target.targetName, identity, loginSignal(ioTimeoutMs)).catch(
      (error: unknown) => {
        this.#heardAt = -Infinity;
        throw error;
      },
    );
    if (this.#heardAt !== undefined && now() - this.#heardAt > RESTART_TAKES_MS) this.upsets++;
    // A name may lead to another host each time, which has none of our old commands, or has a clone of the disk.
    this.target = { ...this.target, host: loggedIn.address };
    const digests = loggedIn.channel.reader.digests;
    log.info(
      { target: this.name, initiator: identity.name, ...loggedIn.agreement, digests },
      'logged in to an iSCSI target',
    );
    this.#drains.clear();
    this.#current = new Connection(loggedIn, ({ error, looseWrites, isOurChoice, heardAt }) => {
      this.#heardAt = heardAt;
      if (!isOurChoice) this.upsets++;
      for (const lun of looseWrites) this.#looseLuns.set(lun.toString('hex'), lun);
      if (!this.#closed) log[isOurChoice ? 'info' : 'warn']({ target: this.name }, error.message);
    });
    return this.#current;
  }
}
