/**
 * The layouts of earlier daemons, which are never used again. If the server revokes one, it says so in every reply until
 * the stateid is freed (RFC 5661, section 18.46.3), and meanwhile the mount uses no layout and no delegation.
 */
import type { RowOf } from '../../handover/ledger.js';
import { ignore } from '../../support/async.js';
import type { Nfs4Client } from '../client.js';
import { op } from '../wire/compound.js';
import { Status } from '../wire/status.js';
import { isAlive, testStateids } from './recovery.js';

const REVOKED: readonly number[] = [Status.EXPIRED, Status.ADMIN_REVOKED, Status.DELEG_REVOKED];

export class InheritedLayouts {
  readonly #rows = new Set<RowOf<'layouts'>>();

  constructor(private readonly client: Nfs4Client) {}

  /** A server gives a successor the same stateid for a layout that it still has, so some come twice. */
  add(rows: readonly RowOf<'layouts'>[]): void {
    for (const row of new Map(rows.map((row) => [row.value.toString('hex'), row])).values()) this.#rows.add(row);
    for (const row of rows) if (!this.#rows.has(row)) row.remove();
  }

  /** Frees those that have been revoked, and keeps only those that the server still honours. */
  async audit(): Promise<void> {
    const { client } = this;
    // The seqid is not known, and a layout may not show 0. One that is too low is answered with OLD_STATEID.
    const all = [...this.#rows].map((row) => ({ row, stateid: { seqid: 1, other: row.value } }));
    for await (const batch of testStateids(client, all)) {
      for (const { suspect, status } of batch) {
        if (isAlive(status)) continue;
        const { row, stateid } = suspect;
        if (REVOKED.includes(status)) await client.call([op.freeStateid(stateid)], { sameEpoch: true }).catch(ignore);
        this.#rows.delete(row);
        row.remove();
      }
    }
  }
}
