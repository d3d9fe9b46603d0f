import { type Range, RangeSet } from '../../support/range.js';
import { clipped } from '../data-file.js';
import type { FileStorage } from '../provider.js';
import { refuse } from '../refusal.js';
import { type Row, type Seat, type Seating, upTo } from './seating.js';
import { solve, syndromesOf } from './syndromes.js';

/** A range of one component that a client could not write. */
export interface Damage extends Range {
  readonly component: number;
}

/** A file as the MDS reaches it: spread over components, with mirrors and parity. */
export class RaidFile implements FileStorage {
  /** Components whose contents are not kept up to date. */
  readonly missing = new Set<number>();
  readonly #wholeUnit: Range;

  constructor(
    readonly seating: Seating,
    readonly components: readonly FileStorage[],
  ) {
    this.#wholeUnit = { start: 0, end: seating.shape.stripeUnit };
  }

  read(offset: number, into: Buffer): void {
    this.#eachPart(offset, into, (row, unit, band, part) => {
      const bytes = this.#fetch(row.seats[unit] as Seat, band, this.missing) ?? this.#dataOf(row, band)[unit];
      bytes?.copy(part);
    });
  }

  write(offset: number, data: Buffer): void {
    this.#eachPart(offset, data, (row, unit, band, part) => {
      if (this.seating.parityUnits === 0) this.#put(row.seats[unit] as Seat, band, part);
      else this.#putRow(row, band, this.#dataOf(row, band).with(unit, part), (index) => index === unit);
    });
  }

  punch(range: Range): void {
    for (const row of this.#usedRows().reverse()) {
      const [part] = clipped([row], range);
      if (part === undefined) continue;
      if (part.start > row.start || part.end < row.end) this.write(part.start, Buffer.alloc(part.end - part.start));
      else {
        for (const { components, offset } of row.seats)
          for (const index of components)
            this.components[index]?.punch({ start: offset, end: offset + this.#wholeUnit.end });
      }
    }
  }

  dataRanges(): readonly Range[] {
    const used = new RangeSet();
    for (const row of this.#usedRows()) used.add(row);
    return used.ranges;
  }

  discard(): void {
    for (const component of this.components) component.discard();
  }

  /** Whether everything could still be read without this component. */
  canSpare(component: number): boolean {
    const isGone = (index: number): boolean => index === component || this.missing.has(index);
    const { seats } = this.seating.rowOn(component, 0);
    return seats.filter(({ components }) => components.every(isGone)).length <= this.seating.parityUnits;
  }

  /** Brings a missing component up to date. */
  rebuild(component: number): void {
    const rows = this.#usedRows().filter(({ seats }) => seats.some((seat) => seat.components.includes(component)));
    this.components[component]?.punch({ start: 0, end: Infinity });
    for (const row of rows) {
      const data = this.#dataOf(row, this.#wholeUnit);
      const unit = row.seats.findIndex((seat) => seat.components.includes(component));
      const bytes = data[unit] ?? syndromesOf(data, this.#wholeUnit.end)[unit - data.length];
      this.components[component]?.write((row.seats[unit] as Seat).offset, bytes as Buffer);
    }
    this.missing.delete(component);
  }

  /**
   * Mends what a client reported, and nothing else. The components that took the write outvote those that did not; if
   * too few took it, the data stands as it is, and parity and mirrors follow.
   */
  repair(damages: readonly Damage[]): void {
    for (const row of this.#usedRows()) {
      const inRow = row.seats.flatMap(({ components, offset }) =>
        damages
          .filter(({ component }) => components.includes(component))
          .flatMap(({ component, start, end }) =>
            clipped([{ start: start - offset, end: end - offset }], this.#wholeUnit).map((band) => ({
              ...band,
              component,
            })),
          ),
      );
      const edges = [...new Set(inRow.flatMap(({ start, end }) => [start, end]))].sort((a, b) => a - b);
      for (const [index, end] of edges.slice(1).entries()) {
        const band = { start: edges[index] as number, end };
        const damaged = inRow.filter((damage) => damage.start < end && band.start < damage.end);
        if (damaged.length > 0) this.#mend(row, band, damaged);
      }
    }
  }

  /** The file offsets of the rows whose mirrors differ, or whose parity is not that of their data. */
  inconsistentRows(): number[] {
    const isConsistent = (row: Row): boolean => {
      const data = this.#dataOf(row, this.#wholeUnit);
      const expected = [...data, ...syndromesOf(data, this.#wholeUnit.end)];
      return row.seats.every(({ components, offset }, unit) =>
        components.every((index) => {
          const stored = this.#fetch({ components: [index], offset }, this.#wholeUnit, this.missing);
          return stored === undefined || stored.equals(expected[unit] as Buffer);
        }),
      );
    };
    return this.#usedRows().flatMap((row) => (isConsistent(row) ? [] : [row.start]));
  }

  #mend(row: Row, band: Range, damaged: readonly Damage[]): void {
    const distrusted = new Set([...this.missing, ...damaged.map(({ component }) => component)]);
    if (this.seating.parityUnits > 0) {
      this.#putRow(row, band, this.#solve(row, band, distrusted) ?? this.#dataOf(row, band), () => true);
      return;
    }
    for (const seat of row.seats.filter(({ components }) => damaged.some((d) => components.includes(d.component)))) {
      const bytes = this.#fetch(seat, band, distrusted) ?? this.#fetch(seat, band, this.missing);
      if (bytes !== undefined) this.#put(seat, band, bytes);
    }
  }

  #usedRows(): Row[] {
    const unit = this.#wholeUnit.end;
    const rowByStart = new Map<number, Row>();
    for (const [index, component] of this.components.entries()) {
      for (const { start, end } of component.dataRanges()) {
        for (let offset = start - (start % unit); offset < end; offset += unit) {
          const row = this.seating.rowOn(index, offset);
          rowByStart.set(row.start, row);
        }
      }
    }
    return [...rowByStart.values()].sort((a, b) => a.start - b.start);
  }

  #eachPart(offset: number, bytes: Buffer, use: (row: Row, unit: number, band: Range, part: Buffer) => void): void {
    const size = this.#wholeUnit.end;
    for (let done = 0; done < bytes.length; ) {
      const row = this.seating.rowAt(offset + done);
      const start = (offset + done) % size;
      const part = bytes.subarray(done, done + size - start);
      use(row, Math.floor((offset + done - row.start) / size), { start, end: start + part.length }, part);
      done += part.length;
    }
  }

  #fetch({ components, offset }: Seat, band: Range, distrusted: ReadonlySet<number>): Buffer | undefined {
    const source = components.find((index) => !distrusted.has(index));
    if (source === undefined) return undefined;
    const bytes = Buffer.allocUnsafe(band.end - band.start);
    this.components[source]?.read(offset + band.start, bytes);
    return bytes;
  }

  #solve(row: Row, band: Range, distrusted: ReadonlySet<number>): Buffer[] | undefined {
    const units = row.seats.map((seat) => this.#fetch(seat, band, distrusted));
    const { dataUnits } = this.seating;
    return solve(units.slice(0, dataUnits), units.slice(dataUnits), band.end - band.start);
  }

  #dataOf(row: Row, band: Range): Buffer[] {
    return this.#solve(row, band, this.missing) ?? refuse('IO');
  }

  #put({ components, offset }: Seat, band: Range, bytes: Buffer): void {
    const present = components.filter((index) => !this.missing.has(index));
    if (present.length === 0 && this.seating.parityUnits === 0) refuse('IO');
    for (const index of present) this.components[index]?.write(offset + band.start, bytes);
  }

  /** Writes the parity of `data`, and those of its units that have changed. */
  #putRow(row: Row, band: Range, data: readonly Buffer[], hasChanged: (unit: number) => boolean): void {
    const units = [...data, ...syndromesOf(data, band.end - band.start)];
    for (const unit of upTo(row.seats.length)) {
      if (unit >= data.length || hasChanged(unit)) this.#put(row.seats[unit] as Seat, band, units[unit] as Buffer);
    }
  }
}
