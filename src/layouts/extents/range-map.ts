import { firstIndex, type Range } from '../../support/range.js';

/** Items are kept in short runs, so that an insertion costs the same however many there are. */
const LONGEST_RUN = 256;

const clip = <T extends Range>(item: T, { start, end }: Range): T =>
  item.start >= start && item.end <= end
    ? item
    : { ...item, start: Math.max(item.start, start), end: Math.min(item.end, end) };

/** Disjoint ranges in order. What else an item says must hold for any part of it, because items are cut freely. */
export class RangeMap<T extends Range> {
  readonly #runs: T[][] = [];
  #size = 0;

  /** Neighbours that touch and are `alike` become one item. */
  constructor(private readonly alike: (a: T, b: T) => boolean) {}

  get size(): number {
    return this.#size;
  }

  all(): T[] {
    return this.#runs.flat();
  }

  /** The items that overlap `range`, cut to it. */
  within(range: Range): T[] {
    const found: T[] = [];
    for (let index = this.#firstRunPast(range.start); index < this.#runs.length; index++) {
      const run = this.#runs[index] as T[];
      for (let at = firstIndex(run, ({ end }) => end > range.start); at < run.length; at++) {
        const item = run[at] as T;
        if (item.start >= range.end) return found;
        found.push(clip(item, range));
      }
    }
    return found;
  }

  /** Puts `item` in the place of whatever it overlaps. */
  set(item: T): void {
    const index = this.#gatherRunsTouching(item);
    const run = this.#runs[index] as T[];
    const first = firstIndex(run, ({ end }) => end >= item.start);
    const count = firstIndex(run, ({ start }) => start > item.end) - first;
    const replacement = count === 0 ? [item] : this.#between(run[first] as T, item, run[first + count - 1] as T);
    run.splice(first, count, ...replacement);
    this.#size += replacement.length - count;
    if (run.length > LONGEST_RUN) this.#runs.splice(index + 1, 0, run.splice(run.length >> 1));
  }

  /** `item`, with what is left of the first and the last item that it touches. */
  #between(first: T, item: T, last: T): T[] {
    const before = first.start < item.start ? [{ ...first, end: item.start }] : [];
    const after = last.end > item.end ? [{ ...last, start: item.end }] : [];
    const start = (this.alike(first, item) ? before.pop() : undefined)?.start ?? item.start;
    const end = (this.alike(item, last) ? after.pop() : undefined)?.end ?? item.end;
    return [...before, { ...item, start, end }, ...after];
  }

  #firstRunPast(offset: number): number {
    return firstIndex(this.#runs, (run) => (run[run.length - 1] as T).end > offset);
  }

  /** Gives the index of one run that holds everything that `range` touches. */
  #gatherRunsTouching(range: Range): number {
    if (this.#runs.length === 0) return this.#runs.push([]) - 1;
    const first = Math.min(this.#firstRunPast(range.start - 1), this.#runs.length - 1);
    const count = firstIndex(this.#runs, (run) => (run[0] as T).start > range.end) - first;
    if (count > 1) this.#runs.splice(first, count, this.#runs.slice(first, first + count).flat());
    return first;
  }
}
