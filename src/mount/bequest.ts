/** Divides what a dead daemon has left among the mount's servers, each of which gets an heir. */
import { findLeftovers, type Leftover } from '../fuse/device/journal.js';
import type { Ledger } from '../handover/ledger.js';
import { serversByNodeIn } from '../referrals/members.js';
import type { Logger } from '../support/log.js';
import type { Shared } from './export.js';
import { Heir } from './heir.js';
import type { Storage } from './storage.js';
import { type Inherited, type InheritedServer, referredServersIn } from './succession.js';

export class Bequest {
  readonly leftovers: readonly Leftover[];
  /** The mounted server's is the first. */
  readonly heirs: readonly Heir[];
  readonly #ledger: Ledger;

  /** Claims the bytes that the dead daemon has left, so it comes before any slab is taken. */
  constructor(inherited: Inherited, log: Logger) {
    const { ledger, fuseFd } = inherited;
    this.#ledger = ledger;
    const servers: InheritedServer[] = [{ ...inherited, number: 0 }, ...referredServersIn(inherited)];
    // A server that was only being joined holds nothing of ours.
    ledger.discardOtherServers();
    this.leftovers = findLeftovers(ledger, fuseFd);
    const serversByNode = this.leftovers.some(({ progress }) => progress) ? serversByNodeIn(ledger) : undefined;
    const isFor = (server: number, { node, progress }: Leftover): boolean =>
      progress !== undefined && (serversByNode?.get(node) ?? 0) === server;
    this.heirs = servers.map(
      (server) =>
        new Heir(server, {
          log,
          leftovers: this.leftovers,
          isOwn: (leftover) => isFor(server.number, leftover),
        }),
    );
    ledger.slabs.releaseInherited();
  }

  get unsafeBytes(): number {
    return this.heirs.reduce((sum, heir) => sum + heir.unsafeBytes, 0);
  }

  /** A server that is back first must not give a new file system the number of one whose server is still away. */
  sharing(storage: Storage): Shared {
    const volumes = this.heirs.flatMap(({ server }) => server.ledger.volumes.peekInherited());
    const count = volumes.reduce((most, { index }) => Math.max(most, index + 1), 0);
    return { storage, ledger: this.#ledger, volumeCounter: { count } };
  }
}
