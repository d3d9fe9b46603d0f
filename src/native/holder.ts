/** The functions of native-helpers/holder.c. */
export interface HolderHelper {
  /** A Unix datagram socket that is bound to `path` if it is to receive, and otherwise connected to it. */
  openDatagramSocket(path: string, isReceiver: boolean): number;
  /** Never waits. Gives the length or minus an errno, and then the descriptors that came with it: at most two. */
  receivePacket(socket: number, into: Buffer): [number, ...number[]];
  /** A POSIX lock, which ends with this process, whoever else has the descriptor. False if another process has it. */
  lockForProcess(fd: number): boolean;
  /** _exit(2). Node's own exit waits for threads, which may be waiting for a server. */
  exitAtOnce(code: number): never;
}
