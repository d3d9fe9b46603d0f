/**
 * Where a file's bytes lie (rfc5664bis, sections 5.3 and 5.4; flex-files-02, section 5.2).
 *
 * A column is one component with its mirrors. A stripe is one unit in each column of a group. Its slots are its data
 * units in file order and then its parity; rotation decides which column holds which slot.
 */
import { DirectIoError } from '../../pnfs/driver.js';
import { MiB, type Range } from '../../support/range.js';
import { FIELD_ORDER } from './galois.js';
import { MAX_COMPONENTS } from './wire.js';

/** Each unit is a request of its own, so a smaller one would turn a single read into a flood. */
const MIN_UNIT = 64;

export const SCHEMES = {
  sparse: { title: 'sparse stripes', parity: 0, rotates: false },
  dense: { title: 'dense stripes', parity: 0, rotates: false },
  raid4: { title: 'RAID-4', parity: 1, rotates: false },
  raid5: { title: 'RAID-5', parity: 1, rotates: true },
  pq: { title: 'RAID P+Q', parity: 2, rotates: true },
} as const;
export type Scheme = keyof typeof SCHEMES;

export interface DataMap {
  readonly scheme: Scheme;
  readonly stripeUnit: number;
  readonly columns: number;
  /** Components in each column: 1 where there are no mirrors. */
  readonly copies: number;
  /** Columns in a group, and stripes before the next group's turn. Both are 0 where there is no nesting. */
  readonly groupWidth: number;
  readonly groupDepth: number;
}

/** Its range is that of its data in the file. */
export interface Stripe extends Range {
  columnOf(slot: number): number;
  /** Where the slot's unit begins in its components. */
  offsetOf(slot: number): number;
}

export function requireOfLayout(holds: boolean, otherwise: string): asserts holds {
  if (!holds) throw new DirectIoError('invalid', `the layout ${otherwise}`);
}

export class Geometry {
  readonly scheme: Scheme;
  readonly unit: number;
  readonly columns: number;
  readonly copies: number;
  /** Slots in a stripe: all, those of data, and those of parity. */
  readonly width: number;
  readonly dataWidth: number;
  readonly parity: number;
  readonly #depth: number;

  /** Refuses a map that breaks the rules. */
  constructor({ scheme, stripeUnit, columns, copies, groupWidth, groupDepth }: DataMap) {
    this.scheme = scheme;
    // A lone column needs no unit, and servers may leave it 0.
    this.unit = columns === 1 ? MiB : stripeUnit;
    this.columns = columns;
    this.copies = copies;
    this.width = groupWidth || columns;
    this.parity = SCHEMES[scheme].parity;
    this.dataWidth = this.width - this.parity;
    this.#depth = groupDepth;

    requireOfLayout(Number.isInteger(columns), 'has components that do not make whole mirrors');
    requireOfLayout(columns * copies <= MAX_COMPONENTS, `has more than ${MAX_COMPONENTS} components`);
    requireOfLayout(this.dataWidth > 0, 'has no component for data');
    requireOfLayout((groupWidth === 0) === (groupDepth === 0), 'has only one of a group width and a group depth');
    requireOfLayout(columns % this.width === 0, 'has components that do not make whole groups');
    requireOfLayout(this.unit >= MIN_UNIT, `has a stripe unit below ${MIN_UNIT} bytes`);
    requireOfLayout(Number.isSafeInteger(this.unit * this.width), 'has stripes of more than 2^53 bytes');
    requireOfLayout(this.parity < 2 || this.dataWidth <= FIELD_ORDER, 'is wider than P+Q can protect');
  }

  stripeAt(offset: number): Stripe {
    const { unit, width } = this;
    const size = unit * this.dataWidth;
    const start = offset - (offset % size);
    const { group, row, rowInTurn } = this.#rowOf(start / size);
    // Reduced first, since the draft's own formula goes negative for P+Q at odd widths.
    const rotation = SCHEMES[this.scheme].rotates ? ((rowInTurn % width) * this.parity) % width : 0;
    return {
      start,
      end: start + size,
      // The draft starts a group at `group * dataWidth`, which would overlap the parity of the group before.
      columnOf: (slot) => group * width + ((slot + width - rotation) % width),
      offsetOf: (slot) => (this.scheme === 'sparse' ? start + slot * unit : row * unit),
    };
  }

  /** The stripes that hold any of a finite range. */
  *stripesOver({ start, end }: Range): Generator<Stripe> {
    for (let offset = start; offset < end; ) {
      const stripe = this.stripeAt(offset);
      yield stripe;
      offset = stripe.end;
    }
  }

  /** For the file's stripe number `index`: its group, its row in that group's components, and in the group's turn. */
  #rowOf(index: number): { group: number; row: number; rowInTurn: number } {
    if (this.#depth === 0) return { group: 0, row: index, rowInTurn: index };
    const groups = this.columns / this.width;
    const rowInTurn = index % this.#depth;
    const turn = (index - rowInTurn) / this.#depth;
    return { group: turn % groups, row: Math.floor(turn / groups) * this.#depth + rowInTurn, rowInTurn };
  }
}
