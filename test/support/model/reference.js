/** What a file should hold. */
export class ReferenceFile {
  bytes = Buffer.alloc(0);
  /** All on one mount, because another is promised nothing until they are closed. */
  descriptors = [];

  get size() {
    return this.bytes.length;
  }

  resize(size) {
    this.bytes = Buffer.concat([this.bytes], size);
  }

  write(offset, data) {
    if (offset + data.length > this.size) this.resize(offset + data.length);
    data.copy(this.bytes, offset);
  }

  /** Throws unless `actual` is what a read of `length` bytes at `offset` should give. */
  check(reader, actual, offset = 0, length = Infinity) {
    const expected = this.bytes.subarray(offset, offset + length);
    if (actual.equals(expected)) return;
    if (actual.length !== expected.length)
      throw new Error(`${reader} has ${actual.length} bytes from ${offset} on, and not ${expected.length}`);
    const differs = (byte, at) => byte !== expected[at];
    const [first, last] = [actual.findIndex(differs), actual.findLastIndex(differs)];
    const sample = (bytes) => bytes.toString('hex', first, first + 8);
    throw new Error(
      `${reader} has wrong bytes from ${offset + first} to ${offset + last + 1}: ${sample(actual)} for ${sample(expected)}`,
    );
  }

  /** After a write that was reported as failed, each byte may be the old or the new one. Takes `actual` if it is so. */
  settle(before, actual) {
    const isForeign = (byte, at) => byte !== (before[at] ?? 0) && byte !== this.bytes[at];
    if (actual.length < before.length || actual.length > this.size || actual.some(isForeign))
      throw new Error('a write that failed has damaged more than its own bytes');
    this.bytes = actual;
  }
}
