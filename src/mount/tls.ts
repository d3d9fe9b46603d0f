/** TLS for a mount: making it from the options, and putting its failures into words for a person. */
import { hasStatus } from '../nfs4/errors.js';
import { COMPOUND } from '../nfs4/wire/types.js';
import type { Endpoint } from '../rpc/address.js';
import { type DialOptions, serverOffersTls } from '../rpc/dial.js';
import { RpcError } from '../rpc/errors.js';
import type { TlsClient } from '../rpc/tls/client.js';
import { TlsError, type TlsFault } from '../rpc/tls/errors.js';
import { ExitCode, UserError } from '../support/errors.js';
import { late } from '../support/late.js';
import type { Logger } from '../support/log.js';
import type { Attempt } from './explain.js';
import type { MountOptions } from './options/settings.js';
import type { Source } from './source.js';

const loadClient = late('tls-client', () => import('../rpc/tls/client.js'));
const loadCredentials = late('tls-credentials', () => import('../rpc/tls/credentials.js'));

/** Undefined without `xprtsec=`. Reads the certificates, and fails with a UserError. */
export async function loadTls(source: Source, options: MountOptions, log: Logger): Promise<TlsClient | undefined> {
  const { transportSecurity: transport, tlsName = source.host, allowClearLayouts: trustsStorageNetwork } = options;
  if (transport === 'none') return undefined;
  const [{ TlsClient }, { TlsCredentials }] = await Promise.all([loadClient(), loadCredentials()]);
  const credentials = await TlsCredentials.load(options, log);
  return new TlsClient({ transport, credentials, program: COMPOUND, name: tlsName, trustsStorageNetwork });
}

const SHOW_A_CERTIFICATE = 'Mount with xprtsec=mtls,certfile=PATH,keyfile=PATH.';

const REMEDIES: Readonly<Record<TlsFault, string>> = {
  absent: 'Turn on TLS at the server (on Linux, run tlshd), or leave out xprtsec= on a network that you trust.',
  untrusted: 'Name the certificate of its authority with cafile=, and have the server send any intermediate ones.',
  outOfDate: "Check this host's clock. If it is right, renew the server's certificate.",
  misnamed: 'Mount it by a name that the certificate bears, or give that name with tlsname=.',
  unfit: "Have one issued with the server's name in subjectAltName, and with serverAuth if it lists key usages.",
  certificateDemanded: SHOW_A_CERTIFICATE,
  certificateRefused: 'Give certfile= a valid certificate from an authority that the server trusts, with its chain.',
  protocol: 'RPC over TLS needs TLS 1.3: check the settings of the server.',
  tampered: 'Try again. If it repeats, something between this host and the server changes the traffic.',
};

const refusal = (cause: string, remedy: string): UserError =>
  new UserError(cause, remedy, ExitCode.mountFailed, 'refused');

/** Undefined if TLS has no part in the failure. */
export async function explainTls(
  error: unknown,
  { source, options, server }: Attempt,
  endpoint: Endpoint,
  dial: DialOptions,
): Promise<UserError | undefined> {
  if (error instanceof RpcError && error.cause instanceof TlsError)
    return refusal(`cannot use TLS with ${server}: ${error.cause.message}.`, REMEDIES[error.cause.fault]);

  // Neither answer says what the server misses: it can be TLS, a client certificate or Kerberos.
  if (!(error instanceof RpcError && error.code === 'auth') && !hasStatus(error, 'WRONGSEC')) return undefined;
  const otherwise = 'If that is refused too, check sec= and the export.';
  if (options.transportSecurity === 'tls') {
    const cause = `${source.host} refused ${source.path} over TLS without a client certificate.`;
    return refusal(cause, `${SHOW_A_CERTIFICATE} ${otherwise}`);
  }
  if (options.transportSecurity === 'mtls' || !(await serverOffersTls(endpoint, dial, COMPOUND))) return undefined;
  const cause = `${source.host} refused ${source.path} in clear text, and offers TLS.`;
  return refusal(cause, `Mount with xprtsec=tls. ${otherwise}`);
}
