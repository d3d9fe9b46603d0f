import { KiB } from '../../../support/range.js';
import { crc32c } from './crc.js';
import {
  DEFAULT_SEGMENT_LENGTH,
  DIGEST_LENGTH,
  type Digests,
  dataLengthOf,
  HEADER_LENGTH,
  headerLengthOf,
  NO_DATA,
  NO_DIGESTS,
  type Pdu,
  paddingFor,
} from './pdu.js';

const SCRATCH_LENGTH = 64 * KiB;

/** After a long data segment another is likely, and a short read leaves less of it to copy. Any header fits in this. */
const SHORT_READ = 2 * KiB;

export interface PduSink {
  /** Where the data of the PDU with this header belongs: exactly `length` bytes, or undefined for a new buffer. */
  place(header: Buffer, length: number): Buffer | undefined;
  receive(pdu: Pdu): void;
}

/** Cuts a stream into PDUs, and throws if it is malformed. It tells the socket where to read, so data lands in place. */
export class PduReader {
  digests: Digests = NO_DIGESTS;
  maxDataLength = DEFAULT_SEGMENT_LENGTH;
  readonly #scratch = Buffer.allocUnsafeSlow(SCRATCH_LENGTH);
  /** Unparsed bytes at the start of the scratch buffer. */
  #held = 0;
  /** The PDU whose header has come, and how much of its data has. */
  #pdu: Pdu | undefined;
  #filled = 0;
  #streaming = false;

  constructor(private readonly sink: PduSink) {}

  nextBuffer(): Buffer {
    const data = this.#pdu?.data;
    if (data !== undefined && this.#filled < data.length) return data.subarray(this.#filled);
    return this.#scratch.subarray(this.#held, this.#streaming ? this.#held + SHORT_READ : undefined);
  }

  /** `length` bytes have arrived in the buffer that `nextBuffer` gave. */
  received(length: number): void {
    if (this.#pdu !== undefined && this.#filled < this.#pdu.data.length) this.#filled += length;
    else this.#held += length;
    const used = this.#parse(this.#scratch.subarray(0, this.#held));
    this.#scratch.copyWithin(0, used, this.#held);
    this.#held -= used;
  }

  /** For a socket that brings its own buffers. */
  feed(chunk: Buffer): void {
    let rest = chunk;
    while (rest.length > 0) {
      const length = rest.copy(this.nextBuffer());
      rest = rest.subarray(length);
      this.received(length);
    }
  }

  /** Gives the number of bytes used. */
  #parse(bytes: Buffer): number {
    let at = 0;
    for (;;) {
      if (this.#pdu === undefined) at += this.#begin(bytes.subarray(at));
      const pdu = this.#pdu;
      if (pdu === undefined) return at;
      const { data } = pdu;
      const copied = this.#filled < data.length ? bytes.copy(data, this.#filled, at) : 0;
      this.#filled += copied;
      at += copied;

      const hasDigest = this.digests.data && data.length > 0;
      const padded = at + paddingFor(data.length);
      const end = padded + (hasDigest ? DIGEST_LENGTH : 0);
      if (this.#filled < data.length || end > bytes.length) return at;
      if (hasDigest && crc32c(bytes.subarray(at, padded), crc32c(data)) !== bytes.readUInt32LE(padded)) {
        throw new Error('a data digest is wrong');
      }
      at = end;
      this.#pdu = undefined;
      this.sink.receive(pdu);
    }
  }

  /** Takes a header if all of it is there. */
  #begin(bytes: Buffer): number {
    if (bytes.length < HEADER_LENGTH) return 0;
    const headerLength = headerLengthOf(bytes);
    const used = headerLength + (this.digests.header ? DIGEST_LENGTH : 0);
    if (bytes.length < used) return 0;
    const header = Buffer.from(bytes.subarray(0, headerLength));
    if (this.digests.header && crc32c(header) !== bytes.readUInt32LE(headerLength)) {
      throw new Error('a header digest is wrong');
    }
    const length = dataLengthOf(header);
    if (length > this.maxDataLength) throw new Error(`a data segment is over the limit of ${this.maxDataLength} bytes`);
    this.#pdu = {
      header,
      data: length === 0 ? NO_DATA : (this.sink.place(header, length) ?? Buffer.allocUnsafe(length)),
    };
    this.#filled = 0;
    if (length > 0) this.#streaming = length >= SCRATCH_LENGTH;
    return used;
  }
}
