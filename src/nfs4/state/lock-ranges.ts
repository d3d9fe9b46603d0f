/** The byte ranges that one owner has locked. */
import { firstIndex, type Range } from '../../support/range.js';

export interface RangeLock extends Range {
  readonly type: 'read' | 'write';
  /** 0 if another client holds it. */
  readonly pid: number;
}

/** One owner's locks on one file, split and merged as fcntl(2) describes. */
export class LockRanges {
  readonly #locks: RangeLock[] = [];

  constructor(private readonly onChange?: (gone: readonly RangeLock[], added: readonly RangeLock[]) => void) {}

  /** In order, and without overlaps. */
  get locks(): readonly RangeLock[] {
    return this.#locks;
  }

  within({ start, end }: Range): RangeLock[] {
    return this.#locks.slice(
      firstIndex(this.#locks, (lock) => lock.end > start),
      firstIndex(this.#locks, (lock) => lock.start >= end),
    );
  }

  conflictWith(wanted: RangeLock): RangeLock | undefined {
    return this.within(wanted).find(({ type }) => type === 'write' || wanted.type === 'write');
  }

  remove(range: Range): void {
    const touched = this.within(range);
    const kept = touched
      .flatMap((lock) => [
        { ...lock, end: range.start },
        { ...lock, start: range.end },
      ])
      .filter(({ start, end }) => start < end);
    this.#locks.splice(this.#indexAfter(range.start), touched.length, ...kept);
    this.onChange?.(touched, kept);
  }

  add({ type, start, end, pid }: RangeLock): void {
    this.remove({ start, end });
    const index = this.#indexAfter(start);
    const [before, after] = [this.#locks[index - 1], this.#locks[index]];
    const joinsBefore = before?.end === start && before.type === type;
    const joinsAfter = after?.start === end && after.type === type;
    const joined = { type, pid, start: joinsBefore ? before.start : start, end: joinsAfter ? after.end : end };
    const gone = this.#locks.splice(index - Number(joinsBefore), Number(joinsBefore) + Number(joinsAfter), joined);
    this.onChange?.(gone, [joined]);
  }

  #indexAfter(offset: number): number {
    return firstIndex(this.#locks, (lock) => lock.end > offset);
  }
}
