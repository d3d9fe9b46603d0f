/** The users of the lab's Kerberos realm, on this host. */
import { chmodSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { attempt, run } from './process.js';
import { useRelay } from './relay.js';

/** Not the numbers that the servers have for them, so that only their names can match. */
export const UIDS = { alice: 3001, bob: 3002, carol: 3003, dave: 3004 };
export const TEAM = 3100;

const GETENT = `#!/bin/sh
printf '%s\\n' root:x:0: alice:x:3001: bob:x:3002: team:x:3100: | grep -m1 -e "^$3:" -e ":$3:$"\n`;

/** `env` is for a mount or a tool. With it, default caches are in `home`, and the KDC is behind the relay `kdc`. */
export async function useRealm(t, lab) {
  const home = mkdtempSync(join(tmpdir(), 'pnfs-mount-realm-'));
  t.teardown(() => rmSync(home, { recursive: true, force: true }));
  chmodSync(home, 0o1777);
  writeFileSync(join(home, 'getent'), GETENT, { mode: 0o755 });
  const original = readFileSync(lab.KRB5_CONFIG, 'utf8');
  const kdc = await useRelay(t, /kdc = (.*):88/.exec(original)[1], 88);
  const env = { KRB5_CONFIG: join(home, 'krb5.conf'), PATH: `${home}:${process.env.PATH}` };
  const cacheOf = (user) => join(home, `cache-${UIDS[user]}`);
  const setDefaultCache = (name) => {
    const text = original
      .replace('[libdefaults]', `$&\n  default_ccache_name = ${name}`)
      .replace(/kdc = .*:88/, `kdc = 127.0.0.1:${kdc.port}`);
    writeFileSync(env.KRB5_CONFIG, text, { mode: 0o644 });
  };
  setDefaultCache(`FILE:${home}/cache-%{uid}`);
  const keytab = join(home, 'users.keytab');
  writeFileSync(keytab, readFileSync(lab.USERS_KEYTAB), { mode: 0o644 });

  const becoming = (user) => [`--reuid=${UIDS[user]}`, `--regid=${UIDS[user]}`, '--clear-groups'];
  return {
    home,
    env,
    kdc,
    keytab,
    cacheOf,
    setDefaultCache,
    becoming,
    /** Runs a line of shell as a user. Gives `{ code, stdout, stderr }`. */
    as: (user, line, options) =>
      attempt('setpriv', [...becoming(user), 'sh', '-ec', line], { env, cwd: '/', ...options }),
    kinit: (user, flags = [], principal = user) =>
      run('setpriv', [...becoming(user), 'kinit', '-kt', keytab, ...flags, principal], { env, cwd: '/' }),
  };
}
