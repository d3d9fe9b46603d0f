import { nativeHelper } from '../native/helper.js';
import { LargeRooms, type Room } from './large-rooms.js';
import { KiB, MiB } from './range.js';

export const PAGE = 4 * KiB;

/** The largest read or write, towards the kernel and towards a server. */
export const MAX_IO = MiB;

/** The exception: a sequential reader asks this much at once of data servers, and of an MDS that offers no layouts. */
export const MAX_STREAM_READ = 4 * MiB;

/** It holds a whole FUSE request: a page for its headers, then the payload. */
const REQUEST_SIZE = MAX_IO + PAGE;
const SMALL_SIZES = [PAGE, 16 * KiB, 64 * KiB, 256 * KiB];
const SIZE_CLASSES = [...SMALL_SIZES, REQUEST_SIZE, MAX_STREAM_READ];

/** Idle memory kept for reuse in each small class. Large slabs are all kept: their users bound how many there are. */
const SMALL_IDLE_LIMIT = 4 * MiB;

const idleBySmallSize = new Map<number, Buffer[]>(SMALL_SIZES.map((size) => [size, []]));

/** Page-aligned, as O_DIRECT needs, whenever the native helper is there to tell an address. */
function allocate(size: number): Buffer {
  const helper = nativeHelper();
  if (helper === undefined) return Buffer.allocUnsafeSlow(size);
  const memory = Buffer.allocUnsafeSlow(size + PAGE);
  const skip = (PAGE - helper.pageOffset(memory)) % PAGE;
  return memory.subarray(skip, skip + size);
}

/** One reader's worth. When reads need more, the memory that earlier writes have left idle goes back to the system. */
const BESIDE_IDLE_WRITE_MEMORY = 36 * MiB;

let shared: SharedPool | undefined;
let largeBytes = 0;

const largeRooms = new LargeRooms(REQUEST_SIZE, MAX_STREAM_READ, (size) => {
  largeBytes += size;
  if (largeBytes > BESIDE_IDLE_WRITE_MEMORY) shared?.shedIdle();
  const block = allocate(size);
  nativeHelper()?.preferHugePages(block);
  return block;
});

function takeRoom(size: number): Room {
  if (size === REQUEST_SIZE) return largeRooms.takePart();
  if (size === MAX_STREAM_READ) return largeRooms.takeWhole();
  const idle = idleBySmallSize.get(size);
  const bytes = idle?.pop() ?? allocate(size);
  const giveBack = (): void => {
    if (idle !== undefined && idle.length * size < SMALL_IDLE_LIMIT) idle.push(bytes);
  };
  return { bytes, giveBack };
}

/** The memory of a slab that outlives the process. */
export interface SharedRoom extends Room {
  /** By which another process finds it. */
  readonly place: number;
}

export interface SharedPool {
  take(capacity: number): SharedRoom;
  takeInbox(): SharedRoom;
  shedIdle(): void;
}

/** A pooled buffer with counted references. Its first contents are whatever the last user left. */
export class Slab {
  static #outstanding = 0;
  readonly bytes: Buffer;
  #references = 1;

  private constructor(private readonly room: Room | SharedRoom) {
    this.bytes = room.bytes;
    Slab.#outstanding++;
  }

  /** How many slabs are in use: zero on an idle mount, or something leaks. */
  static get outstanding(): number {
    return Slab.#outstanding;
  }

  /** The size of the slab that `take(size)` gives. */
  static capacityFor(size: number): number {
    return SIZE_CLASSES.find((capacity) => capacity >= size) ?? size;
  }

  /** A slab of at least `size` bytes. */
  static take(size: number): Slab {
    return new Slab(takeRoom(Slab.capacityFor(size)));
  }

  /** From now on, written bytes lie where the daemon that follows this one can find them. */
  static shareThrough(pool: SharedPool): void {
    shared = pool;
  }

  static in(room: SharedRoom): Slab {
    return new Slab(room);
  }

  /** As `take`, for bytes that an application has written. Others stay private, where the pages can be huge. */
  static forWriting(size: number): Slab {
    const room = shared?.take(Slab.capacityFor(size));
    return room === undefined ? Slab.take(size) : Slab.in(room);
  }

  /** Holds any request of the kernel's. A successor looks in each for one that was read and not yet recorded. */
  static forRequest(): Slab {
    const room = shared?.takeInbox();
    return room === undefined ? Slab.take(REQUEST_SIZE) : Slab.in(room);
  }

  /** Lends exactly `size` bytes until `use` ends. */
  static async lend<T>(size: number, use: (bytes: Buffer) => Promise<T>): Promise<T> {
    const slab = Slab.take(size);
    try {
      return await use(slab.bytes.subarray(0, size));
    } finally {
      slab.release();
    }
  }

  /** Where another process finds `part` of this slab: 0 if it cannot. */
  placeOf(part: Buffer): number {
    return 'place' in this.room ? this.room.place + part.byteOffset - this.bytes.byteOffset : 0;
  }

  retain(): this {
    this.#references++;
    return this;
  }

  release(): void {
    if (--this.#references > 0) return;
    if (this.#references < 0) throw new Error('a slab was released twice');
    Slab.#outstanding--;
    this.room.giveBack();
  }
}
