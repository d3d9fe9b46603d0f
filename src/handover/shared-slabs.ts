/** The slabs that written bytes lie in, cut from the arena so that they outlive the process. */
import { MiB } from '../support/range.js';
import { MAX_IO, PAGE, type SharedPool, type SharedRoom, Slab } from '../support/slab.js';
import { type Arena, type Block, Use } from './arena.js';

const BLOCK_SIZE = 18 * MiB;
const SMALL_BLOCK_SIZE = MiB;
/** Of each small size. Large slabs are all kept: their users bound how many there are. */
const SMALL_IDLE_LIMIT = 8 * MiB;
/** A place is a block's index, counted from 1, times this, and an offset. */
const BLOCK_STRIDE = 2 ** 32;

class Room implements SharedRoom {
  isPopulated = false;

  constructor(
    private readonly shelf: Shelf,
    readonly bytes: Buffer,
    readonly place: number,
  ) {}

  giveBack(): void {
    this.shelf.put(this);
  }
}

/** The idle rooms of one size and use. */
class Shelf {
  readonly #warm: Room[] = [];
  /** Their pages may not be there. */
  readonly cold: Room[] = [];

  constructor(
    private readonly arena: Arena,
    private readonly use: Use,
    private readonly size: number,
  ) {}

  /**
   * An inbox has its pages before the kernel needs them: a page fault in a process that is being killed would fail the
   * request that is being read. For large data it is merely faster.
   */
  take(): Room {
    if (this.#warm.length === 0 && this.cold.length === 0) {
      const units = Math.floor((this.size > MAX_IO ? BLOCK_SIZE : SMALL_BLOCK_SIZE) / this.size);
      this.cold.push(...this.roomsOf(this.arena.grow(this.use, this.size, units)).reverse());
    }
    const room = (this.#warm.pop() ?? this.cold.pop()) as Room;
    if (!room.isPopulated && this.size > MAX_IO) this.arena.helper.populatePages(room.bytes);
    room.isPopulated = true;
    return room;
  }

  put(room: Room): void {
    if (this.size > MAX_IO || this.#warm.length * this.size < SMALL_IDLE_LIMIT) return void this.#warm.push(room);
    this.#discard(room);
  }

  shedIdle(): void {
    for (const room of this.#warm.splice(0)) this.#discard(room);
  }

  #discard(room: Room): void {
    this.arena.helper.discardPages(room.bytes);
    room.isPopulated = false;
    this.cold.push(room);
  }

  roomsOf({ index, bytes }: Block): Room[] {
    const { size } = this;
    return Array.from(
      { length: bytes.length / size },
      (_, at) => new Room(this, bytes.subarray(at * size, (at + 1) * size), (index + 1) * BLOCK_STRIDE + at * size),
    );
  }
}

export class SharedSlabs implements SharedPool {
  readonly #inboxes: Shelf;
  readonly #shelvesBySize = new Map<number, Shelf>();
  /** All that earlier daemons had, by their places, until `releaseInherited`. */
  readonly #inherited = new Map<number, Slab>();

  constructor(private readonly arena: Arena) {
    this.#inboxes = new Shelf(arena, Use.inbox, PAGE + MAX_IO);
    for (const block of arena.blocks.filter(({ use }) => use !== Use.records)) {
      const shelf = block.use === Use.inbox ? this.#inboxes : this.#shelfFor(block.unitSize);
      for (const room of shelf.roomsOf(block).reverse()) this.#inherited.set(room.place, Slab.in(room));
    }
  }

  takeInbox(): SharedRoom {
    return this.#inboxes.take();
  }

  take(capacity: number): SharedRoom {
    return this.#shelfFor(capacity).take();
  }

  shedIdle(): void {
    for (const shelf of [this.#inboxes, ...this.#shelvesBySize.values()]) shelf.shedIdle();
  }

  /** What the kernel last wrote to each is still there. */
  get inheritedInboxes(): Slab[] {
    const isInbox = (place: number): boolean => this.#blockAt(place).use === Use.inbox;
    return [...this.#inherited].filter(([place]) => isInbox(place)).map(([, slab]) => slab);
  }

  /** The bytes at a place that a record names. The caller gets a reference to their slab. */
  claim(place: number, length: number): { slab: Slab; data: Buffer } {
    const skip = (place % BLOCK_STRIDE) % this.#blockAt(place).unitSize;
    const slab = (this.#inherited.get(place - skip) as Slab).retain();
    return { slab, data: slab.bytes.subarray(skip, skip + length) };
  }

  /** Once every record has claimed its bytes, and before any slab is taken. */
  releaseInherited(): void {
    for (const slab of this.#inherited.values()) slab.release();
    this.#inherited.clear();
  }

  #blockAt(place: number): Block {
    return this.arena.blocks[Math.floor(place / BLOCK_STRIDE) - 1] as Block;
  }

  #shelfFor(size: number): Shelf {
    const shelf = this.#shelvesBySize.get(size) ?? new Shelf(this.arena, Use.data, size);
    this.#shelvesBySize.set(size, shelf);
    return shelf;
  }
}
