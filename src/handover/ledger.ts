/**
 * What a mount keeps for the daemon that follows this one, should there be one: a table for each kind of record, and the
 * slabs. Each layer keeps its own state here, and takes it up again. docs/handover.md has the order in which they do.
 *
 * Each server of the mount has a set of tables to itself, so no layer below the referrals knows that there are several.
 * What belongs to the mount as a whole is in the mounted server's.
 */
import type * as xdr from '../xdr/index.js';
import { Aftermath } from './aftermath.js';
import { Arena } from './arena.js';
import { Cells, FIRST_KIND } from './cells.js';
import { ListedRecords } from './listed-records.js';
import { RECORDS, type RecordOf } from './records.js';
import { SharedSlabs } from './shared-slabs.js';
import { type Row, Table } from './table.js';

type Name = keyof typeof RECORDS;

export type RowOf<N extends Name> = Row<RecordOf<N>>;

export type Ledger = { readonly [N in Name]: Table<RecordOf<N>> } & {
  readonly arena: Arena;
  readonly slabs: SharedSlabs;
  readonly aftermath: Aftermath;
  readonly listed: ListedRecords;
  /** The tables of the server with this number. The mounted server's is 0. */
  ofServer(server: number): Ledger;
  /** Removes the inherited rows of each server whose tables nobody has asked for. */
  discardOtherServers(): void;
};

/** A cell's kind says both whose it is and which record it holds. */
const KINDS_PER_SERVER = 1024;

function ledgerIn(arena: Arena): Ledger {
  const cells = new Cells(arena);
  const slabs = new SharedSlabs(arena);
  const unclaimed = cells.load();
  const ledgersByServer = new Map<number, Ledger>();

  function ofServer(server: number): Ledger {
    const known = ledgersByServer.get(server);
    if (known !== undefined) return known;
    const tables = Object.entries(RECORDS).map(([name, codec], index) => {
      const kind = server * KINDS_PER_SERVER + FIRST_KIND + index;
      const inherited = unclaimed.get(kind) ?? [];
      unclaimed.delete(kind);
      return [name, new Table(cells, kind, codec as xdr.Codec<unknown>, inherited)];
    });
    const parts = { ...Object.fromEntries(tables), arena, slabs, ofServer, discardOtherServers };
    const ledger = {
      ...parts,
      aftermath: new Aftermath(parts),
      listed: new ListedRecords(cells, parts.nodes.kind, parts.names.kind),
    };
    ledgersByServer.set(server, ledger);
    return ledger;
  }

  function discardOtherServers(): void {
    for (const cell of [...unclaimed.values()].flat()) cells.free(cell);
    unclaimed.clear();
  }

  return ofServer(0);
}

export const createLedger = (): Ledger => ledgerIn(Arena.create());

/** Fails if the state is of another version. */
export const inheritLedger = (fd: number): Ledger => ledgerIn(Arena.inherit(fd));
