/** podman with a store of its own, and the project's image built on the lab's Debian root. It pulls nothing. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CHECKOUT, makeRoot, SCRATCH } from './debian.js';
import { attempt, run } from './process.js';

const IMAGE = 'pnfs-mount:0.1.0';
const BASE = 'localhost/debian-with-node';

/** The "host" network is the test's loopback. */
const CONTAINERS_CONF = `[containers]
netns = "host"
log_driver = "k8s-file"
cgroups = "disabled"
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
[engine]
runtime = "crun"
cgroup_manager = "cgroupfs"
events_logger = "file"
pull_policy = "never"
lock_type = "file"
`;

const STORAGE_CONF = `[storage]
driver = "overlay"
runroot = "${SCRATCH}/podman/run"
graphroot = "${SCRATCH}/podman/store"
`;

export async function usePodman() {
  const root = await makeRoot();
  const env = {
    CONTAINERS_CONF: join(SCRATCH, 'containers.conf'),
    CONTAINERS_STORAGE_CONF: join(SCRATCH, 'storage.conf'),
  };
  writeFileSync(env.CONTAINERS_CONF, CONTAINERS_CONF);
  writeFileSync(env.CONTAINERS_STORAGE_CONF, STORAGE_CONF);
  // podman keeps caches here whatever its store is.
  await run('mount', ['--mkdir', '-t', 'tmpfs', 'tmpfs', '/var/lib/containers']);
  const podman = async (...args) => (await run('podman', args, { env, timeout: 600_000 })).trim();

  const archive = join(SCRATCH, 'root.tar');
  await run('tar', ['-C', root, '-cf', archive, '.']);
  const npmSetting = async (name) => (await run('npm', ['config', 'get', name])).trim();
  // The cache, which `npm ci` has filled, knows its entries by their registry.
  const [cache, registry] = await Promise.all(['cache', 'registry'].map(npmSetting));
  const settings = [
    'PATH=/usr/local/bin:/usr/sbin:/usr/bin',
    'npm_config_offline=true',
    `npm_config_registry=${registry}`,
  ];
  await podman('import', ...settings.map((setting) => `--change=ENV ${setting}`), archive, BASE);
  await podman(
    ...[
      'build',
      '--network=host',
      '--isolation=chroot',
      '--layers=false',
      `--volume=${cache}/_cacache:/root/.npm/_cacache:O`,
    ],
    ...[`--build-arg=BUILD_IMAGE=${BASE}`, `--build-arg=BASE_IMAGE=${BASE}`],
    ...[`--file=${CHECKOUT}deploy/Dockerfile`, `--tag=${IMAGE}`, CHECKOUT],
  );

  return {
    IMAGE,
    BASE,
    podman,
    /** Runs a container for the length of a test. */
    async start(t, args) {
      const id = await podman('run', '--detach', ...args);
      const log = async () => (await attempt('podman', ['logs', id], { env })).stderr;
      t.teardown(async () => {
        if (!t.passing()) t.comment((await log()).slice(-4000));
        await podman('rm', '--force', '--time=0', id);
      });
      return { id, log, shell: (line) => attempt('podman', ['exec', id, 'sh', '-c', line], { env }) };
    },
    /** A directory whose mounts spread to containers and back. */
    async volume(name) {
      const path = join(SCRATCH, name);
      mkdirSync(path);
      await run('mount', ['-t', 'tmpfs', '--make-shared', name, path]);
      return path;
    },
  };
}
