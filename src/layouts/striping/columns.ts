/** I/O on the columns of one segment: mirrors, and the noting of every failure. Parity is one level up. */
import { type DirectIo, DirectIoError } from '../../pnfs/driver.js';
import { allEnded } from '../../support/async.js';
import { allOrNone } from '../data-servers/all-or-none.js';
import type { StripingEngine } from './engine.js';
import type { Member } from './member.js';

/** The copies of a column that the layout does not mark as missing. */
export type Column = readonly Member[];

/** Some bytes, and their place in a column. */
export interface Transfer {
  readonly column: number;
  readonly offset: number;
  readonly bytes: Buffer;
}

/** One request's passage through the gate, whose errors say nothing about the component. */
class Passage {
  readonly io: DirectIo;
  readonly refusals: unknown[] = [];

  constructor({ right, gate, isStable, notes }: DirectIo, offset: number) {
    const watchedGate: DirectIo['gate'] = () => {
      try {
        return gate();
      } catch (error) {
        this.refusals.push(error);
        throw error;
      }
    };
    this.io = { offset, right, gate: watchedGate, isStable, notes };
  }
}

const rangeOf = ({ offset, bytes }: Transfer) => ({ start: offset, end: offset + bytes.length });

export class Columns {
  readonly #columns: ReadonlyMap<number, Column>;
  readonly #engine: StripingEngine;

  /** A layout may list only some of its columns. */
  constructor(columnByIndex: ReadonlyMap<number, Column>, engine: StripingEngine) {
    this.#columns = columnByIndex;
    this.#engine = engine;
  }

  isMissing(column: number): boolean {
    return this.#copiesOf(column).length === 0;
  }

  /** Whether the column has no copy that is likely to answer. */
  isDoubtful(column: number): boolean {
    return this.#copiesOf(column).every((member) => member.state.failure !== undefined || this.#isSuspect(member));
  }

  /** The error for an I/O that needs more of these columns than it can have. */
  lossAmong(columns: readonly number[]): DirectIoError {
    const failed = columns.flatMap((column) => this.#copiesOf(column)).find(({ state }) => state.failure);
    return failed?.state.failure ?? new DirectIoError('failed', 'too many components of the layout are missing');
  }

  /** Reads from the nearest copy that works. False if none does. `turn` spreads the load over equally near ones. */
  async read(io: DirectIo, transfer: Transfer, turn: number): Promise<boolean> {
    for (const { component, state } of this.#inReadOrder(transfer.column, turn)) {
      if (state.failure?.code === 'stale') throw state.failure;
      if (state.failure !== undefined) continue;
      const passage = new Passage(io, transfer.offset);
      try {
        await component.read(passage.io, transfer.bytes);
        return true;
      } catch (error) {
        if (passage.refusals.includes(error)) throw error;
        const failure = state.fail(error, rangeOf(transfer), false);
        // The other credentials of this layout are as old, and a fresh layout costs less than working round it.
        if (failure.code === 'stale') throw failure;
      }
    }
    return false;
  }

  /** Fails if a column that was just read may have lost a write there, as in a restart. */
  async confirm(transfer: Transfer): Promise<void> {
    await allEnded(this.#copiesOf(transfer.column).map(({ state }) => state.confirm(rangeOf(transfer))));
  }

  /**
   * Writes every copy of transfers that belong together, such as data and its parity.
   *
   * If any copy fails, so does the whole, even where redundancy could cover for it: until the MDS has the report, it
   * would take the old copy for a good one. The core returns the layout, and writes again under one that marks the
   * component as missing (rfc5664bis, section 7).
   */
  async write(io: DirectIo, transfers: readonly Transfer[]): Promise<void> {
    const shared = allOrNone(io);
    const requests = transfers.flatMap((transfer) =>
      this.#copiesOf(transfer.column).map((member) => {
        if (member.state.failure !== undefined) throw member.state.failure;
        return { ...member, transfer, passage: new Passage(shared, transfer.offset) };
      }),
    );
    const send = async ({ component, state, transfer, passage }: (typeof requests)[number]): Promise<void> => {
      try {
        await component.write(passage.io, transfer.bytes);
        state.noteWritten(component, rangeOf(transfer));
      } catch (error) {
        if (!passage.refusals.includes(error)) throw state.fail(error, rangeOf(transfer), true);
        throw error;
      }
    };
    await allEnded(requests.map(send));
  }

  #copiesOf(column: number): Column {
    const copies = this.#columns.get(column);
    if (copies === undefined) throw new DirectIoError('invalid', 'the layout leaves out a component that it needs');
    return copies;
  }

  #isSuspect({ component }: Member): boolean {
    return this.#engine.isSuspect(component.deviceId);
  }

  #inReadOrder(column: number, turn: number): Column {
    const copies = this.#copiesOf(column);
    if (copies.length < 2) return copies;
    const first = turn % copies.length;
    return [...copies.slice(first), ...copies.slice(0, first)].sort(
      (a, b) => Number(this.#isSuspect(a)) - Number(this.#isSuspect(b)) || a.component.metric - b.component.metric,
    );
  }
}
