/** The rules that tie the options of TLS together. */
import { isIP } from 'node:net';
import { ExitCode, UserError } from '../../support/errors.js';
import type { MountOptions } from './settings.js';
import { badValue, type Reader } from './values.js';

export const tlsName: Reader<string> = (value) => {
  const bare = value.replace(/^\[(.*)\]$/, '$1');
  if (isIP(bare) !== 0 || /^[\p{L}\p{N}_][\p{L}\p{N}_.-]{0,252}$/u.test(bare)) return bare;
  throw badValue("Give the host name or the address that the server's certificate bears.");
};

const usage = (cause: string, remedy: string): UserError => new UserError(cause, remedy, ExitCode.usage);

/** Whoever names a certificate expects it to be used, so one that would not be is an error. */
export function checkTlsOptions({ transportSecurity, caFile, certFile, keyFile, tlsName }: MountOptions): void {
  if (transportSecurity === 'mtls' && certFile === undefined)
    throw usage('xprtsec=mtls needs a client certificate.', 'Give certfile=PATH and keyfile=PATH, or use xprtsec=tls.');
  if (transportSecurity !== 'mtls' && (certFile ?? keyFile) !== undefined)
    throw usage('certfile= and keyfile= are used only with xprtsec=mtls.', 'Give xprtsec=mtls, or remove them.');
  if (transportSecurity === 'none' && (caFile ?? tlsName) !== undefined)
    throw usage('cafile= and tlsname= are used only with TLS.', 'Add xprtsec=tls, or remove them.');
}
