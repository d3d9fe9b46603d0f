/** The ways in which TLS fails, each with words that a person can act on. */
import { systemCodeOf } from '../../support/errors.js';

/**
 * - `absent`: the server has no TLS.
 * - `untrusted`, `outOfDate`, `misnamed`, `unfit`: what is wrong with the server's certificate.
 * - `certificateDemanded`, `certificateRefused`: the server wants a certificate of ours, or a better one.
 * - `protocol`: the two ends have no version, cipher or application protocol in common.
 * - `tampered`: a record failed its integrity check.
 */
export type TlsFault =
  | 'absent'
  | 'untrusted'
  | 'outOfDate'
  | 'misnamed'
  | 'unfit'
  | 'certificateDemanded'
  | 'certificateRefused'
  | 'protocol'
  | 'tampered';

/** It travels as the `cause` of an RpcError, so that a hard mount waits for the mend as it waits for a server. */
export class TlsError extends Error {
  constructor(
    readonly fault: TlsFault,
    message: string,
  ) {
    super(message);
  }
}

/** By the codes that Node gives to OpenSSL's errors. The first match counts. */
const MEANINGS: readonly (readonly [RegExp, TlsFault, string])[] = [
  [/^CERT_HAS_EXPIRED/, 'outOfDate', 'its certificate has expired'],
  [/^CERT_NOT_YET_VALID/, 'outOfDate', 'its certificate is not valid yet'],
  [/^INVALID_PURPOSE/, 'unfit', 'its certificate is not made out for a TLS server'],
  [
    /^(UNABLE_TO_|CERT_|INVALID_CA|PATH_LENGTH)|SELF_SIGNED/,
    'untrusted',
    'its certificate is not signed by a trusted authority',
  ],
  [/ALERT_CERTIFICATE_REQUIRED/, 'certificateDemanded', 'it demands a client certificate'],
  [/ALERT_CERTIFICATE_EXPIRED/, 'certificateRefused', 'it says that the client certificate has expired'],
  [/ALERT_UNKNOWN_CA/, 'certificateRefused', 'it does not trust the authority that signed the client certificate'],
  [/ALERT_(\w*CERTIFICATE|ACCESS_DENIED|DECRYPT_ERROR)/, 'certificateRefused', 'it refused the client certificate'],
  [/BAD_RECORD_MAC|DECRYPTION_FAILED/, 'tampered', 'a TLS record was changed on its way'],
  [/PROTOCOL_VERSION|UNSUPPORTED_PROTOCOL/, 'protocol', 'it does not speak TLS 1.3'],
];

/** Undefined for a failure that is not of TLS, such as a reset. */
export function asTlsError(error: unknown): TlsError | undefined {
  if (error instanceof TlsError) return error;
  const code = systemCodeOf(error) ?? '';
  const meaning = MEANINGS.find(([pattern]) => pattern.test(code));
  if (meaning !== undefined) return new TlsError(meaning[1], meaning[2]);
  const reason = /^ERR_SSL_(.*)/.exec(code)?.[1]?.toLowerCase().replaceAll('_', ' ');
  return reason === undefined ? undefined : new TlsError('protocol', `TLS failed (${reason})`);
}
