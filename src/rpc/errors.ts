import { ErrnoError } from '../support/errors.js';

/**
 * - `unreachable`: no connection could be made; `cause` is the system's error.
 * - `disconnected`, `timeout`, `aborted`: the call may or may not have been carried out.
 * - `auth`: the server refused the credential, or the source port.
 * - `version`: the server does not have this program, version or procedure.
 * - `refused`: the server could not decode or run the call.
 * - `malformed`: the reply makes no sense.
 */
export type RpcFault =
  'unreachable' | 'disconnected' | 'timeout' | 'aborted' | 'auth' | 'version' | 'refused' | 'malformed';

export class RpcError extends ErrnoError {
  constructor(
    readonly code: RpcFault,
    message: string,
    options?: ErrorOptions,
  ) {
    super(code === 'auth' ? 'EACCES' : 'EIO', message, options);
  }
}

/** The server refused the credential. `status` is its `auth_stat` (RFC 5531, section 9). */
export class AuthError extends RpcError {
  constructor(readonly status: number) {
    super('auth', `the server refused the credential (auth_stat ${status})`);
  }
}
