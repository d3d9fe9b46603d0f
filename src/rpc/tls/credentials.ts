/** The authorities that a mount trusts and the certificate that it shows, read from their files for each connection. */
import { constants, existsSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { createSecureContext, type SecureContext, type SecureContextOptions } from 'node:tls';
import { ExitCode, messageOf, systemCodeOf, UserError } from '../../support/errors.js';
import type { Logger } from '../../support/log.js';
import { MiB } from '../../support/range.js';
import { badFile, certificatesIn, privateKeyIn, type TlsFile } from './pem.js';

export interface TlsPaths {
  /** The system's authorities, if left out. */
  readonly caFile?: string;
  readonly certFile?: string;
  /** The key is in `certFile`, if left out. */
  readonly keyFile?: string;
}

interface Files {
  readonly authorities: TlsFile;
  readonly certificate: TlsFile | undefined;
  readonly key: TlsFile | undefined;
}

const MAX_FILE = 4 * MiB;

/** Where Debian, Red Hat, SUSE and Alpine keep their authorities. Node's own list lacks what an administrator added. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

const UNREADABLE: Readonly<Record<string, string>> = {
  ENOENT: 'does not exist',
  EACCES: 'cannot be read by this user',
};

export class TlsCredentials {
  #files: Files;
  #context: SecureContext;
  #refreshing: Promise<void> | undefined;
  #lastComplaint: string | undefined;

  private constructor(
    private readonly paths: TlsPaths,
    private readonly log: Logger,
    files: Files,
  ) {
    this.#files = files;
    this.#context = contextOf(files);
  }

  /** Fails with a UserError. */
  static async load(paths: TlsPaths, log: Logger): Promise<TlsCredentials> {
    return new TlsCredentials(paths, log, await readFiles(paths));
  }

  /** What the files hold now. While they are unusable, as half way through a renewal, what they held last. */
  async current(): Promise<SecureContext> {
    this.#refreshing ??= this.#refresh().finally(() => {
      this.#refreshing = undefined;
    });
    await this.#refreshing;
    return this.#context;
  }

  async #refresh(): Promise<void> {
    try {
      const files = await readFiles(this.paths);
      // Parsing a system's authorities holds up the event loop for tens of milliseconds.
      if (!contentsOf(files).equals(contentsOf(this.#files))) this.#context = contextOf(files);
      this.#files = files;
      this.#lastComplaint = undefined;
    } catch (error) {
      const reason = messageOf(error);
      if (reason !== this.#lastComplaint) this.log.warn({ reason }, 'going on with the certificates read earlier');
      this.#lastComplaint = reason;
    }
  }
}

const contentsOf = ({ authorities, certificate, key }: Files): Buffer =>
  Buffer.concat([authorities, certificate, key].flatMap((file) => file?.bytes ?? []));

async function readFiles({ caFile, certFile, keyFile }: TlsPaths): Promise<Files> {
  return {
    authorities: await (caFile === undefined ? readSystemBundle() : readFile(`cafile=${caFile}`, caFile)),
    certificate: certFile === undefined ? undefined : await readFile(`certfile=${certFile}`, certFile),
    key: keyFile === undefined ? undefined : await readFile(`keyfile=${keyFile}`, keyFile),
  };
}

function readSystemBundle(): Promise<TlsFile> {
  const path = process.env.SSL_CERT_FILE || SYSTEM_BUNDLES.find((bundle) => existsSync(bundle));
  if (path !== undefined) return readFile(`the system's list of authorities, ${path},`, path);
  const remedy = 'Name one with cafile=, or install the package ca-certificates.';
  throw new UserError('this system has no list of certificate authorities.', remedy, ExitCode.usage);
}

async function readFile(title: string, path: string): Promise<TlsFile> {
  // Without O_NONBLOCK, opening a pipe would wait for a writer.
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK).catch((error: unknown) => {
    const code = systemCodeOf(error) ?? messageOf(error);
    throw badFile(title, UNREADABLE[code] ?? `cannot be read (${code})`, 'Check the path and its permissions.');
  });
  try {
    const stat = await file.stat();
    if (!stat.isFile()) throw badFile(title, 'is not a regular file', 'Name a file: it is read for each connection.');
    if (stat.size > MAX_FILE) throw badFile(title, `is over ${MAX_FILE / MiB} MiB long`, 'Check the path.');
    return { title, bytes: await file.readFile() };
  } finally {
    await file.close();
  }
}

function contextOf({ authorities, certificate, key }: Files): SecureContext {
  const options = {
    minVersion: 'TLSv1.3',
    ca: certificatesIn(authorities).map(String),
    // Whatever the user lists is trusted, though it be an intermediate authority.
    allowPartialTrustChain: true,
    ...(certificate && identityOf(certificate, key ?? certificate)),
  } as const;
  try {
    return createSecureContext(options);
  } catch (error) {
    const { title } = certificate ?? authorities;
    throw badFile(title, `is refused by OpenSSL (${messageOf(error)})`, 'Have a new certificate issued.');
  }
}

/** The certificate that goes with the key must be sent first, wherever the file has it (RFC 8446, section 4.4.2). */
function identityOf(certificateFile: TlsFile, keyFile: TlsFile): Pick<SecureContextOptions, 'cert' | 'key'> {
  const chain = certificatesIn(certificateFile);
  const key = privateKeyIn(keyFile);
  const own = chain.find((certificate) => certificate.checkPrivateKey(key));
  if (own === undefined) {
    const remedy = 'Name the key with which the certificate was requested.';
    throw badFile(keyFile.title, `holds a key that does not belong to ${certificateFile.title}`, remedy);
  }
  return {
    cert: [own, ...chain.filter((certificate) => certificate !== own)].join(''),
    key: key.export({ type: 'pkcs8', format: 'pem' }),
  };
}
