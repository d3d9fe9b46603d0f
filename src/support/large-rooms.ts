/**
 * The memory of the two large sizes of slab. None of it is ever freed, and readers change between the sizes, so a pool for
 * each would grow to twice what is ever in use. Here a unit serves as one slab of the larger size, or several of the smaller.
 */

export interface Room {
  readonly bytes: Buffer;
  giveBack(): void;
}

/** Units are cut from blocks, so that the kernel can back them with huge pages. */
const UNITS_IN_A_BLOCK = 4;

interface Unit {
  readonly whole: Buffer;
  readonly idleParts: Buffer[];
}

/** The last piece comes first, so that `pop` gives them in order. */
const cut = (bytes: Buffer, size: number): Buffer[] =>
  Array.from({ length: bytes.length / size }, (_, index) => bytes.subarray(index * size, (index + 1) * size)).reverse();

export class LargeRooms {
  readonly #partsInAUnit: number;
  readonly #idle: Unit[] = [];
  /** Some of their parts are in use, and some are not. */
  readonly #broken = new Set<Unit>();

  constructor(
    private readonly partSize: number,
    private readonly wholeSize: number,
    private readonly allocate: (size: number) => Buffer,
  ) {
    this.#partsInAUnit = Math.ceil(wholeSize / partSize);
  }

  takeWhole(): Room {
    const unit = this.#takeUnit();
    return { bytes: unit.whole, giveBack: () => this.#idle.push(unit) };
  }

  takePart(): Room {
    const unit = this.#fullestBroken() ?? this.#takeUnit();
    const bytes = unit.idleParts.pop() as Buffer;
    if (unit.idleParts.length === 0) this.#broken.delete(unit);
    else this.#broken.add(unit);
    return { bytes, giveBack: () => this.#putPart(unit, bytes) };
  }

  /** The others then get the chance to become whole again. */
  #fullestBroken(): Unit | undefined {
    let fullest: Unit | undefined;
    for (const unit of this.#broken)
      if (unit.idleParts.length < (fullest?.idleParts.length ?? Infinity)) fullest = unit;
    return fullest;
  }

  #putPart(unit: Unit, part: Buffer): void {
    if (unit.idleParts.push(part) < this.#partsInAUnit) return void this.#broken.add(unit);
    this.#broken.delete(unit);
    this.#idle.push(unit);
  }

  #takeUnit(): Unit {
    if (this.#idle.length === 0) {
      const unitSize = this.#partsInAUnit * this.partSize;
      for (const bytes of cut(this.allocate(UNITS_IN_A_BLOCK * unitSize), unitSize))
        this.#idle.push({ whole: bytes.subarray(0, this.wholeSize), idleParts: cut(bytes, this.partSize) });
    }
    return this.#idle.pop() as Unit;
  }
}
