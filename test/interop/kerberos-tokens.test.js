/** The tokens that node:crypto makes, against those of MIT's library, with a KDC of this test's own on loopback. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { kerberosHelper } from '../../dist/native/kerberos.js';
import { AesTokens, libraryTokens } from '../../dist/rpc/gss/tokens.js';
import { attempt, eventually, run } from '../support/process.js';
import { seeded } from '../support/random.js';

const TYPES = {
  17: 'aes128-cts-hmac-sha1-96',
  18: 'aes256-cts-hmac-sha1-96',
  19: 'aes128-cts-hmac-sha256-128',
  20: 'aes256-cts-hmac-sha384-192',
};

const home = mkdtempSync(join(tmpdir(), 'pnfs-mount-kdc-'));
t.teardown(() => rmSync(home, { recursive: true, force: true }));
const probe = createServer().listen(0, '127.0.0.1');
await once(probe, 'listening');
const address = `127.0.0.1:${probe.address().port}`;
probe.close();

const env = { KRB5_CONFIG: join(home, 'conf'), KRB5_KDC_PROFILE: join(home, 'conf') };
Object.assign(process.env, env);
writeFileSync(
  env.KRB5_CONFIG,
  `[libdefaults]
default_realm = TOKENS.TEST
dns_lookup_kdc = false
dns_canonicalize_hostname = false
udp_preference_limit = 1
[kdcdefaults]
kdc_listen = ${address}
kdc_tcp_listen = ${address}
[realms]
TOKENS.TEST = {
  kdc = ${address}
  database_name = ${home}/database
  key_stash_file = ${home}/stash
}
`,
);
const keytab = join(home, 'keytab');
await run('kdb5_util', ['create', '-s', '-P', 'throw-away'], { env });
const services = Object.entries(TYPES).flatMap(([type, name]) => [
  `addprinc -randkey nfs/${type}.test`,
  `setstr nfs/${type}.test session_enctypes ${name}`,
]);
await run('kadmin.local', [], {
  env,
  input: ['addprinc -randkey user', `ktadd -k ${keytab} user`, ...services, ''].join('\n'),
});
const kdc = spawn('krb5kdc', ['-n'], { stdio: 'ignore' });
t.teardown(() => kdc.kill());
const cache = join(home, 'cache');
await eventually(
  'the KDC',
  async () => (await attempt('kinit', ['-kt', keytab, '-c', cache, 'user'], { env })).code === 0,
);

const library = kerberosHelper();
const random = seeded('tokens');
const LENGTHS = [...Array.from({ length: 66 }, (_, length) => length + 1), 4096, 1_048_579];

for (const [type, name] of Object.entries(TYPES)) {
  t.test(name, async (t) => {
    const context = library.gssContext();
    library.gssPrepare(context, `nfs@${type}.test`, cache, '', '', false);
    library.gssStep(context, Buffer.alloc(0));
    const exported = library.gssExport(context);
    await library.gssImport(context, exported);
    const keys = library.gssKeys(context);
    t.equal(keys.type, Number(type));
    const [theirs, ours] = [await libraryTokens(exported), new AesTokens(keys, 'acceptor')];
    const sample = random.bytes(99);
    t.same(new AesTokens(keys).sign([sample]), theirs.sign([sample]), 'on the same side, the same signature');

    for (const [direction, from, to] of [
      ['from the library', theirs, ours],
      ['to the library', ours, theirs],
    ]) {
      const passes = (message) => {
        const parts = [message.subarray(0, 7), message.subarray(7)];
        return to.verify([message], from.sign(parts)) && to.unwrap(Buffer.concat(from.wrap(parts)))?.equals(message);
      };
      t.same(
        LENGTHS.filter((length) => !passes(random.bytes(length))),
        [],
        direction,
      );
      t.notOk(to.verify([sample.subarray(1)], from.sign([sample])), 'but not a changed message');
    }
  });
}
