import { nativeHelper } from '../native/helper.js';
import { KiB, MiB, roundDown } from './range.js';

export const PAGE = 4 * KiB;

/** The largest read or write, towards the kernel and towards a server. */
export const MAX_IO = MiB;

/** The exception: a sequential reader asks this much at once of data servers, and of an MDS that offers no layouts. */
export const MAX_STREAM_READ = 4 * MiB;

/** The class above MAX_IO holds a whole FUSE request: a page for its headers, then the payload. */
const SIZE_CLASSES = [PAGE, 16 * KiB, 64 * KiB, 256 * KiB, MAX_IO + PAGE, MAX_STREAM_READ];

/** Idle memory kept for reuse in each small class. Large slabs are all kept: their users bound how many there are. */
const SMALL_IDLE_LIMIT = 4 * MiB;

/** Large slabs are cut from blocks of this size, so that the kernel can back them with huge pages. */
const BLOCK = 17 * MiB;

const idleBySize = new Map<number, Buffer[]>(SIZE_CLASSES.map((size) => [size, []]));

/** Page-aligned, as O_DIRECT needs, whenever the native helper is there to tell an address. */
function allocate(size: number): Buffer {
  const helper = nativeHelper();
  if (helper === undefined) return Buffer.allocUnsafeSlow(size);
  const memory = Buffer.allocUnsafeSlow(size + PAGE);
  const skip = (PAGE - helper.pageOffset(memory)) % PAGE;
  return memory.subarray(skip, skip + size);
}

function takeBuffer(size: number): Buffer {
  const idle = idleBySize.get(size);
  if (idle?.length === 0 && size > MAX_IO) {
    const block = allocate(roundDown(BLOCK, size));
    nativeHelper()?.preferHugePages(block);
    for (let end = block.length; end > 0; end -= size) idle.push(block.subarray(end - size, end));
  }
  return idle?.pop() ?? allocate(size);
}

/** The memory of a slab that outlives the process. */
export interface SharedRoom {
  readonly bytes: Buffer;
  /** By which another process finds it. */
  readonly place: number;
  giveBack(): void;
}

export interface SharedPool {
  take(capacity: number): SharedRoom;
  takeInbox(): SharedRoom;
}

/** A pooled buffer with counted references. Its first contents are whatever the last user left. */
export class Slab {
  static #outstanding = 0;
  static #shared: SharedPool | undefined;
  #references = 1;

  private constructor(
    readonly bytes: Buffer,
    private readonly room?: SharedRoom,
  ) {}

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
    const capacity = Slab.capacityFor(size);
    Slab.#outstanding++;
    return new Slab(takeBuffer(capacity));
  }

  /** From now on, written bytes lie where the daemon that follows this one can find them. */
  static shareThrough(pool: SharedPool): void {
    Slab.#shared = pool;
  }

  static in(room: SharedRoom): Slab {
    Slab.#outstanding++;
    return new Slab(room.bytes, room);
  }

  /** As `take`, for bytes that an application has written. Others stay private, where the pages can be huge. */
  static forWriting(size: number): Slab {
    const room = Slab.#shared?.take(Slab.capacityFor(size));
    return room === undefined ? Slab.take(size) : Slab.in(room);
  }

  /** Holds any request of the kernel's. A successor looks in each for one that was read and not yet recorded. */
  static forRequest(): Slab {
    const room = Slab.#shared?.takeInbox();
    return room === undefined ? Slab.take(PAGE + MAX_IO) : Slab.in(room);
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
    return this.room === undefined ? 0 : this.room.place + part.byteOffset - this.bytes.byteOffset;
  }

  retain(): this {
    this.#references++;
    return this;
  }

  release(): void {
    if (--this.#references > 0) return;
    if (this.#references < 0) throw new Error('a slab was released twice');
    Slab.#outstanding--;
    if (this.room !== undefined) return void this.room.giveBack();
    const size = this.bytes.length;
    const idle = idleBySize.get(size);
    if (idle !== undefined && (size > MAX_IO || idle.length * size < SMALL_IDLE_LIMIT)) idle.push(this.bytes);
  }
}
