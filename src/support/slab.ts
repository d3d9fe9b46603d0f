import { nativeHelper } from '../native/helper.js';
import { KiB, MiB } from './range.js';

export const PAGE = 4 * KiB;

/** The largest READ or WRITE, towards the kernel and towards a server. */
export const MAX_IO = MiB;

/** The last class holds a whole FUSE request: a page for its headers, then the payload. */
const SIZE_CLASSES = [PAGE, 16 * KiB, 64 * KiB, 256 * KiB, MAX_IO + PAGE];

/** Idle memory kept for reuse, in each class. The rest is left to the garbage collector. */
const idleLimit = (size: number): number => (size > MAX_IO ? 112 * MiB : 4 * MiB);

const idleBySize = new Map<number, Buffer[]>(SIZE_CLASSES.map((size) => [size, []]));

/** Page-aligned, as O_DIRECT needs, whenever the native helper is there to tell an address. */
function allocate(size: number): Buffer {
  const helper = nativeHelper();
  if (helper === undefined) return Buffer.allocUnsafeSlow(size);
  const memory = Buffer.allocUnsafeSlow(size + PAGE);
  const skip = (PAGE - helper.pageOffset(memory)) % PAGE;
  return memory.subarray(skip, skip + size);
}

/** A pooled buffer with counted references. Its first contents are whatever the last user left. */
export class Slab {
  static #outstanding = 0;
  #references = 1;

  private constructor(readonly bytes: Buffer) {}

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
    return new Slab(idleBySize.get(capacity)?.pop() ?? allocate(capacity));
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

  retain(): this {
    this.#references++;
    return this;
  }

  release(): void {
    if (--this.#references > 0) return;
    if (this.#references < 0) throw new Error('a slab was released twice');
    Slab.#outstanding--;
    const size = this.bytes.length;
    const idle = idleBySize.get(size);
    if (idle !== undefined && (idle.length + 1) * size <= idleLimit(size)) idle.push(this.bytes);
  }
}
