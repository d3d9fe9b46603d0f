/** One read or write within one stripe, with its parity. */
import type { DirectIo } from '../../pnfs/driver.js';
import { allEnded } from '../../support/async.js';
import { KiB, MiB, type Range } from '../../support/range.js';
import { Slab } from '../../support/slab.js';
import type { Columns, Transfer } from './columns.js';
import type { StripingEngine } from './engine.js';
import type { Geometry, Stripe } from './geometry.js';
import { computeParity, recoverData } from './parity.js';
import type { StripeLocks } from './stripe-locks.js';

export interface StripeSet {
  readonly geometry: Geometry;
  readonly columns: Columns;
  readonly locks: StripeLocks;
  readonly engine: StripingEngine;
}

/** The same range within every unit of a stripe: parity is worked out a band at a time. */
type Band = Range;

interface Room {
  readonly slab: Slab;
  readonly bytes: Buffer;
}

/** Bounds the memory for one band of a stripe that is wide, or has large units. */
const longestBand = (width: number): number => (width <= 4 ? MiB : width <= 64 ? 256 * KiB : 16 * KiB);

const indices = (count: number): number[] => Array.from({ length: count }, (_, index) => index);

export class StripeIo {
  /** `bytes` is the whole of the I/O, which may reach into other stripes. */
  constructor(
    private readonly set: StripeSet,
    private readonly stripe: Stripe,
    private readonly io: DirectIo,
    private readonly bytes: Buffer,
  ) {}

