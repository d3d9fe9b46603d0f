/** The view of native-helpers/deadline.c: resets a TCP connection at a set time, even across a stop of the process. */
import type { DiskHelper } from './disk.js';
import { nativeHelper } from './helper.js';

export interface DeadlineHelper extends Pick<DiskHelper, 'diskClock'> {
  /** The handle keeps the connection open until it is closed, which must be done once. */
  socketDeadlineOpen(fd: number): object;
  /** `at` is on the `diskClock`. Zero stands for no deadline. */
  socketDeadlineSet(handle: object, at: number): void;
  /** Gives whether the deadline has reset the connection. */
  socketDeadlineClose(handle: object): boolean;
}

export const deadlineHelper = (): DeadlineHelper | undefined => nativeHelper<DeadlineHelper>();
