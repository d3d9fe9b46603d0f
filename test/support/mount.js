import { spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  realpathSync,
  rmdirSync,
  rmSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { mountAt } from '../../dist/fuse/mount-table.js';
import { attempt, cleanEnv, eventually, run } from './process.js';

export const BIN = fileURLToPath(new URL('../../bin/pnfs-mount.js', import.meta.url));

/** Disk scans look under this root, which does not exist, so that no test sees this machine's disks. */
export const NO_DISKS = { PNFS_MOUNT_SYSROOT: fileURLToPath(new URL('no-disks', import.meta.url)) };

/** Runs the command to its end. Gives `{ code, stdout, stderr }`. */
export const pnfsMount = (args, { bin = BIN, ...options } = {}) =>
  attempt(process.execPath, [bin, ...args], { timeout: 60_000, ...options, env: { ...NO_DISKS, ...options.env } });

/** Starts the command, and kills it after the test if it still runs. `ended` gives its exit status or signal. */
export function spawnPnfsMount(t, args, { env, ...options } = {}) {
  const child = spawn(process.execPath, [BIN, ...args], { env: { ...cleanEnv, ...NO_DISKS, ...env }, ...options });
  const printed = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    child[name].setEncoding('utf8').on('data', (text) => {
      printed[name] += text;
    });
  const ended = once(child, 'close').then(([code, signal]) => code ?? signal);
  const kill = (signal) => child.kill(signal);
  t.teardown(() => (kill('SIGKILL') ? ended : undefined));
  return { pid: child.pid, ended, kill, stdout: () => printed.stdout, stderr: () => printed.stderr };
}

/** The processes that serve `dir` in the background. */
export const daemonsOf = (dir) => processesOf(dir, 'pnfs-mount');

export const keepersOf = (dir) => processesOf(dir, 'pnfs-keeper');

/** As a loss of power would: with the keeper gone first, nothing takes the mount up. */
export function killMount(dir) {
  for (const pid of [...keepersOf(dir), ...daemonsOf(dir)]) {
    try {
      process.kill(pid, 'SIGKILL');
    } catch {
      // It has just ended.
    }
  }
}

function processesOf(dir, name) {
  const serves = (pid) => {
    try {
      const words = readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0');
      return words[0] === name && words.includes(dir);
    } catch {
      return false;
    }
  };
  return readdirSync('/proc')
    .map(Number)
    .filter((pid) => pid > 0 && serves(pid));
}

function holdsFilesIn(dir) {
  return readdirSync('/proc/self/fd').some((fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`).startsWith(`${dir}/`);
    } catch {
      return false;
    }
  });
}

export const isMounted = (dir) => mountAt(dir) !== undefined;

/** A daemon has no parent, and where PID 1 reaps nothing it stays a zombie. */
export function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}

/** Unmounts as root or as an ordinary user. A lazy one never waits. */
export const unmountDir = (dir, { lazy = false } = {}) =>
  process.geteuid() === 0
    ? run('umount', [...(lazy ? ['--lazy'] : []), '--no-canonicalize', dir], { timeout: 30_000 })
    : run('fusermount3', [lazy ? '-uz' : '-u', dir], { timeout: 30_000 });

/** An empty directory to mount on, in a scratch directory `home`. `remove` also ends its mounts and daemons. */
export function makeMountPoint(name = 'mnt') {
  const home = realpathSync(mkdtempSync(join(tmpdir(), 'pnfs-mount-test-')));
  const dir = join(home, name);
  mkdirSync(dir);
  const killDaemons = () => killMount(dir);
  const remove = async () => {
    // A child closes its copies of our files as it starts. Were the server silent, it would hang there, and `ps` with it.
    if (holdsFilesIn(dir)) killDaemons();
    while (isMounted(dir)) await unmountDir(dir, { lazy: true });
    await eventually('the daemon to end', () => keepersOf(dir).length + daemonsOf(dir).length === 0, 5000).catch(
      killDaemons,
    );
    try {
      rmdirSync(dir);
    } catch (error) {
      if (error.code === 'EBUSY') throw error;
    }
    rmSync(home, { recursive: true, force: true });
  };
  return { home, dir, logFile: join(home, 'log'), remove };
}

export function useMountPoint(t, name) {
  const place = makeMountPoint(name);
  t.teardown(place.remove);
  return place;
}

/** What the command `name` prints with --json, without the cost of starting it. */
async function askDaemon(name, path) {
  const { ControlClient } = await import('../../dist/control/client.js');
  const client = await ControlClient.open(path);
  return JSON.parse(JSON.stringify(await client[name]().finally(() => client.close())));
}

/**
 * Mounts in the background. `options` is what goes after -o: a string, or a list of them.
 * `env` reaches the daemon, `name` is that of the mount point, and `bin` is the command of another build.
 */
export async function startMount(source, options = [], { env, name, bin } = {}) {
  const { dir, logFile, remove } = makeMountPoint(name);
  const command = async (...args) => {
    const { code, stdout, stderr } = await pnfsMount(args, { env, bin });
    if (code !== 0) throw new Error(`pnfs-mount ${args.join(' ')} ended with ${code}:\n${stderr}`);
    return stdout;
  };
  // Only a process with the daemon's environment is sure to find its socket.
  const ask = env ? async (name, path) => JSON.parse(await command(name, path, '--json')) : askDaemon;
  const log = () => readFileSync(logFile, 'utf8');
  let pid;
  const logLines = () => (log().match(/^\{.*\}$/gm) ?? []).map((line) => JSON.parse(line));
  const currentPid = () => Number([...log().matchAll(/"pid":(\d+),.*"took the mount up"/g)].at(-1)?.[1] ?? pid);
  const hasEnded = () => eventually('the daemon to end', () => !isRunning(currentPid()));
  const unmount = () => unmountDir(dir).then(hasEnded);
  try {
    const lists = [`logfile=${logFile}`, 'retry=0', options].flat().flatMap((list) => ['-o', list]);
    pid = Number(/process (\d+)/.exec(await command(source, dir, '--verbose', ...lists))[1]);
  } catch (error) {
    await remove();
    throw error;
  }
  return {
    dir,
    /** Of the first daemon. */
    pid,
    currentPid,
    /** Kills the daemon. Gives the milliseconds until another served. */
    async crash() {
      const [victim, killedAt] = [currentPid(), Date.now()];
      process.kill(victim, 'SIGKILL');
      await eventually('another daemon', () => currentPid() !== victim, 60_000);
      return Date.parse(logLines().findLast(({ msg }) => msg === 'took the mount up').time) - killedAt;
    },
    path: (...names) => join(dir, ...names),
    /** What `pnfs-mount status --json` prints. */
    status: () => ask('status', dir),
    /** What `pnfs-mount layout --json` prints for a file of the mount. */
    layout: (file) => ask('layout', join(dir, file)),
    /** The daemon's log so far, as text. */
    log,
    /** The same, as one object a line. */
    logLines,
    /** An ordinary unmount, which fails if the mount is busy. Resolves once the daemon has ended. */
    unmount,
    hasEnded,
    /** Removes the mount, the daemon and the directory, whatever state they are in. */
    stop: remove,
  };
}

/** A mount for the length of a test. If the test fails, the daemon's log is shown. */
export async function useMount(t, source, options, settings) {
  const mount = await startMount(source, options, settings);
  t.teardown(() => {
    if (!t.passing()) t.comment(`the log of ${source}:\n${mount.log().slice(-8000)}`);
    return mount.stop();
  });
  return mount;
}