  async read(): Promise<void> {
    const { locks, geometry } = this.set;
    const readPart = async (slot: number, band: Band): Promise<void> => {
      if (await this.#readUnlessDoubtful(slot, band, this.#ownBytes(slot, band))) return;
      if (geometry.parity === 0) throw this.#loss([slot]);
      // A write to another unit would leave data and parity at odds for a moment.
      await locks.run(this.stripe.start, async () => {
        for (const piece of this.#cut(band)) {
          const into = this.#ownBytes(slot, piece);
          await this.#withScratch(geometry.width, piece, (take) => this.#rebuild(slot, piece, into, take));
        }
      });
    };
    await allEnded(this.#parts().map(({ slot, band }) => readPart(slot, band)));
  }

  async write(): Promise<void> {
    const { geometry, columns, locks } = this.set;
    const parts = this.#parts();
    const slots = geometry.parity === 0 ? parts.map(({ slot }) => slot) : indices(geometry.width);
    const missing = slots.filter((slot) => columns.isMissing(this.stripe.columnOf(slot)));
    if (missing.length > geometry.parity) throw this.#loss(missing);
    if (geometry.parity === 0) {
      const transfers = parts.map(({ slot, band }) => this.#transfer(slot, band, this.#ownBytes(slot, band)));
      await allEnded(transfers.map((transfer) => columns.write(this.io, [transfer])));
      return;
    }
    const edges = [...new Set(parts.flatMap(({ band }) => [band.start, band.end]))].sort((a, b) => a - b);
    const bands = edges.slice(1).flatMap((end, index) => this.#cut({ start: edges[index] as number, end }));
    const writeBand = async (band: Band): Promise<void> => {
      const written = parts.filter((part) => part.band.start <= band.start && band.end <= part.band.end);
      if (written.length > 0) await this.#writeBand(band, new Set(written.map(({ slot }) => slot)));
    };
    await locks.run(this.stripe.start, () => allEnded(bands.map(writeBand)));
  }

  /**
   * Reads the data that is not being written, and works parity out afresh. Patching the old parity with the change
   * would take fewer reads in a wide stripe, but when a torn write is sent again it would keep the parity wrong.
   */
  #writeBand(band: Band, written: ReadonlySet<number>): Promise<void> {
    const { geometry, columns, engine } = this.set;
    const { width, dataWidth, parity } = geometry;
    const kept = indices(dataWidth).filter((slot) => !written.has(slot));
    const buffers = kept.length === 0 ? parity : parity + kept.length + parity * width;
    const { notes } = this.io;
    return this.#withScratch(buffers, band, async (take, takeShared) => {
      const rooms = new Map(kept.map((slot) => [slot, takeShared()]));
      const data = indices(dataWidth).map((slot) => rooms.get(slot)?.bytes ?? this.#ownBytes(slot, band));
      const wasRead = await allEnded(kept.map((slot) => this.#readSlot(slot, band, data[slot] as Buffer)));
      for (const slot of kept.filter((_, index) => !wasRead[index])) {
        await this.#rebuild(slot, band, data[slot] as Buffer, take);
      }
      const sums = indices(parity).map(take);
      computeParity(engine.code, data, sums);
      const transfers = [...data, ...sums].map((bytes, slot) => this.#transfer(slot, band, bytes));
      const changed = transfers.filter((_, slot) => slot >= dataWidth || written.has(slot));
      const send = (): Promise<void> => columns.write(this.io, changed);
      if (notes === undefined || kept.length === 0) return send();
      // Until data and parity are both there, nothing else can give the bytes of a component that is or gets lost.
      const neighbours = [...rooms].map(([slot, room], index) => ({
        ...room,
        offset: this.stripe.start + slot * geometry.unit + band.start,
        wasRebuilt: !wasRead[index],
      }));
      await notes.untilWhole(neighbours, send);
    });
  }

  /** Works out what a slot holds from the rest of the stripe, whose lock is held. */
  async #rebuild(wanted: number, band: Band, into: Buffer, take: () => Buffer): Promise<void> {
    const { geometry, columns, engine } = this.set;
    const { width, dataWidth } = geometry;
    const slots: (Buffer | undefined)[] = indices(width).map(() => undefined);
    const doubt = (slot: number): number => Number(columns.isDoubtful(this.stripe.columnOf(slot)));
    // The wanted slot comes last, in case it was passed over only for being doubtful.
    const others = indices(width).filter((slot) => slot !== wanted);
    const untried = [...others.sort((a, b) => doubt(a) - doubt(b)), wanted];
    const fetch = async (slot: number): Promise<void> => {
      const bytes = slot === wanted ? into : take();
      if (await this.#readSlot(slot, band, bytes)) slots[slot] = bytes;
    };
    for (let lacking = dataWidth; lacking > 0; lacking = dataWidth - slots.filter(Boolean).length) {
      if (untried.length === 0) throw this.#loss(indices(width));
      await allEnded(untried.splice(0, lacking).map(fetch));
      if (slots[wanted] !== undefined) return;
    }
    // A survivor that has lost an unstable write is at odds with the others, and together they would give nonsense.
    await allEnded(slots.flatMap((bytes, slot) => (bytes ? columns.confirm(this.#transfer(slot, band, bytes)) : [])));
    recoverData(engine.code, dataWidth, slots, wanted, into);
  }

  async #readUnlessDoubtful(slot: number, band: Band, into: Buffer): Promise<boolean> {
    const { geometry, columns } = this.set;
    if (geometry.parity > 0 && columns.isDoubtful(this.stripe.columnOf(slot))) return false;
    return this.#readSlot(slot, band, into);
  }

  #readSlot(slot: number, band: Band, into: Buffer): Promise<boolean> {
    const { start, end } = this.stripe;
    return this.set.columns.read(this.io, this.#transfer(slot, band, into), start / (end - start));
  }

  /** Lends up to `count` buffers of the band's length, all reserved at once so that no two bands wait for each other. */
  #withScratch(
    count: number,
    band: Band,
    use: (take: () => Buffer, takeShared: () => Room) => Promise<void>,
  ): Promise<void> {
    const length = band.end - band.start;
    const slabs: Slab[] = [];
    const lend = (slab: Slab): Room => {
      slabs.push(slab);
      return { slab, bytes: slab.bytes.subarray(0, length) };
    };
    const take = (): Buffer => lend(Slab.take(length)).bytes;
    const takeShared = (): Room => lend(Slab.forWriting(length));
    const release = (): void => {
      for (const slab of slabs) slab.release();
    };
    return this.set.engine.scratch.run(() => use(take, takeShared).finally(release), count * Slab.capacityFor(length));
  }

  /** The data slots that the I/O touches, and where in each. */
  #parts(): { slot: number; band: Band }[] {
    const { unit } = this.set.geometry;
    const start = Math.max(this.io.offset, this.stripe.start) - this.stripe.start;
    const end = Math.min(this.io.offset + this.bytes.length, this.stripe.end) - this.stripe.start;
    const parts = [];
    for (let slot = Math.floor(start / unit); slot * unit < end; slot++) {
      parts.push({ slot, band: { start: Math.max(start - slot * unit, 0), end: Math.min(end - slot * unit, unit) } });
    }
    return parts;
  }

  #cut({ start, end }: Band): Band[] {
    const step = longestBand(this.set.geometry.width);
    const starts = indices(Math.ceil((end - start) / step)).map((index) => start + index * step);
    return starts.map((from) => ({ start: from, end: Math.min(from + step, end) }));
  }

  #ownBytes(slot: number, { start, end }: Band): Buffer {
    const unitStart = this.stripe.start - this.io.offset + slot * this.set.geometry.unit;
    return this.bytes.subarray(unitStart + start, unitStart + end);
  }

  #transfer(slot: number, band: Band, bytes: Buffer): Transfer {
    return { column: this.stripe.columnOf(slot), offset: this.stripe.offsetOf(slot) + band.start, bytes };
  }

  #loss(slots: readonly number[]): Error {
    return this.set.columns.lossAmong(slots.map((slot) => this.stripe.columnOf(slot)));
  }
}
