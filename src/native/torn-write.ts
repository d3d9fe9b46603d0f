/** The function of native-helpers/torn-write.c. */
export interface TornWriteHelper {
  /** Writes `head` and one more byte that cannot be read, from the thread pool. The EFAULT that follows is no failure. */
  writeTorn(fd: number, head: Buffer): Promise<unknown>;
}
