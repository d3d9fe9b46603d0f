/** Whether the server can still be taken to count one layout as ours, though it has not recalled it. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Nfs4Client } from '../nfs4/client.js';
import { now } from '../support/clock.js';
import type { Permit } from '../support/permit.js';
import type { RecallWindow } from './recall-window.js';

/** After this many answers in a row that each came too late, the round trip is taken to be longer than the window. */
const MAX_LATE_ANSWERS = 5;

export interface Trust {
  /** Call it as the first LAYOUTGET leaves. */
  begin(): void;
  /** False for good once something has happened that may have cost us the layout. */
  readonly isUnbroken: boolean;
  /** That, and nothing stands in the way of using the layout now. */
  readonly holds: boolean;
}

/** A layout stands only while `setbacks` gives what it gave when the layout was first asked for. */
class CountedTrust {
  #setbacksAtFirst: number | undefined;

  constructor(private readonly setbacks: () => number) {}

  begin(): void {
    this.#setbacksAtFirst ??= this.setbacks();
  }

  get isUnbroken(): boolean {
    return this.#setbacksAtFirst === undefined || this.#setbacksAtFirst === this.setbacks();
  }
}

/** For data servers, which check each request. It outlives connections and sessions, but not the lease. */
export class LastingTrust extends CountedTrust implements Trust {
  constructor(
    private readonly mds: Nfs4Client,
    lapses: () => number,
  ) {
    super(lapses);
  }

  get holds(): boolean {
    return this.isUnbroken && this.mds.lease.remainingMs > 0;
  }
}

/** For storage that obeys any command. It ends when a recall may have been missed, and rests outside the recall window. */
export class WindowedTrust extends CountedTrust implements Trust, Permit {
  #until = -Infinity;

  constructor(
    private readonly mds: Nfs4Client,
    readonly window: RecallWindow,
  ) {
    super(() => mds.doubts);
  }

  get holds(): boolean {
    return this.isUnbroken && this.mds.isInGoodStanding;
  }

  /** Once the trust is broken, what is on its way keeps the time that it had, and gets no more. */
  remainingMs(): number {
    if (this.isUnbroken) this.#until = this.window.closesAt;
    return this.#until - now();
  }

  /** Asks the server until the window has headroom or `isWanted` is false. Gives false if its answers come too late. */
  async confirm(isWanted: () => boolean): Promise<boolean> {
    for (let answers = 0; isWanted() && !this.window.hasHeadroom; answers++) {
      if (answers === MAX_LATE_ANSWERS) return false;
      await this.mds.renew();
      // A callback that came just before the answer takes effect first, and only then does the window move.
      if (!this.window.hasHeadroom) await nextTurn();
    }
    return true;
  }
}
