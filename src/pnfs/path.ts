/** What the direct path and the path through the MDS have in common. */
import type { RowOf } from '../handover/ledger.js';
import type { Parking } from '../movers/parking.js';
import type { IoRight } from '../nfs4/io-right.js';
import { Condition } from '../support/async.js';
import type { Iomode } from './driver.js';

/** One read or write on its way. */
export interface Transfer {
  readonly iomode: Iomode;
  readonly right: IoRight;
  readonly offset: number;
  readonly bytes: Buffer;
  /** Of a read's `bytes`, if the reader can take them out of pipes. The router opens it on the paths that allow that. */
  readonly parking?: Parking;
  /** The file's size, counting writes that are not yet safe. */
  readonly fileSize: number;
  /** Where the writes end that are known to follow on from this one. */
  runEnd?(): number;
  /** A commit follows at once, so the MDS may as well do it in the same request. */
  readonly isLast?: boolean;
  /** Unstable writes have been lost, so this one should be FILE_SYNC. Asked anew for each try. */
  mustBeStable?(): boolean;
  /** The record of the unsafe write. */
  readonly row?: RowOf<'writes'> | undefined;
  /** It mends a stripe, which may reach past the end of the file. The file does not grow by it. */
  readonly isRepair?: boolean;
}

/** Counts the operations under way, so that a change of path can wait for them. */
export class Activity {
  #running = 0;
  readonly #ended = new Condition();

  get isIdle(): boolean {
    return this.#running === 0;
  }

  enter(): void {
    this.#running++;
  }

  leave(): void {
    if (--this.#running === 0) this.#ended.notify();
  }

  async idle(): Promise<void> {
    while (this.#running > 0) await this.#ended.wait();
  }
}
