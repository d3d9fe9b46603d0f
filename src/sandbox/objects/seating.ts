/**
 * The sandbox's placement. It shares nothing with the client's formulas: it deals one whole cycle of stripes into a
 * table, as the drafts' diagram shows them, and looks places up there.
 */

export type Pattern = 'sparse' | 'dense' | 'raid4' | 'raid5' | 'pq';

export interface Shape {
  readonly pattern: Pattern;
  readonly stripeUnit: number;
  /** Components in a stripe, parity included and mirrors not. */
  readonly width: number;
  readonly groups: number;
  /** Stripes before the next group's turn, or 0 for no nesting. */
  readonly groupDepth: number;
  readonly copies: number;
}

/** The components that hold one unit, and where in them. */
export interface Seat {
  readonly components: readonly number[];
  readonly offset: number;
}

export interface Row {
  /** The bytes of the file that it holds. */
  readonly start: number;
  readonly end: number;
  /** The data units in file order, then P and Q. */
  readonly seats: readonly Seat[];
}

const PARITY_UNITS: Record<Pattern, number> = { sparse: 0, dense: 0, raid4: 1, raid5: 1, pq: 2 };

export const upTo = (count: number): number[] => [...Array(count).keys()];

export class Seating {
  readonly parityUnits: number;
  readonly dataUnits: number;
  readonly #rowsInTurn: number;
  readonly #cycle: { level: number; componentsByUnit: number[][] }[] = [];

  constructor(readonly shape: Shape) {
    const { pattern, width, groups, groupDepth, copies } = shape;
    this.parityUnits = PARITY_UNITS[pattern];
    this.dataUnits = width - this.parityUnits;
    this.#rowsInTurn = groupDepth || width;
    const unseated = upTo(width * groups * copies);
    while (unseated.length > 0) {
      const columns = upTo(width).map(() => unseated.splice(0, copies));
      for (const level of upTo(this.#rowsInTurn)) {
        this.#cycle.push({ level, componentsByUnit: [...columns] });
        // The next stripe's data begins where this one's parity does.
        if (pattern === 'raid5' || pattern === 'pq') columns.unshift(...columns.splice(-this.parityUnits));
      }
    }
  }

  get componentCount(): number {
    return this.shape.width * this.shape.groups * this.shape.copies;
  }

  /** The row that holds a byte of the file. */
  rowAt(fileOffset: number): Row {
    return this.#row(Math.floor(fileOffset / (this.dataUnits * this.shape.stripeUnit)));
  }

  /** The row that holds a byte of a component. */
  rowOn(component: number, offset: number): Row {
    if (this.shape.pattern === 'sparse') return this.rowAt(offset);
    const height = Math.floor(offset / this.shape.stripeUnit);
    const place = this.#cycle.findIndex(
      ({ level, componentsByUnit }) =>
        level === height % this.#rowsInTurn && componentsByUnit.flat().includes(component),
    );
    return this.#row(Math.floor(height / this.#rowsInTurn) * this.#cycle.length + place);
  }

  #row(number: number): Row {
    const { stripeUnit, pattern } = this.shape;
    const { level = 0, componentsByUnit = [] } = this.#cycle[number % this.#cycle.length] ?? {};
    const height = Math.floor(number / this.#cycle.length) * this.#rowsInTurn + level;
    const start = number * this.dataUnits * stripeUnit;
    const seats = componentsByUnit.map((components, unit) => ({
      components,
      offset: pattern === 'sparse' ? start + unit * stripeUnit : height * stripeUnit,
    }));
    return { start, end: start + this.dataUnits * stripeUnit, seats };
  }
}
