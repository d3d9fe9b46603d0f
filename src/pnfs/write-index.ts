/** Finds a file's unsafe writes by their place, without looking at all of them. */
import { KiB, overlaps, type Range } from '../support/range.js';

/** A write is listed in every cell that it touches: at most nine. */
const CELL = 128 * KiB;

const cellOf = (offset: number): number => Math.floor(offset / CELL);

/** Holds writes whose range no longer changes. */
export class WriteIndex<Write extends Range & { readonly serial: number }> {
  readonly #writesByCell = new Map<number, Set<Write>>();

  add(write: Write): void {
    for (let cell = cellOf(write.start); cell * CELL < write.end; cell++) {
      const writes = this.#writesByCell.get(cell);
      if (writes === undefined) this.#writesByCell.set(cell, new Set([write]));
      else writes.add(write);
    }
  }

  delete(write: Write): void {
    for (let cell = cellOf(write.start); cell * CELL < write.end; cell++) {
      const writes = this.#writesByCell.get(cell);
      if (writes?.delete(write) && writes.size === 0) this.#writesByCell.delete(cell);
    }
  }

  /** Oldest first. It takes time by the length of `range`. */
  overlapping(range: Range): Write[] {
    const found: Write[] = [];
    const first = cellOf(range.start);
    for (let cell = first; cell * CELL < range.end; cell++) {
      for (const write of this.#writesByCell.get(cell) ?? []) {
        if (overlaps(write, range) && Math.max(first, cellOf(write.start)) === cell) found.push(write);
      }
    }
    return found.sort((a, b) => a.serial - b.serial);
  }

  startingAt(offset: number): Write | undefined {
    for (const write of this.#writesByCell.get(cellOf(offset)) ?? []) if (write.start === offset) return write;
    return undefined;
  }
}
