/** What a caller can ask of one compound. */
import type { Attempt } from '../handover/attempt.js';
import type { Credential } from '../rpc/message.js';
import type { FlavorName } from '../rpc/protection.js';

export interface CallOptions {
  /** The identity's, if left out. */
  readonly credential?: Credential;
  /** This one and no other. If left out, that of the files in the compound, or whichever the server then asks for. */
  readonly flavor?: FlavorName;
  /**
   * `urgent` may take the slot that is kept free: for returning what the server has recalled. It also passes
   * changes that were given up on, which the server may be holding for that very return.
   * `recovery` is for the reclaimer alone. It passes while all other calls wait, and implies `sameEpoch`.
   */
  readonly lane?: 'urgent' | 'recovery';
  /** Fail with STALE_CLIENTID rather than go on under a new client id. */
  readonly sameEpoch?: boolean;
  /** Fail with BADSESSION if the session dies before the reply has come, rather than risk doing the work twice. */
  readonly atMostOnce?: boolean;
  /** The compound is the one change that this request asks for, which a successor must not make again. */
  readonly attempt?: Attempt | undefined;
  /** Receives the data of a READ, which must be the last operation. */
  readonly into?: Buffer;
  /** File data, to be spread over the connections. */
  readonly isBulk?: boolean;
  /** The compound does no harm if it runs twice, so its reply need not fit in the server's cache. */
  readonly isRepeatable?: boolean;
  /** A limit on the whole call, waits for DELAY and GRACE included. */
  readonly patienceMs?: number;
  /** Fail with DELAY or GRACE instead of waiting and trying again. */
  readonly noDelay?: boolean;
  /** Called right before each transmission. What it throws ends the call. */
  readonly gate?: () => void;
}
