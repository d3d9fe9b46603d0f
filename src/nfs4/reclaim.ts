/**
 * What each new client id must do before it can work: reclaim its state, say RECLAIM_COMPLETE, and learn how long its
 * lease is (RFC 5661, sections 8.4.2.1 and 18.51).
 */
import { backoffMs, ignore } from '../support/async.js';
import { now } from '../support/clock.js';
import { messageOf } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import type { CallOptions } from './call-options.js';
import { hasStatus, Nfs4Error } from './errors.js';
import type { Lease } from './lease.js';
import type { Link } from './link.js';
import type { RegistrationView } from './registration.js';
import { maskOf } from './wire/attributes.js';
import { op } from './wire/compound.js';
import { optional, type Request, type Results } from './wire/operation.js';

export interface Caller {
  readonly lease: Lease;
  readonly epoch: number;
  readonly registration: RegistrationView;
  call<const Requests extends readonly Request[]>(requests: Requests, options: CallOptions): Promise<Results<Requests>>;
}

export interface ReclaimOptions {
  readonly role: 'mds' | 'dataServer';
  /** For a data server, whose lease is as long as that of its MDS (RFC 5661, section 13.1.1). */
  readonly leaseSeconds?: number;
  readonly log: Logger;
  /** Awaited before each RECLAIM_COMPLETE, which fails with it. */
  readonly beforeComplete?: (client: Caller) => Promise<void>;
}

const COMPLETE = op.reclaimComplete({ oneFileSystem: false });
const LEASE_QUERY = [optional(op.putRootFh()), optional(op.getAttr(maskOf('leaseSeconds')))] as const;

/** Other calls wait for no more refusals of RECLAIM_COMPLETE than this. */
const TRIES_BEFORE_OTHERS = 3;

export class Reclaim {
  /** Runs after each loss of state, with its calls in the `recovery` lane. */
  reclaimer: () => Promise<void> = async () => {};
  #running: Promise<void> | undefined;
  #completedAt = Infinity;
  /** The last reclaim was made on the server's flag alone, and no reply has been without the flag since. */
  #isFlagStuck = false;

  constructor(
    private readonly client: Caller,
    private readonly link: Link,
    private readonly options: ReclaimOptions,
  ) {}

  /** All calls outside the `recovery` lane wait for it. Never rejects. */
  get running(): Promise<void> | undefined {
    return this.#running;
  }

  /** At mount, when there is nothing to reclaim. */
  async first(patienceMs: number): Promise<void> {
    const { epoch } = this.client;
    await this.#complete(epoch, TRIES_BEFORE_OTHERS, patienceMs).catch((error: unknown) => {
      // The server has forgotten us already, and `begin` has taken over.
      if (epoch === this.client.epoch) throw error;
    });
    this.client.lease.start();
  }

  /** After the epoch has grown. */
  begin(): void {
    this.#completedAt = Infinity;
    this.#running ??= this.#run();
  }

  /**
   * Whether a reply shows a restart that our client id has outlived. SEQ4_STATUS_RESTART_RECLAIM_NEEDED stays set until
   * RECLAIM_COMPLETE, so it is news only in answer to a request that left after that.
   */
  isCalledFor(isFlagSet: boolean, sentAt: number): boolean {
    if (sentAt < this.#completedAt) return false;
    const isNews = isFlagSet && !this.#isFlagStuck;
    this.#isFlagStuck = isFlagSet;
    return isNews;
  }

  /** The server may restart again meanwhile, and then it all starts again. */
  async #run(): Promise<void> {
    const failed = (error: unknown): void =>
      this.options.log.warn({ reason: messageOf(error) }, 'reclaiming state failed');
    for (let epoch = -1; epoch !== this.client.epoch && !this.link.isClosed; ) {
      epoch = this.client.epoch;
      await this.reclaimer().catch(failed);
      await this.#complete(epoch, TRIES_BEFORE_OTHERS, Infinity).catch((error: unknown) => {
        if (epoch !== this.client.epoch) return;
        failed(error);
        // Until it is taken, the server answers each new OPEN and LOCK with GRACE. What is open already can go on.
        void this.#complete(epoch, Infinity, Infinity).catch(ignore);
      });
    }
    this.#running = undefined;
  }

  async #complete(epoch: number, tries: number, patienceMs: number): Promise<void> {
    const { client, options } = this;
    for (let attempt = 1; epoch === client.epoch; attempt++) {
      try {
        await options.beforeComplete?.(client);
        if (epoch !== client.epoch) return;
        const seconds = await (options.role === 'mds' ? this.#tellMds(patienceMs) : this.#tellDataServer(patienceMs));
        if (epoch === client.epoch) this.#completedAt = now();
        return client.lease.start(seconds);
      } catch (error) {
        if (attempt >= tries || (patienceMs !== Infinity && !(error instanceof Nfs4Error))) throw error;
        await this.link.pause(backoffMs(attempt, 10, 2000));
      }
    }
  }

  /** Gives the length of the lease, unless the server will not say. */
  async #tellMds(patienceMs: number): Promise<number | undefined> {
    const options = { lane: 'recovery', patienceMs } as const;
    const [, , root] = await this.client.call([COMPLETE, ...LEASE_QUERY], options).catch((error: unknown) => {
      // The server still knows this identity from an earlier session.
      if (!hasStatus(error, 'COMPLETE_ALREADY')) throw error;
      return [];
    });
    // On its own, the query can be repeated after DELAY.
    return (root ?? (await this.client.call(LEASE_QUERY, options))[1])?.leaseSeconds;
  }

  async #tellDataServer(patienceMs: number): Promise<number | undefined> {
    await this.client.call([COMPLETE], { lane: 'recovery', patienceMs }).catch((error: unknown) => {
      // It has nothing to reclaim, and may refuse the operation.
      if (!(error instanceof Nfs4Error)) throw error;
    });
    return this.options.leaseSeconds;
  }
}
