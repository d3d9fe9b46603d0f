const SLICES = 8;

/** A reflected 32-bit CRC that takes eight bytes a step. `previous` continues an earlier result. */
function crcOf(polynomial: number): (bytes: Buffer, previous?: number) => number {
  const table = new Int32Array(SLICES * 256);
  for (let index = 0; index < table.length; index++) {
    let value = index < 256 ? index : (table[index - 256] as number);
    for (let bit = 0; bit < 8; bit++) value = (value >>> 1) ^ (value & 1 ? polynomial : 0);
    table[index] = value;
  }
  const entry = (slice: number, byte: number): number => table[slice * 256 + (byte & 255)] as number;
  const word = (slice: number, value: number): number =>
    entry(slice + 3, value) ^
    entry(slice + 2, value >>> 8) ^
    entry(slice + 1, value >>> 16) ^
    entry(slice, value >>> 24);

  return (bytes, previous = 0) => {
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    let crc = ~previous;
    let at = 0;
    for (; at + SLICES <= bytes.length; at += SLICES) {
      crc = word(4, crc ^ view.getInt32(at, true)) ^ word(0, view.getInt32(at + 4, true));
    }
    for (; at < bytes.length; at++) crc = (crc >>> 8) ^ entry(0, crc ^ view.getUint8(at));
    return ~crc >>> 0;
  };
}

/** Castagnoli's, for iSCSI's digests (RFC 7143, section 13.1). */
export const crc32c = crcOf(0x82f63b78);

/** The one of Ethernet and of partition tables. */
export const crc32 = crcOf(0xedb88320);
