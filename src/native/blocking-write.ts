/** The function of native-helpers/blocking-write.c. */
export interface BlockingWriteHelper {
  /** Writes from a thread of its own. A torn write adds a byte that cannot be read, and so fails with EFAULT. */
  writeBlocking(fd: number, message: Buffer, isTorn: boolean): Promise<unknown>;
}
