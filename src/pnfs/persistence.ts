/**
 * How hard one file's writes are tried: when a failed one is sent again, when it is dropped, and when the server is no
 * longer trusted with unstable ones. This is the only place that gives up on accepted bytes.
 */
import { verdictOn } from '../nfs4/verdict.js';
import { RpcError } from '../rpc/errors.js';
import { backoffMs } from '../support/async.js';
import { now } from '../support/clock.js';

/** An unclear failure is final once it has been repeated for this long, and this often. */
const BENEFIT_OF_DOUBT = { ms: 5000, tries: 4 };

/** After two losses this close together, writes are stable for as long again. */
const DISTRUST_MS = 60_000;

/** The failures of one write so far. */
export interface Ordeal {
  readonly startedAt: number;
  failures: number;
  unclear?: { readonly since: number; count: number };
}

export class Persistence {
  #lossesInARow = 0;
  #firstLossInARowAt = 0;
  #lastLossAt = -Infinity;
  #distrustedUntil = -Infinity;
  /** A write has used up the benefit of the doubt, and none has succeeded since. Those behind it get none. */
  #isDoubtSpent = false;

  /** `patienceMs` is Infinity on a hard mount. */
  constructor(
    private readonly patienceMs: number,
    private readonly clock: () => number = now,
  ) {}

  /**
   * A FILE_SYNC write needs no verifier, so it cannot be lost. Linux's server changes its verifier whenever any client's
   * WRITE fails, and beside such a neighbour no COMMIT may ever match.
   */
  get wantsStableWrites(): boolean {
    return this.#lossesInARow > 0 || this.clock() < this.#distrustedUntil;
  }

  begin(): Ordeal {
    return { startedAt: this.clock(), failures: 0 };
  }

  /** Gives the pause before the write is sent again, or undefined if it is to be dropped. */
  afterFailure(ordeal: Ordeal, error: unknown): number | undefined {
    const verdict = verdictOn(error);
    const at = this.clock();
    if (verdict === 'forGood' || this.hasTimedOut(error) || at - ordeal.startedAt >= this.patienceMs) return undefined;
    if (verdict === 'forNow') ordeal.unclear = undefined;
    else {
      ordeal.unclear ??= { since: at, count: 0 };
      const isKeptUp = ++ordeal.unclear.count >= BENEFIT_OF_DOUBT.tries;
      this.#isDoubtSpent ||= isKeptUp && at - ordeal.unclear.since >= BENEFIT_OF_DOUBT.ms;
      if (this.#isDoubtSpent) return undefined;
    }
    return backoffMs(ordeal.failures++, 10, 1000);
  }

  /** On a soft mount, a call that got no answer has already had all the patience there is. */
  hasTimedOut(error: unknown): boolean {
    return this.patienceMs !== Infinity && error instanceof RpcError && verdictOn(error) !== 'unclear';
  }

  /** A write has succeeded, or none is left. */
  startAfresh(): void {
    this.#isDoubtSpent = false;
  }

  /** Writes that had succeeded must be sent again. */
  onLoss(): void {
    const at = this.clock();
    if (at - this.#lastLossAt < DISTRUST_MS) this.#distrustedUntil = at + DISTRUST_MS;
    if (this.#lossesInARow++ === 0) this.#firstLossInARowAt = at;
    this.#lastLossAt = at;
  }

  /** Gives the pause before lost writes are sent again, or undefined if a soft mount has lost them for too long. */
  afterLoss(): number | undefined {
    if (this.#lossesInARow <= 1) return 0;
    if (this.clock() - this.#firstLossInARowAt < this.patienceMs) return backoffMs(this.#lossesInARow, 1, 1000);
    this.#lossesInARow = 0;
    return undefined;
  }

  onCommitted(): void {
    this.#lossesInARow = 0;
  }
}
