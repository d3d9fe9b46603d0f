/**
 * What a write delegation has beyond a read delegation (RFC 5661, section 10.4).
 *
 * It keeps the open that won it, and later opens by that user share that one. So every write goes under an open that the
 * server knows, no CLOSE can take a layout from under it, and a recall has no open for writing to announce.
 *
 * A server that hears of a new size in answer to CB_GETATTR sets the file's times to that moment, however long ago the
 * write was (section 10.4.3). So the delegation of a file that has changed size goes back when the writing pauses.
 */
import type { Attributes } from '../wire/attributes.js';
import { Share } from '../wire/state-operations.js';
import type { CachedFile } from './context.js';
import { Hold } from './hold.js';
import type { OpenState } from './open-state.js';

const PAUSE_MS = 1000;

export class WriteDelegation {
  readonly #hold: Hold;
  #atGrant: { readonly change: bigint; readonly size: number } | undefined;
  /** The file may be asked about after the caches have let go of it. */
  #cached: CachedFile | undefined;
  #pause: NodeJS.Timeout | undefined;

  constructor(readonly open: OpenState) {
    this.#hold = new Hold(open, Share.both).grant();
  }

  /** The change attribute at the grant. The delegation is of no use until that is known. */
  get since(): bigint | undefined {
    return this.#atGrant?.change;
  }

  /** `attributes` followed the OPEN in its compound. */
  begin({ change, size }: Attributes = {}): void {
    if (this.#atGrant !== undefined) return;
    const { file } = this.open;
    this.#cached = file.context.cached(file);
    if (change === undefined || size === undefined) void file.returnDelegation();
    else this.#atGrant = { change, size };
  }

  /** For CB_GETATTR. The change attribute says only whether we hold bytes that the server lacks. */
  report(): Pick<Attributes, 'change' | 'size'> | undefined {
    const [atGrant, cached] = [this.#atGrant, this.#cached];
    if (atGrant === undefined || cached === undefined) return undefined;
    const isModified = cached.hasUnsafeWrites;
    // From here on the server takes the file for modified each time that anyone asks.
    if (isModified || cached.size !== atGrant.size) void this.open.file.returnDelegation();
    return { change: BigInt.asUintN(64, atGrant.change + BigInt(isModified)), size: cached.size };
  }

  noteWrite(): void {
    if (this.#hold.isGranted)
      this.#pause = this.#pause?.refresh() ?? setTimeout(() => this.notePause(), PAUSE_MS).unref();
  }

  notePause(): void {
    if (this.#cached?.size !== this.#atGrant?.size) void this.open.file.returnDelegation('soon');
  }

  /** Resolves when the writes so far are safe. */
  async save(): Promise<void> {
    await this.#cached?.save();
  }

  end(): void {
    clearTimeout(this.#pause);
    if (this.#hold.isGranted) this.#hold.release();
  }
}
