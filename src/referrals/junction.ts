/**
 * A junction is a name that a server answers with a referral. To the kernel it is a directory of its own, which stands
 * for the root of the referred file system.
 *
 * The kernel keeps a directory locked while it looks up a name in it. So looking at a junction waits only briefly for the
 * referred server, and then makes do with what it last knew. Whatever goes into the junction waits as on any mount.
 */
import { constants } from 'node:fs';
import { backoffMs, ignore, sleep, within } from '../support/async.js';
import { ErrnoError } from '../support/errors.js';
import type { CachedStat, Caller, NodeId, Stat } from '../vfs/file-system.js';
import type { Target } from './members.js';

const GLANCE_MS = 2000;
const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 5000;

const NOBODY = 65534;
const EPOCH = { seconds: 0n, nanoseconds: 0 };

/** What Linux's client shows for a referral that it has not followed. */
const unreachedStat = (node: NodeId): Stat => ({
  ino: BigInt(node),
  mode: constants.S_IFDIR | 0o555,
  nlink: 2,
  uid: NOBODY,
  gid: NOBODY,
  rdev: { major: 0, minor: 0 },
  size: 0,
  blocks: 0,
  blksize: 4096,
  atime: EPOCH,
  mtime: EPOCH,
  ctime: EPOCH,
});

class StillWaiting extends Error {}

export interface Route {
  /** Tries every location once. The target comes with one reference. */
  follow(): Promise<Target>;
  /** Whether to try again after this failure. */
  mayPass(error: unknown): boolean;
}

export class Junction {
  /** Fails if the referral leads nowhere. */
  readonly reached: Promise<Target>;
  target: Target | undefined;
  /** The kernel's, and those of lookups under way. */
  references = 0;
  /** It leads nowhere, or its directory has gone: the next lookup must follow the referral afresh. */
  isBroken = false;
  /** A look at it has gone unanswered, and still is. */
  isOverdue = false;
  /** When the server last gave this referral. */
  confirmedAt = -Infinity;
  readonly #ending = new AbortController();
  #lastStat: Stat;

  /** `path` is from the root of the mount, and `locations` is the referral in a form that can be compared. */
  constructor(
    readonly node: NodeId,
    readonly path: string,
    readonly locations: string,
    route: Route,
  ) {
    this.#lastStat = unreachedStat(node);
    this.reached = this.#reach(route);
    this.reached.catch(() => {
      this.isBroken = true;
    });
  }

  /** `caller` must outlive the request. */
  async stat(caller: Caller): Promise<CachedStat> {
    if (!this.isOverdue) {
      const fetching = this.#fetchStat(caller);
      try {
        return await within(GLANCE_MS, fetching, () => new StillWaiting());
      } catch (error) {
        if (!(error instanceof StillWaiting)) throw error;
        this.isOverdue = true;
        void fetching.catch(ignore).then(() => {
          this.isOverdue = false;
        });
      }
    }
    return { stat: this.#lastStat, statValidMs: 0 };
  }

  /** Stops trying, and lets go of the target. */
  end(): void {
    this.#ending.abort();
    this.reached.then(({ member, inner }) => {
      member.removeNode(inner, this.reached);
      member.fileSystem.forget(inner, 1);
    }, ignore);
  }

  async #reach(route: Route): Promise<Target> {
    for (let tries = 0; ; tries++) {
      try {
        this.target = await route.follow();
        this.target.member.addNode(this.target.inner, this.reached, this.node);
        return this.target;
      } catch (error) {
        if (!route.mayPass(error)) throw error;
        const { signal } = this.#ending;
        await sleep(backoffMs(tries, FIRST_PAUSE_MS, LONGEST_PAUSE_MS), undefined, { signal }).catch(ignore);
        if (signal.aborted) throw error;
      }
    }
  }

  async #fetchStat(caller: Caller): Promise<CachedStat> {
    const { member, inner } = await this.reached;
    try {
      const fetched = await member.fileSystem.getattr(caller, inner);
      this.#lastStat = fetched.stat;
      return fetched;
    } catch (error) {
      if (error instanceof ErrnoError && error.errno === 'ESTALE') this.isBroken = true;
      throw error;
    }
  }
}
