import { Nfs3Error } from '../../nfs3/client.js';
import { Nfs4Error } from '../../nfs4/errors.js';
import { Status, type StatusName, statusName } from '../../nfs4/wire/status.js';
import { DirectIoError, type DirectIoFault } from '../../pnfs/driver.js';
import { RpcError } from '../../rpc/errors.js';
import { messageOf } from '../../support/errors.js';
import * as xdr from '../../xdr/index.js';

export type IoOperation = 'read' | 'write' | 'commit';

/** The layout no longer admits us (RFC 5661, section 13.11; RFC 8435, section 2.2). */
const FENCED: readonly StatusName[] = [
  'ACCESS',
  'PERM',
  'STALE',
  'BADHANDLE',
  'FHEXPIRED',
  'PNFS_NO_LAYOUT',
  'BAD_STATEID',
  'STALE_STATEID',
  'OLD_STATEID',
  'EXPIRED',
  'ADMIN_REVOKED',
  'DELEG_REVOKED',
];

/** What stands for "no answer" in a report (RFC 7862, section 15.6.3). */
export const NO_ANSWER: StatusName = 'NXIO';

/** A failure of one data server, in the terms in which the MDS is told of it. */
export class DataServerError extends DirectIoError {
  constructor(
    readonly status: StatusName,
    message: string,
    options: ErrorOptions & { fault?: DirectIoFault; forgetDevice?: Buffer } = {},
  ) {
    super(options.fault ?? (FENCED.includes(status) ? 'stale' : 'failed'), message, options);
  }
}

/** A device cannot be used for a reason of this host's or the MDS's. It is not to be reported: it may be sound. */
export class UnusableDevice extends DataServerError {}

/** The request may have been carried out, or may still be. */
export const isSilence = (error: unknown): error is RpcError =>
  error instanceof RpcError && ['unreachable', 'disconnected', 'timeout', 'aborted'].includes(error.code);

/** The NFSv4 status for a server's refusal, whatever it speaks (RFC 8435, section 9.1.1). */
export function statusOf(error: unknown): StatusName {
  if (error instanceof Nfs4Error) return error.code;
  if (error instanceof Nfs3Error)
    return error.status === Status[statusName(error.status)] ? statusName(error.status) : 'IO';
  if (error instanceof RpcError && error.code === 'auth') return 'ACCESS';
  if (error instanceof RpcError && error.code === 'version') return 'MINOR_VERS_MISMATCH';
  return isSilence(error) ? NO_ANSWER : 'IO';
}

export const invalid = (what: string): DirectIoError => new DirectIoError('invalid', what);

/** Decodes a layout or a device address. */
export function decodeBody<T>(codec: xdr.Codec<T>, body: Buffer, what: string): T {
  try {
    return xdr.decode(codec, body);
  } catch (error) {
    throw invalid(`the ${what} is malformed: ${messageOf(error)}`);
  }
}
