/**
 * Turns a TCP connection into one of RPC over TLS (RFC 9289): the probe, the handshake, and the check of who answered.
 * Only a mount that uses TLS loads this module.
 */
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { isIP, type Socket } from 'node:net';
import { connect } from 'node:tls';
import { domainToASCII } from 'node:url';
import { ignore } from '../../support/async.js';
import { type Endpoint, formatEndpoint } from '../address.js';
import type { TlsCredentials } from './credentials.js';
import { asTlsError, TlsError } from './errors.js';
import { readIntoOneBuffer } from './one-buffer.js';
import { type Program, probe } from './probe.js';

const ALPN = 'sunrpc';
const MAX_NAMES_SHOWN = 200;

/** How many data servers are remembered as having TLS. Past that, none may go without. */
const MAX_REMEMBERED = 8192;

export interface TlsSettings {
  readonly transport: 'tls' | 'mtls';
  readonly credentials: TlsCredentials;
  /** What the probe names, unless the caller says otherwise. */
  readonly program: Program;
  /** The name or address that the certificate must bear: as the user gave it, and not as it was resolved. */
  readonly name: string;
  /** `allow_clear_layouts`. */
  readonly trustsStorageNetwork: boolean;
}

/**
 * - `mounted`: the server that the user or a referral named.
 * - `named`: one that helps it, and that it has named to us, over TLS. Its certificate may bear that name or address instead.
 * - `dataServer`: the same, but on a trusted storage network it need not have TLS.
 */
export type Peer = 'mounted' | 'named' | 'dataServer';

export class TlsClient {
  constructor(
    private readonly settings: TlsSettings,
    private readonly peer: Peer = 'mounted',
    private readonly seenWithTls = new Set<string>(),
  ) {}

  get transport(): TlsSettings['transport'] {
    return this.settings.transport;
  }

  towards(peer: Exclude<Peer, 'mounted'>): TlsClient {
    return new TlsClient(this.settings, peer, this.seenWithTls);
  }

  /**
   * Gives the socket to use in place of `socket`, paused. Its chunks must be copied at once, as their memory is used again.
   * If it fails, the caller destroys `socket`.
   */
  async secure(socket: Socket, endpoint: Endpoint, program: Program = this.settings.program): Promise<Socket> {
    const key = formatEndpoint(endpoint);
    if (!(await probe(socket, program))) {
      if (this.#mayGoWithout(key)) return socket;
      throw new TlsError('absent', 'it does not offer TLS');
    }
    if (this.seenWithTls.size < MAX_REMEMBERED) this.seenWithTls.add(key);
    const { name } = this.settings;
    return this.#handshake(socket, this.peer === 'mounted' ? [name] : [...new Set([name, endpoint.host])]);
  }

  /** A server that had TLS and now denies it is being impersonated, for all we know (section 7.1.1). */
  #mayGoWithout(key: string): boolean {
    const hadTls = this.seenWithTls.has(key) || this.seenWithTls.size >= MAX_REMEMBERED;
    return this.peer === 'dataServer' && this.settings.trustsStorageNetwork && !hadTls;
  }

  async #handshake(socket: Socket, names: readonly string[]): Promise<Socket> {
    const secureContext = await this.settings.credentials.current();
    if (socket.destroyed || socket.readableLength > 0) throw new Error('it did not wait for the TLS handshake');
    const secured = connect({
      socket,
      secureContext,
      // Spelt out, or NODE_TLS_REJECT_UNAUTHORIZED could turn it off.
      rejectUnauthorized: true,
      // OpenSSL refuses a server that picks another. One that picks none is let pass, since Linux's tlshd does that.
      ALPNProtocols: [ALPN],
      servername: names.filter((name) => isIP(name) === 0).map(asciiName)[0],
      checkServerIdentity: (_, { raw }) => checkNames(new X509Certificate(raw), names),
    });
    await once(secured.on('error', ignore), 'secureConnect').catch((error: unknown) => {
      throw asTlsError(error) ?? error;
    });
    // Node can reset only a plain socket.
    secured.resetAndDestroy = () => {
      socket.resetAndDestroy();
      return secured.destroy();
    };
    readIntoOneBuffer(secured);
    return secured;
  }
}

const asciiName = (name: string): string => (domainToASCII(name) || name).replace(/\.$/, '');

/** Only subjectAltName counts, and no wildcard in it (section 5.2.1). */
function checkNames(certificate: X509Certificate, names: readonly string[]): TlsError | undefined {
  const bears = (name: string): string | undefined =>
    isIP(name) === 0
      ? certificate.checkHost(asciiName(name), { subject: 'never', wildcards: false })
      : certificate.checkIP(name.replace(/%.*/, ''));
  if (names.some(bears)) return undefined;
  const borne = certificate.subjectAltName?.replace(/DNS:|IP Address:/g, '').slice(0, MAX_NAMES_SHOWN);
  const wanted = names.join(' or ');
  if (borne === undefined) return new TlsError('unfit', `its certificate has no subjectAltName for ${wanted}`);
  const note = borne.includes('*') ? ' (RPC over TLS allows no wildcards)' : '';
  return new TlsError('misnamed', `its certificate is for ${borne}, not for ${wanted}${note}`);
}
