/**
 * What dead daemons had under way at storage, by the unsafe write that it was for. pnfs/arrears.ts acts on it, a
 * file at a time.
 */
import type { Slab } from '../support/slab.js';
import type { Ledger, RowOf } from './ledger.js';
import type { RecordOf } from './records.js';

type Tables = Pick<Ledger, 'writes' | 'units' | 'unanswered' | 'neighbours' | 'slabs'>;

export type Unit = RecordOf<'units'>;

export interface Neighbour {
  readonly row: RowOf<'neighbours'>;
  readonly slab: Slab;
  readonly data: Buffer;
}

export interface Interruption {
  readonly unanswered: RowOf<'unanswered'>[];
  readonly neighbours: Neighbour[];
}

/** The units of one iSCSI target that may still carry out a write. */
export interface LooseTarget {
  readonly units: Unit[];
  /** A disk obeys any command, so there is no going round one that is silent. An OSD can be reported to the MDS. */
  hasDisk: boolean;
}

interface Target extends LooseTarget {
  /** An empty one stands for any. */
  readonly fileHandles: Buffer[];
  hasEnded?: Promise<boolean>;
}

const NO_BYTES = Buffer.alloc(0);

const keyOf = ({ host, port, targetName }: Unit): string => `${host} ${port} ${targetName}`;

export class Aftermath {
  readonly #interruptionsByOrder = new Map<number, Interruption>();
  readonly #targetsByKey = new Map<string, Target>();
  readonly #awaited = new Set<Target>();
  readonly #oneWriteOfEachDescriptor: readonly number[];

  /** Claims bytes, so it comes before the inherited slabs are released. */
  constructor(private readonly tables: Tables) {
    const writes = tables.writes.peekInherited();
    this.#oneWriteOfEachDescriptor = [...new Map(writes.map(({ handle, order }) => [handle, order])).values()];
    const orders = new Set(writes.map(({ order }) => order));
    const isWanted = (row: RowOf<'unanswered'> | RowOf<'neighbours'>): boolean => {
      if (!orders.has(row.value.order)) row.remove();
      return !row.isRemoved;
    };
    for (const row of tables.unanswered.takeInherited().filter(isWanted)) this.#noteUnanswered(row);
    for (const row of tables.neighbours.takeInherited().filter(isWanted)) {
      const { order, place, length } = row.value;
      this.#interruptionOf(order).neighbours.push({ row, ...tables.slabs.claim(place, length) });
    }
  }

  get isAwaitingTargets(): boolean {
    return this.#awaited.size > 0;
  }

  /** `outwait` gives false if it has given up on the target. It must not reject. */
  async outwaitTargets(outwait: (target: LooseTarget) => Promise<boolean>): Promise<void> {
    this.#migrateUnits();
    const endings = [...this.#awaited].map((target) => {
      target.hasEnded ??= outwait(target).finally(() => this.#awaited.delete(target));
      return target.hasEnded;
    });
    await Promise.all(endings);
  }

  /** Resolves once the wait for a unit's target is over, with whether its writes have ended. */
  async hasEnded(unit: Unit): Promise<boolean> {
    return (await this.#targetsByKey.get(keyOf(unit))?.hasEnded) === true;
  }

  /** Whether a target is still waited for on account of this file, or of any. */
  isAwaitedBy(fileHandle: Buffer | undefined): boolean {
    const isMeant = (written: Buffer): boolean => written.length === 0 || (fileHandle?.equals(written) ?? true);
    return [...this.#awaited].some(({ fileHandles }) => fileHandles.some(isMeant));
  }

  /** The caller removes the rows, and releases the slabs. */
  take(order: number): Interruption | undefined {
    const interruption = this.#interruptionsByOrder.get(order);
    this.#interruptionsByOrder.delete(order);
    return interruption;
  }

  #interruptionOf(order: number): Interruption {
    const interruption = this.#interruptionsByOrder.get(order) ?? { unanswered: [], neighbours: [] };
    this.#interruptionsByOrder.set(order, interruption);
    return interruption;
  }

  #noteUnanswered(row: RowOf<'unanswered'>): void {
    const { order, fileHandle, storage } = row.value;
    this.#interruptionOf(order).unanswered.push(row);
    if (!('unit' in storage)) return;
    const target = this.#targetsByKey.get(keyOf(storage.unit)) ?? { units: [], hasDisk: false, fileHandles: [] };
    this.#targetsByKey.set(keyOf(storage.unit), target);
    this.#awaited.add(target);
    target.units.push(storage.unit);
    target.hasDisk ||= storage.kind === 'disk';
    target.fileHandles.push(fileHandle);
  }

  /** Version 1 has only the units that were used, so each file with an unsafe write may have one at each. */
  #migrateUnits(): void {
    const { units, unanswered } = this.tables;
    const unknown = { fileHandle: NO_BYTES, type: 0, deviceId: NO_BYTES, component: NO_BYTES, offset: 0, length: 0 };
    for (const row of units.takeInherited()) {
      const storage = { kind: 'disk', unit: row.value } as const;
      for (const order of this.#oneWriteOfEachDescriptor)
        this.#noteUnanswered(unanswered.add({ ...unknown, order, storage }));
      row.remove();
    }
  }
}
