import { nativeHelper } from './helper.js';

/** Takes what the system call gave, or minus its errno. */
export type Completion = (result: number) => void;

/** The buffers of one transfer, both of its length. The thread copies between them. */
export interface Loan {
  /** The caller's, until `diskRecall`. */
  readonly lent: Buffer;
  /** What the kernel gets. It is in use until the transfer has ended, however long that takes. */
  readonly own: Buffer;
  /** One byte, zero at first, which only the helper looks at. */
  readonly state: Buffer;
}

/** The view of native-helpers/disk.c. A function that takes a Completion runs at once, on a thread of its own. */
export interface DiskHelper {
  /** Milliseconds, on a clock that runs through a suspend. */
  diskClock(): number;
  /** Gives ECANCELED, having done nothing, if it has not reached the kernel by `startBy` on the `diskClock`. */
  diskTransfer(fd: number, writing: boolean, loan: Loan, offset: number, startBy: number, done: Completion): void;
  /** When this returns, no thread touches `lent` again. */
  diskRecall(loan: Loan): void;
  diskFlush(fd: number, done: Completion): void;
  /** IOC_PR_REGISTER. A positive result is the device's refusal. */
  diskRegister(fd: number, oldKey: bigint, newKey: bigint, ignoreOldKey: boolean, done: Completion): void;
  /** Reads only what the page cache holds, so it never blocks. Gives the length, or minus an errno. */
  diskReadCached(fd: number, into: Buffer, offset: number): number;
  diskSize(fd: number): number;
  diskSectorSize(fd: number): number;
}

export const diskHelper = (): DiskHelper | undefined => nativeHelper<DiskHelper>();
