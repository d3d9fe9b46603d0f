/** One descriptor's share in an open: it picks the stateid for each I/O, and recovers it when the server has lost it. */
import type { Credential } from '../../rpc/message.js';
import { backoffMs, sleep } from '../../support/async.js';
import { ErrnoError } from '../../support/errors.js';
import { hasStatus, isStateLost } from '../errors.js';
import type { IoRight } from '../io-right.js';
import { Share } from '../wire/state-operations.js';
import { ANONYMOUS_STATEID, type Stateid } from '../wire/types.js';
import { isSameState } from './context.js';
import type { OpenState } from './open-state.js';

const MAX_RECOVERIES = 8;

/** What I/O needs to know of an owner's locks. */
export interface HeldLocks {
  readonly isLost: boolean;
  readonly isOnServer: boolean;
  readonly isDelegated: boolean;
  readonly stateid: Stateid | undefined;
}

export class Hold implements IoRight {
  /** Those who have taken locks through this descriptor. */
  readonly lockOwners = new Set<HeldLocks>();
  keptAs: number | undefined;
  #stage: 'asked' | 'granted' | 'released' = 'asked';

  constructor(
    readonly open: OpenState,
    readonly access: number,
  ) {
    open.asked.count(access, 1);
  }

  get isGranted(): boolean {
    return this.#stage === 'granted';
  }

  get credential(): Credential {
    return this.open.credential;
  }

  get canWrite(): boolean {
    return (this.access & Share.write) !== 0;
  }

  get isValid(): boolean {
    return this.isGranted && this.loss === undefined && this.#current() !== undefined;
  }

  get stateid(): Stateid {
    return this.#current() ?? ANONYMOUS_STATEID;
  }

  /** Why no I/O can be done through this descriptor, if none can. */
  get loss(): ErrnoError | undefined {
    for (const owner of this.lockOwners) if (owner.isLost) return new ErrnoError('EIO', 'the server has lost the lock');
    return this.open.loss;
  }

  withStateid<T>(use: (stateid: Stateid) => Promise<T>): Promise<T> {
    return this.recovering(() => (this.isValid ? this.stateid : this.#regainStateid()), use);
  }

  /** Runs `use` with what `choose` gives, and again after finding out what the server has lost. */
  async recovering<T>(choose: () => Stateid | Promise<Stateid>, use: (stateid: Stateid) => Promise<T>): Promise<T> {
    const { file } = this.open;
    for (let attempt = 0; ; attempt++) {
      const choice = choose();
      const stateid = choice instanceof Promise ? await choice : choice;
      try {
        return await use(stateid);
      } catch (error) {
        const isMendable = isStateLost(error) || hasStatus(error, 'OLD_STATEID', 'STALE_CLIENTID');
        if (!isMendable || attempt === MAX_RECOVERIES) throw error;
        await file.context.reclaimed();
        if (attempt > 0) await sleep(backoffMs(attempt, 5, 500));
        if (attempt > 0 || isSameState(this.#current(), stateid)) await file.audit();
      }
    }
  }

  /** The server, or a delegation, has allowed this access. */
  grant(): this {
    this.#stage = 'granted';
    this.open.granted.count(this.access, 1);
    return this;
  }

  release(): void {
    if (this.isGranted) this.open.granted.count(this.access, -1);
    this.#stage = 'released';
    this.open.asked.count(this.access, -1);
    this.open.trim();
  }

  async #regainStateid(): Promise<Stateid> {
    while (!this.isValid) {
      if (this.loss !== undefined) throw this.loss;
      if (!this.isGranted) throw new ErrnoError('EBADF', 'the file has been closed');
      await this.open.establish();
      this.open.file.dropUnreclaimedLocks();
    }
    return this.stateid;
  }

  /** The stateid that a lock rests on, if there is one, so that the server refuses I/O once it has revoked that. */
  #current(): Stateid | undefined {
    const { open } = this;
    for (const owner of this.lockOwners) {
      if (owner.isDelegated) return open.file.delegationStateid ?? open.stateid;
      if (owner.isOnServer) return owner.stateid;
    }
    if ((this.access & ~open.access) === 0) return open.stateid;
    return this.canWrite ? undefined : open.file.delegationStateid;
  }
}
