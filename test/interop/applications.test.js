/** Programs that notice a wrong byte or a lock that does not hold, on knfsd with block layouts and on Ganesha. */
import { chmodSync, chownSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import t from 'tap';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { attempt, run } from '../support/process.js';

const LIMIT = { timeout: 240_000 };

async function countInSqlite(t, { lab, mountWith, tookPath }) {
  const INCREMENTS = 12;
  const mounts = [await mountWith(t, 'smallfile=0'), await mountWith(t, 'smallfile=0')];
  const query = async (sql) => (await run('sqlite3', [mounts[0].path('count.db'), sql])).trim();
  await query('CREATE TABLE counter (n); INSERT INTO counter VALUES (0); CREATE TABLE turns (n, who)');

  // Nobody starts before all three are ready, and nobody gets more than a few turns ahead of another.
  const countAs = (who) => `
    for turn in $(seq ${INCREMENTS}); do
      until test "$(sqlite3 -cmd '.timeout 100000' count.db 'SELECT count(*) >= 3 * ('$turn' - 2) FROM turns')" = 1
      do sleep 0.2; done
      sqlite3 -bail -cmd '.timeout 100000' count.db "BEGIN IMMEDIATE; UPDATE counter SET n = n + 1;
        INSERT INTO turns SELECT n, '${who}' FROM counter; COMMIT" || exit
    done`;
  await Promise.all([
    lab.client(countAs('linux'), LIMIT),
    ...mounts.map(({ dir }, index) => run('sh', ['-c', countAs(`mount ${index}`)], { cwd: dir, ...LIMIT })),
  ]);

  const total = 3 * INCREMENTS;
  const verdict = 'SELECT n FROM counter; SELECT count(DISTINCT n) FROM turns; PRAGMA integrity_check';
  t.equal(await query(verdict), `${total}\n${total}\nok`, 'as a mount sees it');
  t.equal(await lab.exec(`sqlite3 count.db '${verdict}'`), `${total}\n${total}\nok\n`, 'as the server sees it');
  for (const mount of mounts) await tookPath(t, mount);
}

/** WAL mode shares memory, so its writers must be on one host. Each locks the database and its -shm file at once. */
async function countInWalMode(t, { lab, mountWith }) {
  const [writer, reader] = [await mountWith(t), await mountWith(t)];
  const sqlite = (mount, sql) => run('sqlite3', ['-bail', '-cmd', '.timeout 100000', mount.path('wal.db'), sql], LIMIT);
  t.equal(
    await sqlite(writer, 'PRAGMA journal_mode = WAL; CREATE TABLE counter (n); INSERT INTO counter VALUES (0)'),
    'wal\n',
  );
  await Promise.all([1, 2, 3].map(() => sqlite(writer, 'UPDATE counter SET n = n + 1;'.repeat(20))));
  const verdict = 'SELECT n FROM counter; PRAGMA integrity_check';
  t.equal(await sqlite(reader, verdict), '60\nok\n', 'as another mount sees it');
  t.equal(await lab.exec(`sqlite3 'file:wal.db?immutable=1' '${verdict}'`), '60\nok\n', 'as the server sees it');
}

const AUTHOR = '-c user.name=test -c user.email=test@localhost';

/** Runs bash with two mounts in $A and $B. */
async function withTwoMounts(t, { mountWith }, script) {
  const env = {
    A: (await mountWith(t)).dir,
    B: (await mountWith(t)).dir,
    SRC: join(import.meta.dirname, '../../src/rpc'),
  };
  return run('bash', ['-ec', script], { env, ...LIMIT });
}

async function commitInTurns(t, server) {
  await withTwoMounts(
    t,
    server,
    `
    git init -q "$A/repository"; cp -r "$SRC" "$A/repository"; ls "$B"
    for mount in "$A" "$B" "$A" "$B"; do
      cd "$mount/repository"; ls -R .git >/dev/null
      echo "$mount" >>turns; git add .; git ${AUTHOR} commit -qm turn
    done
    git gc -q`,
  );
  const verdict =
    'cd repository && git fsck --full --strict && git rev-list --count HEAD && git show HEAD:turns | wc -l';
  t.equal(await server.lab.exec(verdict), '4\n4\n', 'as the server sees it');
}

async function copyTree(t, server) {
  await withTwoMounts(
    t,
    server,
    `
    mkdir "$A/original"; cd "$A/original"; cp -r "$SRC" tree; head -c 3000000 /dev/urandom >dense; ln dense link
    echo start >ends-in-hole; truncate -s 8M ends-in-hole all-hole; echo end | dd of=starts-with-hole bs=1M seek=5 status=none
    ls "$B"; timeout 100 cp -a "$B/original" "$B/copy"; ls "$A"; diff -r "$A/original" "$A/copy"`,
  );
  const verdict = 'diff -r original copy && stat -c "%h %s" copy/link copy/ends-in-hole';
  t.equal(await server.lab.exec(verdict), '2 3000000\n1 8388608\n', 'as the server sees it');
}

async function balanceBooks(t, { lab, mountWith, tookPath }) {
  const programs = join('/usr/lib/postgresql', readdirSync('/usr/lib/postgresql').at(-1), 'bin');
  const [uid, gid] = await Promise.all(['-u', '-g'].map(async (flag) => Number(await run('id', [flag, 'postgres']))));
  const mount = await mountWith(t, 'allow_other');
  const scratch = mkdtempSync(join(tmpdir(), 'pnfs-postgres-'));
  chownSync(scratch, uid, gid);
  chmodSync(dirname(mount.dir), 0o755);
  await lab.exec(`install -d -m 700 -o ${uid} -g ${gid} postgres`);

  const env = { PGDATA: mount.path('postgres'), PGHOST: scratch, PGPORT: '5432', PGDATABASE: 'postgres', LC_ALL: 'C' };
  const settings = { uid, gid, cwd: scratch, env: { ...env, PGUSER: 'postgres', HOME: scratch }, ...LIMIT };
  const pg = (program, ...args) => run(join(programs, program), args, settings);
  const serverOptions = `-c listen_addresses= -c unix_socket_directories=${scratch} -c shared_buffers=2MB`;
  const start = () => pg('pg_ctl', 'start', '-t', '200', '-l', join(scratch, 'log'), '-o', serverOptions);
  const crash = () => attempt(join(programs, 'pg_ctl'), ['stop', '-m', 'immediate'], settings);
  t.teardown(async () => {
    await crash();
    rmSync(scratch, { recursive: true });
  });

  await pg('initdb', '--data-checksums', '--auth-local=peer', '--auth-host=reject');
  await start();
  await pg('pgbench', '--initialize');
  t.match(await pg('pgbench', '--client=4', '--transactions=50'), 'actually processed: 200/200');

  t.equal((await crash()).code, 0);
  await start();
  const books = `SELECT count(*), sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts),
    sum(delta) = (SELECT sum(bbalance) FROM pgbench_branches) FROM pgbench_history`;
  t.equal(await pg('psql', '-XAtc', books), '200|t|t\n', 'after a crash and its recovery');
  await pg('pg_ctl', 'stop', '-t', '200');
  t.match(await lab.exec(`${programs}/pg_checksums postgres`, LIMIT), /Bad checksums:\s+0\n/, 'as the server sees it');
  await tookPath(t, mount);
}

/** Those that work only under --temp-path, each with its number of operations and its sizes. */
const STRESSORS = {
  access: [20],
  chmod: [10],
  'copy-file': [10, '--copy-file-bytes', '128M'],
  dentry: [100, '--dentries', '64'],
  dir: [100, '--dir-dirs', '64'],
  fallocate: [2, '--fallocate-bytes', '4M'],
  fcntl: [20],
  filename: [50],
  flock: [50],
  fpunch: [5],
  hdd: [200, '--hdd-bytes', '4M'],
  lockf: [100],
  lockofd: [100],
  readahead: [50, '--readahead-bytes', '4M'],
  rename: [100],
  seek: [100],
  'sync-file': [5, '--sync-file-bytes', '4M'],
  utime: [50],
  xattr: [1],
};

async function stress(t, { lab, mountWith, tookPath }) {
  const mount = await mountWith(t, 'smallfile=0');
  await lab.exec('mkdir stress');
  const cwd = mount.path('stress');
  for (const [name, [operations, ...sizes]] of Object.entries(STRESSORS)) {
    const args = [`--${name}`, '1', `--${name}-ops`, String(operations), ...sizes, '--timeout', '2', '--verify'];
    const { code, stdout, stderr } = await attempt('stress-ng', [...args, '--temp-path', cwd], { cwd, ...LIMIT });
    t.match({ code, output: stdout + stderr }, { code: 0, output: /^(?!.*(fail|skip)).* successful run/s }, name);
  }
  await tookPath(t, mount);
}

const PROGRAMS = {
  "two mounts and Linux's client increment one SQLite counter": countInSqlite,
  'three processes increment one in WAL mode': countInWalMode,
  'two mounts take turns to commit to one git repository': commitInTurns,
  'cp copies a tree with holes and hard links': copyTree,
  'PostgreSQL runs initdb and pgbench, and its books balance': balanceBooks,
};

const SERVERS = [
  {
    profile: 'block',
    path: 'block',
    options: (lab) => `layouts=block,device=${lab.DISK_IMAGE}`,
    programs: { ...PROGRAMS, "stress-ng's file stressors verify what they do": stress },
  },
  { profile: 'ganesha', path: 'mds', options: () => [], programs: PROGRAMS },
];

for (const { profile, path, options, programs } of SERVERS) {
  t.test(profile, async (t) => {
    const lab = await useLab(t, profile);
    const server = {
      lab,
      mountWith: (t, more = []) => useMount(t, lab.source, [options(lab), more]),
      tookPath: async (t, mount) => t.ok((await mount.status()).bytes.written[path] > 0, `data went by ${path}`),
    };
    for (const [name, program] of Object.entries(programs)) await t.test(name, (t) => program(t, server));
  });
}
