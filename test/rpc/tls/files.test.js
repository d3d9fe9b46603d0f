/** Certificates and keys as people save them, and the decoders that meet bytes from outside. */
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { TlsCredentials } from '../../../dist/rpc/tls/credentials.js';
import { certificatesIn, privateKeyIn } from '../../../dist/rpc/tls/pem.js';
import { offersTls } from '../../../dist/rpc/tls/probe.js';
import { UserError } from '../../../dist/support/errors.js';
import { silentLogger } from '../../../dist/support/log.js';
import { XdrError } from '../../../dist/xdr/index.js';
import { useCertificates } from '../../support/certificates.js';
import { mutated } from '../../support/mutate.js';
import { run } from '../../support/process.js';
import { seeded } from '../../support/random.js';

const issue = useCertificates(t);
const ca = await issue('ca');
const me = await issue('me', { by: ca });
const key = createPrivateKey(me.key);
const derOf = ({ cert }) => new X509Certificate(cert).raw;
const file = (contents) => ({ title: 'it', bytes: Buffer.from(contents) });
const openssl = (...args) => run('openssl', args, { encoding: 'buffer' });

const SAVED_AS = {
  PEM: (text) => text,
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  'a byte order mark': (text) => `\ufeff${text}`,
  'UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16, high byte first': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'indented, among text': (text) => `Bag Attributes\n${text.replace(/^/gm, '    ')}\nthe end`,
  'on one line': (text) => text.replaceAll('\n', ' '),
  'with escaped line breaks': (text) => JSON.stringify(text),
};

t.test('forms that work', async (t) => {
  for (const [form, save] of Object.entries(SAVED_AS)) {
    const all = file(save(me.cert + me.key + ca.cert));
    t.same(
      certificatesIn(all).map(({ raw }) => raw),
      [me, ca].map(derOf),
      form,
    );
    t.ok(privateKeyIn(all).equals(key));
  }
  t.equal(certificatesIn(file(Buffer.concat([me, ca].map(derOf)))).length, 2, 'DER');
  for (const type of ['pkcs8', 'sec1'])
    for (const format of ['pem', 'der'])
      t.ok(privateKeyIn(file(key.export({ type, format }))).equals(key), `${type} ${format}`);
});

t.test('files that do not, and what is said of them', async (t) => {
  const home = t.testdir();
  const locked = (type, format) => key.export({ type, format, cipher: 'aes-128-cbc', passphrase: 'secret' });
  const bundle = (form) => openssl('crl2pkcs7', '-nocrl', '-certfile', me.certFile, '-outform', form);
  const archive = await openssl('pkcs12', '-export', '-in', me.certFile, '-inkey', me.keyFile, '-passout', 'pass:x');
  const load = (paths) =>
    TlsCredentials.load({ caFile: ca.certFile, certFile: me.certFile, keyFile: me.keyFile, ...paths }, silentLogger);

  for (const [name, contents, message, remedy = /./] of [
    ['keyFile', locked('pkcs8', 'pem'), /^keyfile=.* passphrase/, /openssl pkey/],
    ['keyFile', locked('sec1', 'pem'), /passphrase/],
    ['keyFile', locked('pkcs8', 'der'), /passphrase/],
    ['keyFile', ca.key, /does not belong to certfile=/],
    ['keyFile', me.cert, /holds no private key, but a block marked CERTIFICATE/],
    ['certFile', me.key, /^certfile=.* holds no certificate, but a block marked PRIVATE KEY/],
    ['certFile', archive, /PKCS #12/, /openssl pkcs12/],
    ['caFile', await bundle('PEM'), /^cafile=.* PKCS #7/, /print_certs -in/],
    ['caFile', await bundle('DER'), /PKCS #7/, /-inform DER/],
    ['caFile', ca.cert.slice(0, 200), /cut short/],
    ['caFile', ca.cert.replace(/\n.*\n/, '\n'), /damaged certificate/],
    ['caFile', '\ufeff\r\n', /is empty/],
    ['caFile', '<html>Not found</html>', /holds no certificate\./],
    ['caFile', Buffer.alloc(5 << 20), /over 4 MiB/],
  ]) {
    writeFileSync(join(home, 'file'), contents);
    await t.rejects(load({ [name]: join(home, 'file') }), { message, remedy, exitCode: 1 }, message.source);
  }
  await run('mkfifo', [join(home, 'pipe')]);
  await t.rejects(load({ caFile: join(home, 'pipe') }), { message: /not a regular file/ });
  await t.rejects(load({ caFile: home }), { message: /not a regular file/ });
  await t.rejects(load({ caFile: join(home, 'none') }), { message: /does not exist/ });

  writeFileSync(join(home, 'file'), ca.cert + me.key + me.cert);
  await t.resolves(load({ certFile: join(home, 'file'), keyFile: undefined }), 'all in one file, in any order');
});

/** Gives how many of the mutations were refused. */
function fuzz(original, decode, Refusal, rounds) {
  const random = seeded(7);
  let refused = 0;
  for (let round = 0; round < rounds; round++) {
    try {
      decode(mutated(random, original));
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      refused++;
    }
  }
  return refused;
}

t.test('damaged files fail only with a message for the user', async (t) => {
  const whole = (bytes) => Buffer.concat([Buffer.from(bytes)], 4 * Math.ceil(bytes.length / 4));
  for (const saved of [me.cert, derOf(me)])
    t.ok(fuzz(whole(saved), (bytes) => certificatesIn(file(bytes)), UserError, 150) > 0);
  t.ok(fuzz(whole(me.key), (bytes) => privateKeyIn(file(bytes)), UserError, 100) > 0);
});

t.test('only the whole token lets TLS begin', async (t) => {
  const reply = Buffer.from(`00000009000000010000000000000000${'00000008'}5354415254544c5300000000`, 'hex');
  t.ok(offersTls(reply, 9));
  const check = (bytes) => {
    if (offersTls(bytes, 9) !== bytes.subarray(0, 28).equals(reply.subarray(0, 28)))
      throw new Error(bytes.toString('hex'));
  };
  t.ok(fuzz(reply, check, XdrError, 5000) > 0);
});
