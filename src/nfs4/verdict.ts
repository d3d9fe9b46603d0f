/**
 * Decides whether a failure is the server's last word on bytes that we have accepted from a writer.
 *
 * Only a WRITE's own refusal, or the loss of the right to write, can be. That a session, an open or a stateid could not
 * be had says nothing about the bytes, so a hard mount keeps them and asks again for as long as it takes.
 */
import { RpcError, type RpcFault } from '../rpc/errors.js';
import { KerberosError } from '../rpc/gss/errors.js';
import { ErrnoError } from '../support/errors.js';
import { Nfs4Error } from './errors.js';
import type { StatusName } from './wire/status.js';

/**
 * - `forGood`: asking again is of no use.
 * - `forNow`: it will pass, however long that takes.
 * - `unclear`: it may be a slip. It counts as `forGood` once the server has kept it up for a while.
 */
export type Verdict = 'forGood' | 'forNow' | 'unclear';

/** A failure of our own making that will pass. Unsaved writes wait it out. */
export class NotNow extends ErrnoError {}

const VERDICT_BY_FAULT: Readonly<Record<RpcFault, Verdict>> = {
  unreachable: 'forNow',
  disconnected: 'forNow',
  timeout: 'forNow',
  /** The mount is ending. */
  aborted: 'forGood',
  auth: 'unclear',
  version: 'unclear',
  refused: 'unclear',
  malformed: 'unclear',
};

/** About the file, the writer or the room left (RFC 5661, sections 15.1.2, 15.1.4 and 15.1.6). */
const REFUSALS: readonly StatusName[] = [
  'NOSPC',
  'DQUOT',
  'FBIG',
  'ROFS',
  'ACCESS',
  'PERM',
  'STALE',
  'BADHANDLE',
  'FHEXPIRED',
];

/** About the moment, the session or the stateid (sections 15.1.1.3, 15.1.5, 15.1.9 and 15.1.11). */
const HINDRANCES: readonly StatusName[] = [
  'DELAY',
  'GRACE',
  'LOCKED',
  'LEASE_MOVED',
  'BADSESSION',
  'DEADSESSION',
  'RETRY_UNCACHED_REP',
  'STALE_CLIENTID',
  'STALE_STATEID',
  'OLD_STATEID',
  'BAD_STATEID',
  'EXPIRED',
  'ADMIN_REVOKED',
  'DELEG_REVOKED',
];

/** What a server says when it has itself gone wrong, or has not understood a request that was sound. */
const SLIPS: readonly StatusName[] = [
  'SERVERFAULT',
  'IO',
  'RESOURCE',
  'BADXDR',
  'NOFILEHANDLE',
  'OP_NOT_IN_SESSION',
  'SEQUENCE_POS',
  'UNSAFE_COMPOUND',
  'REQ_TOO_BIG',
  'REP_TOO_BIG',
  'REP_TOO_BIG_TO_CACHE',
  'RETRY_UNCACHED_REP',
  'TOO_MANY_OPS',
];

const CARRY_THE_BYTES = ['putFh', 'write'];

export function verdictOn(error: unknown): Verdict {
  // A new ticket cures it, however long that takes.
  if (error instanceof NotNow || error instanceof KerberosError) return 'forNow';
  if (error instanceof RpcError) return VERDICT_BY_FAULT[error.code];
  if (error instanceof Nfs4Error) {
    if (!CARRY_THE_BYTES.includes(error.operation) || HINDRANCES.includes(error.code)) return 'forNow';
    return REFUSALS.includes(error.code) ? 'forGood' : 'unclear';
  }
  // What is left of these is ours: the lock is lost, or the file cannot be opened again.
  return error instanceof ErrnoError ? 'forGood' : 'unclear';
}

/** The status is no answer to what was asked, so the same request may well succeed. */
export const isSlip = (status: StatusName): boolean => SLIPS.includes(status);

/** How often a request is repeated after a slip, where to do without it would send bytes to an MDS that may not keep them. */
export const REPEATS_AFTER_SLIP = 2;
