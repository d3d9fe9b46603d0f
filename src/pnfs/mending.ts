/**
 * Puts back the bytes beside a write that a dead daemon left between a stripe's data and its parity. Those of a lost
 * component exist only as the sum of the rest, so the torn stripe gives other bytes in their place.
 *
 * What has changed since looks just like another client's write. Only the change attribute tells them apart.
 * So they are written only under a layout that was held when it was checked, which keeps other clients out meanwhile.
 * A VERIFY before a WRITE at the MDS would not: a compound is not atomic, and a WRITE may wait in it for a recall.
 */
import type { Neighbour } from '../handover/aftermath.js';
import { maskOf } from '../nfs4/wire/attributes.js';
import { op } from '../nfs4/wire/compound.js';
import { allEnded, backoffMs, ignore, Semaphore, sleep } from '../support/async.js';
import { Slab } from '../support/slab.js';
import type { Core } from './core.js';
import type { HeldLayout } from './held-layout.js';
import type { FileHost } from './host.js';
import type { Transfer } from './path.js';
import type { Router } from './router.js';

const AT_ONCE = 16;

/** The pauses between these add up to about five seconds. */
const ROUNDS = 8;
const FIRST_PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 2000;

/** One of the file's unsafe writes, in whose name the work is done and recorded. */
export type Writer = Pick<Transfer, 'right' | 'row'>;

export class Mending {
  readonly #turns = new Semaphore(AT_ONCE);

  /** `fileSize` counts unsafe writes. */
  constructor(
    private readonly core: Core,
    private readonly host: FileHost,
    private readonly router: Router,
    private readonly writer: Writer,
    private readonly fileSize: number,
  ) {}

  /** Gives those that may be wrong, and had to be left so. */
  async mend(neighbours: readonly Neighbour[]): Promise<Neighbour[]> {
    for (let round = 0; ; round++) {
      const areIntact = await this.#forEach(neighbours, (neighbour) => this.#isIntact(neighbour));
      const altered = neighbours.filter((_, index) => !areIntact[index]);
      // Any write puts its parity right, so that a component can be lost from then on.
      const wanted = neighbours.filter(({ row }, index) => !areIntact[index] || (round === 0 && row.mark === 0));
      if (wanted.length === 0) return altered;
      const layout = await this.router.layoutFor(wanted.map((neighbour) => this.#transferOf(neighbour)));
      const change = await this.#change();
      if (change === undefined || !neighbours.some(({ row }) => row.value.change === change))
        return altered.filter(({ row: { value } }) => value.wasRebuilt || (layout?.isRebuilt(value.offset) ?? true));

      if (round === ROUNDS) return altered;
      if (layout !== undefined) {
        const after = await this.#restoreUnder(layout, wanted, change);
        for (const { row } of neighbours) row.set({ ...row.value, change: after });
      }
      if (round > 0 && !layout?.isUsable) await sleep(backoffMs(round - 1, FIRST_PAUSE_MS, LONGEST_PAUSE_MS));
    }
  }

  #isIntact(neighbour: Neighbour): Promise<boolean> {
    return Slab.lend(neighbour.data.length, async (bytes) => {
      const length = await this.router.transfer({ ...this.#transferOf(neighbour), iomode: 'read', bytes });
      return bytes.compare(neighbour.data, 0, length, 0, length) === 0;
    });
  }

  /** A failure shows in the next round. Gives the change attribute that our own commits have left. */
  async #restoreUnder(layout: HeldLayout, wanted: readonly Neighbour[], change: bigint): Promise<bigint | undefined> {
    const transfers = wanted.map((neighbour) => this.#transferOf(neighbour));
    if (!transfers.every(({ offset }) => layout.held('write').reachFrom(offset) > offset)) return change;
    await this.#forEach(transfers, (transfer) => layout.transfer(transfer)).catch(ignore);
    await (layout.isLeaving ? layout.giveBack() : layout.commit());
    return layout.change;
  }

  async #change(): Promise<bigint | undefined> {
    const requests = [op.putFh(this.host.fileHandle), op.getAttr(maskOf('change'))] as const;
    const [, { change }] = await this.core.mds.call(requests, { credential: this.writer.right.credential });
    return change;
  }

  #transferOf({ row, data: bytes }: Neighbour): Transfer {
    const { writer, fileSize } = this;
    const { offset } = row.value;
    return { ...writer, iomode: 'write', offset, bytes, fileSize, isRepair: true, mustBeStable: () => true };
  }

  #forEach<Item, Result>(items: readonly Item[], work: (item: Item) => Promise<Result>): Promise<Result[]> {
    return allEnded(items.map((item) => this.#turns.run(() => work(item))));
  }
}
