/** What becomes of a transfer that no device has taken, and that the MDS cannot take either: it waits, or it fails. */
import { NotNow } from '../nfs4/verdict.js';
import { backoffMs, sleep } from '../support/async.js';
import { ErrnoError } from '../support/errors.js';
import type { Refusal } from './layout-seeker.js';
import { isOutOfSpace } from './mds-service.js';

const FIRST_PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 2000;

/** For a refusal that shows no sign of passing. The pauses between these add up to about three seconds. */
const TRIES = 7;

/** Stands for the refusal that the MDS should have given: it was not asked, because it might keep a separate copy. */
export class MdsUnfit extends Error {
  constructor() {
    super('the MDS does not hold the data of files');
  }
}

const isForNow = (error: unknown): boolean =>
  error instanceof NotNow || (error instanceof Error && isForNow(error.cause));

/** The stranded transfers of one file. They pause together, so that the server is asked once for all. */
export class Stranded {
  #pause: Promise<void> | undefined;
  /** The tries during an outage do not count against a refusal that follows it. */
  #pausesSinceOutage = Infinity;

  /** `patienceMs` is Infinity for a hard mount. `onPauseEnd` lets a layout be asked for again. */
  constructor(
    private readonly patienceMs: number,
    private readonly onPauseEnd: () => void,
  ) {}

  /** Resolves when it is time for another try. `direct` and `atMds` say why each path is closed. */
  async wait(direct: Refusal, atMds: unknown, { tries, waitedMs }: { tries: number; waitedMs: number }): Promise<void> {
    // At the first try the cause may be a commit's error, which is no verdict on the bytes.
    if (tries > 1 && direct.cause instanceof ErrnoError && isOutOfSpace(direct.cause))
      throw new ErrnoError(direct.cause.errno, direct.reason);
    if (direct.isPassing || isForNow(direct.cause)) this.#pausesSinceOutage = 0;
    if (waitedMs >= this.patienceMs || Math.min(tries, this.#pausesSinceOutage) >= TRIES)
      throw atMds instanceof MdsUnfit ? new ErrnoError('EIO', `${direct.reason}, and ${atMds.message}`) : atMds;
    this.#pause ??= sleep(backoffMs(tries - 1, FIRST_PAUSE_MS, LONGEST_PAUSE_MS), undefined, { ref: false }).then(
      () => {
        this.#pause = undefined;
        this.#pausesSinceOutage++;
        this.onPauseEnd();
      },
    );
    await this.#pause;
  }
}
