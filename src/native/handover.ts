/** The view of native-helpers/handover.c. */
export interface HandoverHelper {
  /** memfd_create(2). */
  createSharedMemory(): number;
  /** `offset` is a multiple of 2 MiB, and the file reaches to the next such after `length`. It is never unmapped. */
  mapSharedMemory(fd: number, offset: number, length: number): ArrayBuffer;
  /** For a part of such a mapping: has the pages mapped now, as huge ones if it can, and leaves their bytes alone. */
  populatePages(buffer: Buffer): void;
  /** Gives shared pages back to the system. They may then read as zeros. */
  discardPages(buffer: Buffer): void;
  /** Whether the descriptor stays open through execve(2). False if there is no such descriptor. */
  setInheritable(fd: number, isInheritable: boolean): boolean;
  /** Whether poll(2) reports an error or a hang-up. */
  isBroken(fd: number): boolean;
  /** When the socket is closed, as by the death of the process, what it has not yet delivered is discarded. */
  resetOnClose(fd: number): boolean;
  /** With two descriptors, or none. Never waits. Gives 0, or minus an errno. */
  sendPacket(socket: number, packet: Buffer, ...descriptors: readonly number[]): number;
  /** execv(3) of the program and its arguments, each with a NUL after it. Returns only to give minus an errno. */
  replaceProcess(words: Buffer): number;
}
