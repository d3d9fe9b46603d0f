/** The fields of kernel messages, read and written in order. */
import { ErrnoError } from '../../support/errors.js';

const HIGH_WORD = 2 ** 32;

export const malformed = (what: string): ErrnoError => new ErrnoError('EINVAL', `a FUSE request ${what}`);

export class FieldReader {
  #at = 0;

  constructor(private readonly message: Buffer) {}

  /** A reader of the fields that are left, which does not move this one. */
  copy(): FieldReader {
    return new FieldReader(this.message.subarray(this.#at));
  }

  u32(): number {
    return this.message.readUInt32LE(this.#advance(4));
  }

  /** Exact up to 2^53. */
  u64(): number {
    return this.u32() + this.u32() * HIGH_WORD;
  }

  bigU64(): bigint {
    return this.message.readBigUInt64LE(this.#advance(8));
  }

  bigI64(): bigint {
    return this.message.readBigInt64LE(this.#advance(8));
  }

  skip(length: number): this {
    this.#advance(length);
    return this;
  }

  bytes(length: number): Buffer {
    return this.message.subarray(this.#advance(length), this.#at);
  }

  /** The bytes before the next NUL. */
  name(): Buffer {
    const end = this.message.indexOf(0, this.#at);
    if (end < 0) throw malformed('has a name with no end');
    const name = this.bytes(end - this.#at);
    this.skip(1);
    return name;
  }

  #advance(length: number): number {
    const start = this.#at;
    if (start + length > this.message.length) throw malformed('is too short');
    this.#at += length;
    return start;
  }
}

/** Whatever is skipped or left unwritten is zero. */
export class FieldWriter {
  readonly message: Buffer;
  #at = 0;

  constructor(size: number) {
    // From Node's pool, which Buffer.alloc does not use.
    this.message = Buffer.allocUnsafe(size).fill(0);
  }

  get written(): Buffer {
    return this.message.subarray(0, this.#at);
  }

  get room(): number {
    return this.message.length - this.#at;
  }

  u16(value: number): this {
    this.#at = this.message.writeUInt16LE(value, this.#at);
    return this;
  }

  /** A negative value is written in two's complement. */
  u32(value: number): this {
    this.#at = this.message.writeUInt32LE(value >>> 0, this.#at);
    return this;
  }

  u64(value: number): this {
    return this.u32(value).u32(Math.floor(value / HIGH_WORD));
  }

  bigU64(value: bigint): this {
    this.#at = this.message.writeBigUInt64LE(BigInt.asUintN(64, value), this.#at);
    return this;
  }

  bytes(value: Buffer): this {
    return this.skip(value.copy(this.message, this.#at));
  }

  skip(length: number): this {
    this.#at += length;
    return this;
  }
}
