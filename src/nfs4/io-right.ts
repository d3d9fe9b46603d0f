/** What the data path needs to know of an open. */
import type { Credential } from '../rpc/message.js';
import type { Stateid } from './wire/types.js';

/** The right to do I/O on a file: one principal's open, with the lock or delegation that goes with it. */
export interface IoRight {
  /** The handle of its descriptor, once that has been recorded for a successor. */
  readonly keptAs?: number | undefined;
  readonly credential: Credential;
  readonly canWrite: boolean;
  /** False while its state is being recovered, and for good once the open or its lock is lost. Cheap. */
  readonly isValid: boolean;
  /** What READ and WRITE should show now (RFC 5661, section 8.2.5), with a seqid of 0. */
  readonly stateid: Stateid;

  /**
   * Waits until the right is valid, and runs `use`. If that fails because the server has lost the stateid, recovers
   * the state and runs it again. Fails with an ErrnoError when the right is lost for good.
   */
  withStateid<T>(use: (stateid: Stateid) => Promise<T>): Promise<T>;
}
