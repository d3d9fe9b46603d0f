/**
 * What a mount keeps for the daemon that follows this one, should there be one: a table for each kind of record, and the
 * slabs. Each layer keeps its own state here, and takes it up again. docs/handover.md has the order in which they do.
 */
import type * as xdr from '../xdr/index.js';
import { Arena } from './arena.js';
import { Cells, FIRST_KIND } from './cells.js';
import { RECORDS, type RecordOf } from './records.js';
import { SharedSlabs } from './shared-slabs.js';
import { type Row, Table } from './table.js';

type Name = keyof typeof RECORDS;

export type RowOf<N extends Name> = Row<RecordOf<N>>;

export type Ledger = { readonly [N in Name]: Table<RecordOf<N>> } & {
  readonly arena: Arena;
  readonly slabs: SharedSlabs;
};

function ledgerIn(arena: Arena): Ledger {
  const cells = new Cells(arena);
  const inherited = cells.load();
  const tables = Object.entries(RECORDS).map(([name, codec], index) => {
    const kind = FIRST_KIND + index;
    return [name, new Table(cells, kind, codec as xdr.Codec<unknown>, inherited.get(kind) ?? [])];
  });
  return { ...Object.fromEntries(tables), arena, slabs: new SharedSlabs(arena) };
}

export const createLedger = (): Ledger => ledgerIn(Arena.create());

/** Fails if the state is of another version. */
export const inheritLedger = (fd: number): Ledger => ledgerIn(Arena.inherit(fd));
