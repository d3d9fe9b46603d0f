export interface Watch {
  readonly brand: unique symbol;
}

/** The functions of native-helpers/descriptors.c. */
export interface DescriptorHelper {
  /**
   * Makes `fd` non-blocking, and calls back on each turn of the event loop on which it is readable or broken.
   * While calls follow each other closely, it polls for `lingerMicroseconds` after each instead of going to sleep.
   */
  watchReadable(fd: number, onReadable: () => void, lingerMicroseconds: number): Watch;
  /** Exactly once for a watch, and before its descriptor is closed. */
  stopWatching(watch: Watch): void;
  /** read(2), giving minus the errno on failure: an exception for each EAGAIN would cost more than a request. */
  readNow(fd: number, into: Buffer): number;
  socketPair(): [number, number];
  /** Takes a descriptor that has already been sent to `socket`. */
  receiveDescriptor(socket: number): number;
}
