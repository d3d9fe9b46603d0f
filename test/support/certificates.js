/** Certificates for tests of TLS, made by the `openssl` command. */
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { run } from './process.js';

const NEW_KEY = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes'];

/**
 * Gives `issue(name, { by, names, days, isAuthority, extensions })`, which signs with the certificate `by`, or else makes
 * a new root. Negative `days` make one that has expired. It gives `certFile` and `keyFile`, and their texts `cert` and `key`.
 */
export function useCertificates(t) {
  const home = mkdtempSync(join(tmpdir(), 'pnfs-certificates-'));
  t.teardown(() => rmSync(home, { recursive: true, force: true }));
  let serial = 0;
  return async function issue(name, { by, names, days = 2, isAuthority = by === undefined, extensions = [] } = {}) {
    const [certFile, keyFile, request, config] = ['pem', 'key', 'csr', 'ext'].map((end) =>
      join(home, `${name}.${end}`),
    );
    const lines = [`basicConstraints=CA:${isAuthority}`, ...(names ? [`subjectAltName=${names}`] : []), ...extensions];
    writeFileSync(config, lines.join('\n'));
    const subject = ['-subj', `/CN=${name}`, '-config', '/dev/null'];
    await run('openssl', ['req', '-new', ...NEW_KEY, ...subject, '-keyout', keyFile, '-out', request]);
    const signer = by ? ['-CA', by.certFile, '-CAkey', by.keyFile] : ['-signkey', keyFile];
    const terms = ['-days', String(days), '-set_serial', String(++serial), '-extfile', config];
    await run('openssl', ['x509', '-req', '-in', request, ...signer, ...terms, '-out', certFile]);
    return { certFile, keyFile, cert: readFileSync(certFile, 'utf8'), key: readFileSync(keyFile, 'utf8') };
  };
}
