/** The two suites: their files, in the order in which to start them, and how to run each. */
import { mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { ROOT } from './project.js';

const sourceOf = (file) => readFileSync(resolve(ROOT, file), 'utf8');

const testsIn = (folder) =>
  readdirSync(join(ROOT, folder), { recursive: true })
    .filter((name) => name.endsWith('.test.js'))
    .map((name) => join(folder, name))
    .sort();

/** A long file that starts late runs on alone. So `slowest` go first, and then those that `isLong` suspects. */
function longestFirst(files, slowest, isLong) {
  const named = slowest.flatMap((name) => files.filter((file) => file.endsWith(`/${name}.test.js`)));
  return [...new Set([...named, ...files.filter(isLong), ...files])];
}

const CACHE = join(ROOT, '.tap/compile-cache');

/** Node has a compile cache of its own from version 22. */
const NEEDS_PRELOAD =
  process.version.startsWith('v20.') && process.allowedNodeEnvironmentFlags.has('--disable-warning');
const PRELOAD = [
  '--experimental-vm-modules',
  '--disable-warning=ExperimentalWarning',
  `--require=${JSON.stringify(join(ROOT, 'test/support/compile-cache.cjs'))}`,
].join(' ');

/**
 * One file, like the interop suite, starts the command just as a user does. Others need Node's own loader, to replace a
 * built-in or to preload a module.
 */
const isUncached = (file) =>
  file.includes('cli/life-cycle') || /syncBuiltinESMExports|NODE_OPTIONS/.test(sourceOf(file));

export const UNIT = {
  seconds: 300,
  jobsPerCore: 3,
  files: () =>
    longestFirst(
      testsIn('test').filter((file) => !file.startsWith('test/interop/')),
      [
        'faults/model',
        'handover/survival',
        'handover/exactly-once',
        'posix-sandbox',
        'flexfiles-draft/mount',
        'objects/mount',
        'faults/habits',
        'faults/sweep',
        'pnfs/idle-layouts',
      ],
      (file) =>
        /Mount|Cluster/.test(sourceOf(file)) ||
        /nfs4\/sessions|iscsi\/initiator|extents\/layout|pnfs\/stranded/.test(file),
    ),
  prepare() {
    rmSync(CACHE, { recursive: true, force: true });
    mkdirSync(CACHE, { recursive: true });
  },
  envOf: (file) => !isUncached(file) && { NODE_COMPILE_CACHE: CACHE, ...(NEEDS_PRELOAD && { NODE_OPTIONS: PRELOAD }) },
};

/** The lab's profiles that a file names. It is a guess, and a wrong one costs only time: `useLab` takes the lock. */
function serversOf(file) {
  const profiles = /^PROFILES="(.*)"/m.exec(sourceOf('test/lab/lab'))[1].split(' ');
  const source = sourceOf(file);
  return source.includes('useLab') ? profiles.filter((profile) => source.includes(`'${profile}'`)) : [];
}

export const INTEROP = {
  seconds: 900,
  jobsPerCore: 2.5,
  files: () =>
    longestFirst(
      testsIn('test/interop'),
      [
        'systemd-host',
        'podman',
        'applications',
        'sharing',
        'recent-scsi',
        'recent-block',
        'kerberos-knfsd',
        'posix',
        'data',
      ],
      // More files take turns at this server than at any other.
      (file) => serversOf(file).includes('block'),
    ),
  serversOf,
};
