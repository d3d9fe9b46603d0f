/** PostgreSQL, git and a locked appender all work in one mount while its daemon is killed and restarted, 102 times in all. */
import { chmodSync, chownSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { allEnded } from '../../dist/support/async.js';
import { useLab } from '../support/lab.js';
import { pnfsMount, useMount } from '../support/mount.js';
import { Application, Fcntl, O_APPEND, O_CREAT, O_RDWR } from '../support/posix/application.js';
import { attempt, run } from '../support/process.js';
import { seeded } from '../support/random.js';

const DEATHS_PER_SERVER = Number(process.env.HANDOVER_DEATHS ?? 34);
const SEED = process.env.HANDOVER_SEED ?? '1';
const LIMIT = { timeout: 240_000 };

const programs = join('/usr/lib/postgresql', readdirSync('/usr/lib/postgresql').at(-1), 'bin');
const [uid, gid] = await Promise.all(['-u', '-g'].map(async (flag) => Number(await run('id', [flag, 'postgres']))));
const scratch = mkdtempSync(join(tmpdir(), 'pnfs-handover-'));
chownSync(scratch, uid, gid);
t.teardown(() => rmSync(scratch, { recursive: true }));

function postgresIn(directory) {
  const env = { PGDATA: directory, PGHOST: scratch, PGPORT: '5432', PGDATABASE: 'postgres', PGUSER: 'postgres' };
  const settings = { uid, gid, cwd: scratch, env: { ...env, LC_ALL: 'C', HOME: scratch }, ...LIMIT };
  const pg = (program, ...args) => run(join(programs, program), args, settings);
  // With so few buffers, the tables are read and written all the time.
  const options = `-c listen_addresses= -c unix_socket_directories=${scratch} -c shared_buffers=1MB -c restart_after_crash=off`;
  return {
    pg,
    start: () => pg('pg_ctl', 'start', '-t', '200', '-l', join(scratch, 'log'), '-o', options),
    abort: () => attempt(join(programs, 'pg_ctl'), ['stop', '-m', 'immediate'], settings),
  };
}

/** Made once, on the local disk. */
async function prepareDatabase() {
  const { pg, start } = postgresIn(join(scratch, 'postgres'));
  await pg('initdb', '--data-checksums', '--no-sync', '--wal-segsize=1', '--auth-local=peer', '--auth-host=reject');
  await start();
  await pg('pgbench', '--initialize', '--quiet');
  await pg('psql', '-Xc', 'CHECKPOINT');
  await pg('pg_ctl', 'stop');
}

async function prepareRepository() {
  const origin = join(scratch, 'origin');
  const random = seeded('repository');
  for (let index = 0; index < 40; index++) {
    mkdirSync(join(origin, `directory${index % 8}`), { recursive: true });
    writeFileSync(
      join(origin, `directory${index % 8}`, `file${index}`),
      random.bytes(random.below(2 ** (6 + (index % 15)))),
    );
  }
  const git = 'git -c user.name=test -c user.email=test@invalid';
  await run('sh', ['-ec', `${git} init -q; ${git} add .; ${git} commit -qm files`], { cwd: origin });
  return origin;
}

const [origin] = await Promise.all([prepareRepository(), prepareDatabase()]);

/** Each workload goes on until `isOver()`, and then gives a check of its results from the server's side. */
async function bank(t, { lab, mount }) {
  await lab.exec(`cp -a ${scratch}/postgres . && chown -R ${uid}:${gid} postgres`, LIMIT);
  const { pg, start, abort } = postgresIn(mount.path('postgres'));
  t.teardown(abort);
  await start();
  return async (isOver) => {
    let transactions = 0;
    for (; !isOver(); transactions += 200) await pg('pgbench', '--no-vacuum', '--client=4', '--transactions=50');
    const books = `SELECT count(*), sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts),
      sum(delta) = (SELECT sum(bbalance) FROM pgbench_branches) FROM pgbench_history`;
    t.equal(
      await pg('psql', '-XAtc', books),
      `${transactions}|t|t\n`,
      `the books balance after ${transactions} transactions`,
    );
    await pg('pg_ctl', 'stop', '-t', '200');
    return async () => t.match(await lab.exec(`${programs}/pg_checksums postgres`, LIMIT), /Bad checksums:\s+0\n/);
  };
}

async function clone(t, { lab, mount }) {
  return async (isOver) => {
    let clones = 0;
    for (; !isOver(); clones++) {
      // The last is kept, and the one before it removed, so that names go as well as come.
      await run('git', ['clone', '--quiet', `file://${origin}`, mount.path(`clone${clones}`)], LIMIT);
      await run('diff', ['-r', '--exclude=.git', origin, mount.path(`clone${clones}`)], LIMIT);
      if (clones > 0) await run('rm', ['-r', mount.path(`clone${clones - 1}`)], LIMIT);
    }
    const check = `cd clone${clones - 1} && git fsck --no-progress && diff -r --exclude=.git ${origin} . && ls -A .. | grep -c clone`;
    return async () => t.equal(await lab.exec(check, LIMIT), '1\n', `the last of ${clones} clones is whole`);
  };
}

/** Under the lock, each writes the file's size and then its own name. A lost lock, byte or line shows in the numbers. */
async function append(t, { lab, apps }) {
  const turnsOf = async (app, name, isOver) => {
    const fd = await app.open('log', O_RDWR | O_CREAT | O_APPEND);
    let turns = 0;
    for (; !isOver(); turns++) {
      await app.lock(fd, 'write', 0, 0, Fcntl.waitLock);
      await app.write(fd, `${(await app.fstat(fd)).size} `);
      await sleep(10);
      await app.write(fd, `${name}\n`);
      await app.lock(fd, 'unlock');
      await sleep(name === 'ours' ? 5 : 50);
    }
    await app.close(fd);
    return turns;
  };
  return async (isOver) => {
    const turns = await allEnded([turnsOf(apps[0], 'ours', isOver), turnsOf(apps[1], 'theirs', isOver)]);
    return async () => {
      const lines = [...(await lab.exec('cat log')).matchAll(/.*\n/g)];
      t.strictSame(
        lines.filter(({ 0: line, index }) => !new RegExp(`^${index} (ours|theirs)\n`).test(line)).map(String),
        [],
      );
      const counts = ['ours', 'theirs'].map((name) => lines.filter(([line]) => line.includes(name)).length);
      t.strictSame(counts, turns, `${turns.join(' and ')} lines were appended, each once`);
    };
  };
}

const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

const SERVERS = [
  { profile: 'block', path: 'block', options: (lab) => `layouts=block,device=${lab.DISK_IMAGE}` },
  { profile: 'flex', path: 'flexfiles', options: () => 'layouts=flexfiles' },
  { profile: 'ganesha', path: 'mds', options: () => [] },
];

for (const { profile, path, options } of SERVERS) {
  t.test(profile, { skip: ![undefined, profile].includes(process.env.HANDOVER_PROFILE) }, async (t) => {
    const lab = await useLab(t, profile);
    const mount = await useMount(t, lab.source, [options(lab), 'allow_other']);
    const rival = await useMount(t, lab.source, options(lab));
    chmodSync(dirname(mount.dir), 0o755);
    const apps = await Promise.all([mount, rival, mount, rival].map(({ dir }) => Application.start(dir)));
    t.teardown(() => Promise.all(apps.map((app) => app.kill())));
    const [holder, thief] = apps.slice(2);
    await holder.lock(await holder.create('held'), 'write');
    const coveted = await thief.open('held', O_RDWR);
    const workloads = await allEnded([bank, clone, append].map((prepare) => prepare(t, { lab, mount, apps })));

    let isOver = false;
    const pauses = [];
    let stolen = 0;
    let direct = 0;
    async function strike() {
      const random = seeded(`${SEED} ${profile}`);
      for (let deaths = 0; deaths < DEATHS_PER_SERVER && !isOver; deaths++) {
        // Some hit the successor while it serves what was left.
        await sleep(random.chance(0.2) ? 0 : random.below(500));
        if (deaths % 6 < 5) pauses.push(await mount.crash());
        else {
          direct += (await mount.status()).bytes.written[path] ?? 0;
          t.match(await pnfsMount(['restart', mount.dir]), { code: 0 });
        }
        await thief.lock(coveted, 'write').then(
          () => stolen++,
          () => {},
        );
      }
    }
    const end = () => (isOver = true);
    const [, ...checks] = await allEnded(
      [strike(), ...workloads.map((work) => work(() => isOver))].map((part) => part.finally(end)),
    );

    t.equal(stolen, 0, 'a competing mount never gets the lock');
    t.ok(direct > 0, `successors write by ${path}`);
    t.equal(mount.logLines().filter(({ msg }) => msg === 'took the mount up').length, DEATHS_PER_SERVER);
    t.strictSame(
      mount.logLines().filter(({ level, msg }) => level === 'error' || /lock was lost/.test(msg)),
      [],
    );
    t.comment(`the median pause was ${median(pauses)} ms, and the longest ${Math.max(...pauses)} ms`);
    for (const app of apps) await app.kill();
    await mount.unmount();
    for (const check of checks) await check();
  });
}
