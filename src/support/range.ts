export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

/** The bytes from `start` up to, but not including, `end`. An `end` of Infinity is "to the end of any file". */
export interface Range {
  readonly start: number;
  readonly end: number;
}

export const WHOLE_FILE: Range = { start: 0, end: Infinity };

export const overlaps = (a: Range, b: Range): boolean => a.start < b.end && b.start < a.end;

export const contains = (outer: Range, inner: Range): boolean => outer.start <= inner.start && inner.end <= outer.end;

// Division, not masks: offsets pass 2^32.
export const roundDown = (value: number, unit: number): number => value - (value % unit);

export const roundUp = (value: number, unit: number): number => roundDown(value + unit - 1, unit);

/** The index of the first item that `isAtOrAfter` accepts, in items sorted so that all accepted ones come last. */
export function firstIndex<T>(items: readonly T[], isAtOrAfter: (item: T) => boolean): number {
  let low = 0;
  let high = items.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (isAtOrAfter(items[middle] as T)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** A set of offsets, kept as sorted ranges that neither overlap nor touch. */
export class RangeSet {
  readonly #ranges: Range[] = [];

  get ranges(): readonly Range[] {
    return this.#ranges;
  }

  add({ start, end }: Range): void {
    if (start >= end) return;
    const first = firstIndex(this.#ranges, (range) => range.end >= start);
    const merged = this.#ranges.slice(
      first,
      firstIndex(this.#ranges, (range) => range.start > end),
    );
    this.#ranges.splice(first, merged.length, {
      start: Math.min(start, merged[0]?.start ?? start),
      end: Math.max(end, merged.at(-1)?.end ?? end),
    });
  }

  /** Where the run of members that begins at `offset` ends: `offset` itself if it is no member. */
  reachFrom(offset: number): number {
    const range = this.#ranges[firstIndex(this.#ranges, ({ end }) => end > offset)];
    return range !== undefined && range.start <= offset ? range.end : offset;
  }

  /** The start of the first range that begins after `offset`, or Infinity. */
  nextStartAfter(offset: number): number {
    return this.#ranges[firstIndex(this.#ranges, ({ start }) => start > offset)]?.start ?? Infinity;
  }

  covers(range: Range): boolean {
    return this.reachFrom(range.start) >= range.end;
  }
}
