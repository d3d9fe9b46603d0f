/** A copy to keep for long. `Buffer.from` cuts small buffers out of a pool, and each would keep all 8 KiB of it alive. */
export const unpooled = (bytes: Buffer): Buffer => Buffer.alloc(bytes.length, bytes);
