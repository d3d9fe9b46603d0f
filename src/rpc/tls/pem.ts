/** Reads certificates and keys as people save them, or says what a file is instead. No message quotes a file's contents. */
import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { ExitCode, systemCodeOf, UserError } from '../../support/errors.js';

export interface TlsFile {
  /** How messages name it, such as `cafile=/etc/ca.pem`. */
  readonly title: string;
  readonly bytes: Buffer;
}

interface Block {
  readonly label: string;
  readonly body: string;
}

export const badFile = (title: string, problem: string, remedy: string): UserError =>
  new UserError(`${title} ${problem}.`, remedy, ExitCode.usage);

const COPY_AGAIN = 'Copy it again from where it came.';

/** Object identifiers in DER: the contents of a PKCS #7 bundle, and of a PKCS #12 archive. */
const SIGNED_DATA = Buffer.from('06092a864886f70d010702', 'hex');
const PLAIN_DATA = Buffer.from('06092a864886f70d010701', 'hex');

/** Windows tools save text as UTF-16. Everything that matters in PEM is ASCII, so dropping the zeros decodes it. */
const textOf = (bytes: Buffer): string => bytes.toString('latin1').replaceAll('\0', '');

/** Text around the blocks, and any white space within them, is ignored (RFC 7468, section 2). */
function blocksOf({ title, bytes }: TlsFile): Block[] {
  return textOf(bytes)
    .split('-----BEGIN ')
    .slice(1)
    .map((text) => {
      const label = /^[A-Z0-9 ]{1,40}(?=-----)/.exec(text)?.[0];
      const end = text.indexOf(`-----END ${label}-----`);
      if (label === undefined || end < 0) throw badFile(title, 'is cut short or damaged', COPY_AGAIN);
      return { label, body: text.slice(label.length + '-----'.length, end) };
    });
}

/** A line break can also be the two characters that stood for it in JSON or in a shell. */
const derOf = ({ body }: Block): Buffer => Buffer.from(body.replace(/\\[rn]/g, ''), 'base64');

/** In the order of the file. There is at least one. */
export function certificatesIn(file: TlsFile): X509Certificate[] {
  const blocks = blocksOf(file);
  const encoded = blocks.filter(({ label }) => /^(X509 )?CERTIFICATE$/.test(label)).map(derOf);
  if (encoded.length > 0) {
    return encoded.map((der) => {
      const certificate = parseCertificate(der);
      if (certificate === undefined) throw badFile(file.title, 'holds a damaged certificate', COPY_AGAIN);
      return certificate;
    });
  }
  const certificates = blocks.length === 0 ? derCertificates(file.bytes) : [];
  if (certificates.length === 0) throw notA('certificate', file, blocks);
  return certificates;
}

/** A chain in DER is one certificate after another. */
function derCertificates(bytes: Buffer): X509Certificate[] {
  const certificates: X509Certificate[] = [];
  for (let rest = bytes, next = parseCertificate(rest); next !== undefined; next = parseCertificate(rest)) {
    certificates.push(next);
    rest = rest.subarray(next.raw.length);
  }
  return certificates;
}

function parseCertificate(der: Buffer): X509Certificate | undefined {
  try {
    return new X509Certificate(der);
  } catch {
    return undefined;
  }
}

export function privateKeyIn(file: TlsFile): KeyObject {
  const blocks = blocksOf(file);
  const block = blocks.find(({ label }) => /^((RSA|EC|ENCRYPTED) )?PRIVATE KEY$/.test(label));
  if (block?.body.includes('ENCRYPTED')) throw hasPassphrase(file);
  for (const type of ['pkcs8', 'pkcs1', 'sec1'] as const) {
    try {
      return createPrivateKey({ key: block === undefined ? file.bytes : derOf(block), format: 'der', type });
    } catch (error) {
      if (systemCodeOf(error) === 'ERR_MISSING_PASSPHRASE') throw hasPassphrase(file);
    }
  }
  throw block === undefined
    ? notA('private key', file, blocks)
    : badFile(file.title, 'holds a damaged key', COPY_AGAIN);
}

const hasPassphrase = ({ title }: TlsFile): UserError =>
  badFile(
    title,
    'is protected by a passphrase, which a mount cannot ask for',
    'Make a copy without one, that only you can read: openssl pkey -in FILE -out NEW',
  );

function notA(wanted: 'certificate' | 'private key', { title, bytes }: TlsFile, blocks: readonly Block[]): UserError {
  if (textOf(bytes).replace(/[\s\xef\xbb\xbf\xfe\xff]/g, '') === '') return badFile(title, 'is empty', COPY_AGAIN);
  const label = blocks[0]?.label;
  const head = bytes.subarray(0, 32);
  if (label === 'PKCS7' || head.includes(SIGNED_DATA)) {
    const form = label === undefined ? ' -inform DER' : '';
    return badFile(title, 'is a PKCS #7 bundle', `Convert it: openssl pkcs7 -print_certs${form} -in FILE -out NEW`);
  }
  if (head.includes(PLAIN_DATA))
    return badFile(title, 'is a PKCS #12 archive', 'Convert it: openssl pkcs12 -nodes -in FILE -out NEW');
  const remedy =
    wanted === 'certificate'
      ? 'Name a certificate in PEM or DER form.'
      : 'Name the key of the certificate with keyfile=, in PEM or DER form.';
  return badFile(title, `holds no ${wanted}${label === undefined ? '' : `, but a block marked ${label}`}`, remedy);
}
