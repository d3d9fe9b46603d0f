/** Why a user has no Kerberos context, in terms that name a remedy. */
import { ErrnoError } from '../../support/errors.js';

export type KerberosFault =
  | 'noTicket'
  | 'expired'
  | 'clockSkew'
  | 'unknownService'
  | 'unknownClient'
  | 'badKeytab'
  | 'silentKdc'
  | 'unknownRealm'
  | 'noLibrary'
  | 'rejected'
  | 'failed';

/** A call was not sent, because its user could not be authenticated. A later one may be. */
export class KerberosError extends ErrnoError {
  constructor(
    readonly code: KerberosFault,
    message: string,
  ) {
    super(code === 'expired' ? 'EKEYEXPIRED' : 'EACCES', message);
  }

  /** The cause and the remedy, on one line. `host` is the server's. */
  describe(host: string): string {
    const { cause, remedy } = wordsFor(this.code, host);
    return `${cause} (${this.message}). ${remedy}`;
  }
}

/** MIT numbers its errors from here, and the first 128 are those of RFC 4120, section 7.5.9. */
const FIRST_MINOR = -1765328384;

const FAULT_BY_MINOR = new Map<number, KerberosFault>([
  [6, 'unknownClient'],
  [7, 'unknownService'],
  [32, 'expired'],
  [33, 'clockSkew'],
  [37, 'clockSkew'],
  [141, 'noTicket'],
  [148, 'clockSkew'],
  [154, 'unknownRealm'],
  [156, 'silentKdc'],
  [195, 'noTicket'],
  [220, 'silentKdc'],
  [224, 'unknownRealm'],
]);

/** RFC 2203, appendix A. */
const FAULT_BY_MAJOR = new Map<number, KerberosFault>([
  [0x7_0000, 'noTicket'],
  [0xb_0000, 'expired'],
]);

/** What a status of GSS-API means, if it is a known one. */
export const faultOf = (major: number, minor: number): KerberosFault | undefined =>
  FAULT_BY_MINOR.get((minor | 0) - FIRST_MINOR) ?? FAULT_BY_MAJOR.get(major);

/** The cause and the remedy of each fault, for a person. */
export function wordsFor(fault: KerberosFault, host: string): { cause: string; remedy: string } {
  const words: Record<KerberosFault, [string, string]> = {
    noTicket: ['there is no Kerberos ticket', 'Run kinit.'],
    expired: ['the Kerberos ticket has expired', 'Run kinit.'],
    clockSkew: ['the clock skew is too great', 'Set the clocks of this host, the KDC and the server alike, as by NTP.'],
    unknownService: [
      `the KDC does not know the principal nfs/${host}`,
      'Mount the server by the name in its keytab (addr= can still give its address), or add that principal and its key.',
    ],
    unknownClient: [
      "the KDC does not know this client's principal",
      'Compare "klist -k" with the KDC, and get a new keytab or ticket.',
    ],
    badKeytab: [
      'the keytab is of no use',
      'Check it with "klist -k" and "kinit -k". It must be binary, readable by this user, and hold the current keys.',
    ],
    silentKdc: ['no KDC answers', 'Check that the KDC runs, and its address in /etc/krb5.conf or in DNS.'],
    unknownRealm: ['no KDC is known for the realm', 'Name the realm and its KDC in /etc/krb5.conf.'],
    noLibrary: [
      "MIT's Kerberos library is missing",
      'Install it (Debian: libgssapi-krb5-2; Fedora: krb5-libs). It needs the native helper too.',
    ],
    rejected: [
      'the server does not accept the ticket',
      "Check that the server has Kerberos on (gssproxy or rpc.svcgssd on Linux), a current keytab, and this host's time.",
    ],
    failed: ['Kerberos failed', `Try "kinit" and "kvno nfs/${host}", and check /etc/krb5.conf.`],
  };
  const [cause, remedy] = words[fault];
  return { cause, remedy };
}
