/** The package as people get it: from a tarball and from git, far from this checkout. */
import { cpSync, existsSync, readFileSync, symlinkSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { NO_DISKS, useMountPoint } from '../support/mount.js';
import { registryEnv, run } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const QUIETLY = ['--prefer-offline', '--no-audit', '--no-fund'];

const { home } = useMountPoint(t);
const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles' }] });
await sandbox.writeFile('hello', 'from the server');

/** npm tells its scripts where it runs, which would send these installs into the checkout. */
const outsideNpm = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) => /^npm_config_(local_|global_)?prefix$/.test(name))
    .map((name) => [name, undefined]),
);
const npm = (args, cwd) => run('npm', args, { cwd, env: { ...outsideNpm, ...registryEnv }, timeout: 240_000 });

/** A repository of the files as they are now, committed or not. */
async function copyOfProject(name) {
  const copy = join(home, name);
  const listing = await run(
    'git',
    ['-c', 'safe.directory=*', 'ls-files', '-z', '--cached', '--others', '--exclude-standard'],
    { cwd: ROOT },
  );
  for (const file of listing.split('\0').filter((file) => file && existsSync(join(ROOT, file)))) {
    cpSync(join(ROOT, file), join(copy, file));
  }
  return copy;
}

async function mountsAndAnswers(t, command) {
  const { dir, logFile } = useMountPoint(t);
  const installed = (...args) => run(command, args, { cwd: '/', env: NO_DISKS });
  t.equal(await installed('--version'), `${JSON.parse(readFileSync(join(ROOT, 'package.json'))).version}\n`);
  await installed(sandbox.source, dir, '-o', `${sandbox.mountOptions},retry=0,smallfile=0,logfile=${logFile}`);
  t.equal(await readFile(join(dir, 'hello'), 'utf8'), 'from the server');
  t.match(JSON.parse(await installed('status', dir, '--json')), { frontEnd: 'dev-fuse', bytes: { read: { mds: 0 } } });
}

t.test('from a tarball, with install scripts off', async (t) => {
  const copy = await copyOfProject('packed');
  symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'));
  const tarball = join(home, (await npm(['pack', '--silent', '--pack-destination', home], copy)).trim());
  const prefix = join(home, 'from tarball');
  await npm(['install', '--global', '--prefix', prefix, '--ignore-scripts', ...QUIETLY, tarball], home);
  t.ok(existsSync(join(prefix, 'lib/node_modules/pnfs-mount/LICENSE')));
  await mountsAndAnswers(t, join(prefix, 'bin/pnfs-mount'));
});

t.test('from a git URL', async (t) => {
  const copy = await copyOfProject('repository');
  const git = (...args) =>
    run('git', ['-c', 'user.name=test', '-c', 'user.email=test@example.org', ...args], { cwd: copy });
  await git('init', '--quiet');
  await git('add', '--all');
  await git('commit', '--quiet', '--message', 'The project as it is');
  const prefix = join(home, 'from git');
  await npm(['install', '--global', '--prefix', prefix, ...QUIETLY, `git+file://${copy}`], home);
  await mountsAndAnswers(t, join(prefix, 'bin/pnfs-mount'));
});
