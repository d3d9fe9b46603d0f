import { nativeHelper } from './helper.js';

/** Takes what the system call gave, or minus its errno. */
export type Completion = (result: number) => void;

/** The view of native-helpers/disk.c. A function that takes a Completion runs at once, on a thread of its own. */
export interface DiskHelper {
  /** Milliseconds, on a clock that runs through a suspend. */
  diskClock(): number;
  /** Gives ECANCELED, having done nothing, if it has not reached the kernel by `startBy` on the `diskClock`. */
  diskTransfer(fd: number, writing: boolean, buffer: Buffer, offset: number, startBy: number, done: Completion): void;
  diskFlush(fd: number, done: Completion): void;
  /** IOC_PR_REGISTER. A positive result is the device's refusal. */
  diskRegister(fd: number, oldKey: bigint, newKey: bigint, ignoreOldKey: boolean, done: Completion): void;
  /** Reads only what the page cache holds, so it never blocks. Gives the length, or minus an errno. */
  diskReadCached(fd: number, into: Buffer, offset: number): number;
  diskSize(fd: number): number;
  diskSectorSize(fd: number): number;
}

export const diskHelper = (): DiskHelper | undefined => nativeHelper<DiskHelper>();
