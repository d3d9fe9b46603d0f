/** What a successor is told of one lock owner: a row for the owner, and one for each range, so that a change costs little. */
import type { Ledger, RowOf } from '../../handover/ledger.js';
import type { RecordOf } from '../../handover/records.js';
import type { RangeLock } from './lock-ranges.js';

export class LockRecord {
  readonly #id: number;
  readonly #rowsByLock = new Map<RangeLock, RowOf<'locks'>>();

  constructor(
    private readonly ledger: Ledger,
    private row?: RowOf<'lockOwners'>,
  ) {
    this.#id = row?.mark ?? ledger.arena.nextId();
  }

  keep(owner: RecordOf<'lockOwners'>): void {
    this.row = this.ledger.lockOwners.put(this.row, owner, this.#id);
  }

  /** Half done, it is wrong only within the range of the request under way, which a successor serves again. */
  changeRanges(gone: readonly RangeLock[], added: readonly RangeLock[]): void {
    for (const lock of added) this.#rowsByLock.set(lock, this.ledger.locks.add(lock, this.#id));
    for (const lock of gone) {
      this.#rowsByLock.get(lock)?.remove();
      this.#rowsByLock.delete(lock);
    }
  }

  remove(): void {
    this.row?.remove();
    this.changeRanges([...this.#rowsByLock.keys()], []);
  }
}
