/** Sends CLOSEs and DELEGRETURNs many to a compound. Data and locks never wait here. */
import { type Deferred, deferred, ignore } from '../../support/async.js';
import type { Nfs4Client } from '../client.js';
import { hasStatus, Nfs4Error } from '../errors.js';
import { op } from '../wire/compound.js';
import type { FileHandle } from '../wire/types.js';
import { handleKey, principalKey, type Return, type Returns } from './context.js';

interface Queued extends Return {
  readonly done: Deferred<void>;
  failures: number;
}

/** Long enough to gather a batch from a program that works through many files, and too short for anyone to miss them. */
const LINGER_MS = 200;
const MAX_BATCH = 24;
const MAX_FAILURES = 4;

export class ReturnQueue implements Returns {
  readonly #waitingByPrincipal = new Map<string, Queued[]>();
  readonly #unfinishedByHandle = new Map<string, Set<Queued>>();
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly client: Nfs4Client) {}

  get isEmpty(): boolean {
    return this.#unfinishedByHandle.size === 0;
  }

  count(kind: Return['kind']): number {
    return this.#unfinished().filter((queued) => queued.kind === kind).length;
  }

  add(item: Return): Promise<void> {
    const queued = { ...item, done: deferred(), failures: 0 };
    const key = handleKey(item.fileHandle);
    this.#unfinishedByHandle.set(key, (this.#unfinishedByHandle.get(key) ?? new Set<Queued>()).add(queued));
    this.#enqueue(queued);
    return queued.done.promise;
  }

  async hurry(fileHandle?: FileHandle): Promise<void> {
    const wanted = fileHandle ? [...(this.#unfinishedByHandle.get(handleKey(fileHandle)) ?? [])] : this.#unfinished();
    if (wanted.length === 0) return;
    // Those who give up many at once, as after a lost connection, still share compounds.
    await new Promise(setImmediate);
    this.#sendAll();
    await Promise.all(wanted.map(({ done }) => done.promise));
  }

  #unfinished(): Queued[] {
    return [...this.#unfinishedByHandle.values()].flatMap((items) => [...items]);
  }

  #enqueue(queued: Queued): void {
    const principal = principalKey(queued.credential);
    const batch = this.#waitingByPrincipal.get(principal) ?? [];
    const room = Math.min(MAX_BATCH, Math.floor((this.client.limits.maxOperations - 1) / 2));
    if (batch.push(queued) >= room) {
      this.#waitingByPrincipal.delete(principal);
      void this.#send(batch);
    } else {
      this.#waitingByPrincipal.set(principal, batch);
      this.#timer ??= setTimeout(() => this.#sendAll(), LINGER_MS);
    }
    if (this.#waitingByPrincipal.size === 0) this.#stopTimer();
  }

  #stopTimer(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #sendAll(): void {
    this.#stopTimer();
    const batches = [...this.#waitingByPrincipal.values()];
    this.#waitingByPrincipal.clear();
    for (const batch of batches) void this.#send(batch);
  }

  async #send(batch: readonly Queued[]): Promise<void> {
    for (let rest = batch; rest.length > 0; ) {
      const live = rest.filter(({ grant }) => grant.epoch === this.client.epoch);
      const left = live.length > 0 ? await this.#attempt(live) : [];
      for (const queued of rest) if (!left.includes(queued)) this.#finish(queued);
      rest = left;
    }
  }

  /** Gives those that are still to be sent: a compound stops at its first failure. */
  async #attempt(batch: readonly Queued[]): Promise<readonly Queued[]> {
    const requests = batch.flatMap(({ kind, fileHandle, grant: { stateid } }) => [
      op.putFh(fileHandle),
      kind === 'open' ? op.close({ unusedSeqid: 0, stateid }) : op.returnDelegation(stateid),
    ]);
    const lane = batch.some(({ kind }) => kind === 'delegation') ? 'urgent' : undefined;
    const credential = batch[0]?.credential;
    try {
      await this.client.call(requests, { credential, lane, sameEpoch: true });
      return [];
    } catch (error) {
      if (!(error instanceof Nfs4Error)) return batch.filter((queued) => ++queued.failures < MAX_FAILURES);
      const [failed, ...unsent] = batch.slice(Math.floor(error.results.length / 2));
      if (failed === undefined) return [];
      if (hasStatus(error, 'OLD_STATEID', 'DELAY', 'GRACE') && ++failed.failures < MAX_FAILURES)
        return [failed, ...unsent];
      // The server remembers revoked state, and says so in every reply, until it is freed (RFC 5661, section 8.2.4).
      // A revoked open no longer keeps its file, which may therefore have gone.
      if (hasStatus(error, 'EXPIRED', 'ADMIN_REVOKED', 'DELEG_REVOKED', 'STALE'))
        await this.client.call([op.freeStateid(failed.grant.stateid)], { credential, sameEpoch: true }).catch(ignore);
      return unsent;
    }
  }

  #finish(queued: Queued): void {
    const key = handleKey(queued.fileHandle);
    const unfinished = this.#unfinishedByHandle.get(key);
    if (unfinished?.delete(queued) && unfinished.size === 0) this.#unfinishedByHandle.delete(key);
    queued.done.resolve();
  }
}
