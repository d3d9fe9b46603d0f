/** Records what the writes under one layout have under way at storage, for a successor. `arrears.ts` takes it up. */
import type { Ledger, RowOf } from '../handover/ledger.js';
import { Semaphore } from '../support/async.js';
import type { StorageWrite, StripeNeighbour, WriteNotes } from './driver.js';

/** More than can be under way. */
const ALL_WRITES = 2 ** 20;

export class LayoutNotes {
  /** The file's change attribute, as of the last grant or commit. */
  change: bigint | undefined;
  readonly #failed: RowOf<'unanswered'>[] = [];
  readonly #neighbours = new Set<RowOf<'neighbours'>>();
  /** Keeps commits apart from writes to stripes that lack a component, so that `change` is exact for those. */
  readonly #steadiness = new Semaphore(ALL_WRITES);

  constructor(
    private readonly ledger: Ledger | undefined,
    private readonly fileHandle: Buffer,
    private readonly type: number,
  ) {}

  /** Undefined if no successor would hear of the write. The stripe of a repair is on record already, and more truly. */
  about(write: RowOf<'writes'> | undefined, isRepair = false): WriteNotes | undefined {
    const { ledger } = this;
    if (ledger === undefined || write === undefined || write.isRemoved) return undefined;
    let known: number | undefined;
    const order = (): number => (known ??= write.value.order);
    return {
      untilAnswered: (request, send) => this.#untilAnswered(ledger, order(), request, send),
      untilWhole: (neighbours, send) => {
        if (isRepair) return send();
        const run = (): Promise<void> => this.#untilWhole(ledger, order(), neighbours, send);
        return neighbours.some(({ wasRebuilt }) => wasRebuilt) ? this.#steadiness.run(run) : run();
      },
    };
  }

  /** Runs a LAYOUTCOMMIT, which changes the file. */
  committing<T extends { readonly change?: bigint } | undefined>(commit: () => Promise<T>): Promise<T> {
    return this.#steadiness.run(async () => {
      const attributes = await commit();
      this.change = attributes?.change;
      for (const row of this.#neighbours) row.set({ ...row.value, change: this.change });
      return attributes;
    }, ALL_WRITES);
  }

  /** The layout has been returned, so each failed write has ended or has been reported. */
  clear(): void {
    for (const row of this.#failed.splice(0)) row.remove();
  }

  async #untilAnswered(ledger: Ledger, order: number, request: StorageWrite, send: () => Promise<void>): Promise<void> {
    const row = ledger.unanswered.add({ order, fileHandle: this.fileHandle, type: this.type, ...request });
    try {
      await send();
      row.remove();
    } catch (error) {
      this.#failed.push(row);
      throw error;
    }
  }

  async #untilWhole(
    ledger: Ledger,
    order: number,
    neighbours: readonly StripeNeighbour[],
    send: () => Promise<void>,
  ): Promise<void> {
    const { change } = this;
    const rows = neighbours.flatMap(({ offset, bytes, slab, wasRebuilt }, index) => {
      const place = slab.placeOf(bytes);
      const record = { order, offset, length: bytes.length, place, wasRebuilt, change };
      return place === 0 ? [] : ledger.neighbours.add(record, index);
    });
    for (const row of rows) this.#neighbours.add(row);
    try {
      await send();
    } finally {
      for (const row of rows) {
        row.remove();
        this.#neighbours.delete(row);
      }
    }
  }
}
