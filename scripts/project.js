/** The steps that the npm scripts share. This runs in a fresh clone, so it imports no package. */
import { spawnSync } from 'node:child_process';
import { accessSync, constants, existsSync, readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));

const read = (path) => (existsSync(join(ROOT, path)) ? readFileSync(join(ROOT, path), 'utf8') : undefined);
export const readJson = (path) => JSON.parse(read(path) ?? '{}');

export const toolPath = (name) => join(ROOT, 'node_modules', '.bin', name);

/** Runs a command in the project. If it fails, so does this process. */
export function run(command, args, options = {}) {
  const { status, error } = spawnSync(command, args, { cwd: ROOT, stdio: 'inherit', ...options });
  if (error !== undefined) console.error(`pnfs-mount: cannot run ${command}: ${error.code}`);
  if (status !== 0) process.exit(status ?? 1);
}

function may(path, mode) {
  try {
    accessSync(path, mode);
    return true;
  } catch {
    return false;
  }
}

const isOnPath = (command) =>
  command.includes('/')
    ? may(command, constants.X_OK)
    : (process.env.PATH ?? '').split(delimiter).some((directory) => may(join(directory, command), constants.X_OK));

const isRoot = process.geteuid() === 0;
const SUDO = isRoot ? '' : 'sudo ';

const INSTALLERS = [
  { command: 'apt-get', verb: 'install', compiler: 'gcc libc6-dev' },
  { command: 'dnf', verb: 'install', compiler: 'gcc' },
  { command: 'zypper', verb: 'install', compiler: 'gcc' },
  { command: 'pacman', verb: '-S', compiler: 'gcc' },
  { command: 'apk', verb: 'add', compiler: 'build-base linux-headers' },
];
const installer = INSTALLERS.find(({ command }) => isOnPath(command)) ?? INSTALLERS[0];
const installing = (packages) => `Install it with: ${SUDO}${installer.command} ${installer.verb} ${packages}`;

/** Each requirement gives what is wrong and how to mend it, or nothing. */
export const Requirement = {
  node: () =>
    Number.parseInt(process.versions.node, 10) < 20 &&
    `Node ${process.versions.node} is too old.\nInstall Node 20 or later, for example with: nvm install 20`,
  compiler: () => !isOnPath(process.env.CC || 'cc') && `there is no C compiler.\n${installing(installer.compiler)}`,
  fuse: () => {
    if (!existsSync('/dev/fuse')) {
      return `/dev/fuse is missing.\nRun: ${SUDO}modprobe fuse (or start the container with --device /dev/fuse)`;
    }
    return (
      !may('/dev/fuse', constants.R_OK | constants.W_OK) &&
      `this user may not open /dev/fuse.\nRun: ${SUDO}chmod 666 /dev/fuse`
    );
  },
  fusermount: () =>
    !isRoot &&
    !isOnPath('fusermount3') &&
    `fusermount3 is missing, and an ordinary user cannot mount without it.\n${installing('fuse3')}`,
  root: () => !isRoot && 'the lab needs root.\nRun the same command with sudo.',
};

export const TO_BUILD = [Requirement.node, Requirement.compiler];
export const TO_MOUNT = [...TO_BUILD, Requirement.fuse, Requirement.fusermount];

/** Names everything that is missing, before anything slow begins. */
export function demand(requirements) {
  const problems = requirements.map((requirement) => requirement()).filter(Boolean);
  for (const problem of problems) console.error(`pnfs-mount: ${problem}`);
  if (problems.length > 0) process.exit(1);
}

function isInstalled() {
  const { dependencies, devDependencies } = readJson('package.json');
  return Object.keys({ ...dependencies, ...devDependencies }).every((name) =>
    existsSync(join(ROOT, 'node_modules', name, 'package.json')),
  );
}

/** When npm prepares a clone for `npm install --global`, it passes on settings that are wrong for the clone itself. */
function install() {
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_config_(global|location|prefix|dry_run|omit)$/i.test(name)),
  );
  const flags = ['--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'];
  // After a pull, only what is new is fetched, and the rest stays usable meanwhile.
  const verb = existsSync(toolPath('tsc')) ? ['install', '--no-save'] : ['ci'];
  run('npm', [...verb, ...flags], { env, stdio: ['ignore', 2, 2] });
}

/** Installs the packages if they are missing, and compiles. Standard output is left to what runs next. */
export function build({ withHelper = true } = {}) {
  if (!isInstalled()) install();
  run(toolPath('tsc'), [], { stdio: ['ignore', 2, 2] });
  run(process.execPath, ['scripts/pack-late-code.js'], { stdio: ['ignore', 2, 2] });
  if (withHelper) run(process.execPath, ['native-helpers/build.js']);
}

/** As installed, tap has a TypeScript plugin that cannot load TypeScript 7, and would fail its first run on it. */
export function buildTap() {
  const built = read('node_modules/@tapjs/test/test-built/dist/esm/index.js');
  if (built?.includes('@tapjs/typescript') !== false) run(toolPath('tap'), ['build'], { stdio: ['ignore', 2, 2] });
}
