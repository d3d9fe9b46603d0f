/** A host whose PID 1 is systemd, under systemd-nspawn. It shares the test's loopback. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { CHECKOUT, makeRoot } from './debian.js';
import { attempt, eventually } from './process.js';

export const PACKAGE = '/opt/pnfs-mount';

const PARTS = ['bin', 'dist', 'docs', 'native-helpers', 'src/control', 'systemd', 'package.json'];
const MASKED = ['console-getty.service', 'timers.target', 'systemd-logind.service', 'e2scrub_reap.service'];
const NSPAWN = ['--boot', '--quiet', '--register=no', '--keep-unit', '--console=pipe', '--link-journal=no'];
const ENVIRONMENT = ['PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin', 'SYSTEMD_PAGER='];

/** The package lies at PACKAGE, and `setup` has not been run. */
export async function useHost(t) {
  const root = await makeRoot();
  const path = (name) => join(root, name);
  for (const part of PARTS) cpSync(join(CHECKOUT, part), path(`${PACKAGE}/${part}`), { recursive: true });
  for (const unit of MASKED) symlinkSync('/dev/null', path(`etc/systemd/system/${unit}`));
  mkdirSync(path('var/log/journal'), { recursive: true });
  let init;
  let ended;

  /** Like `attempt`, for a line of shell. It runs in no unit; `login` runs it in one that ends with it. */
  const shell = (line, ...args) =>
    attempt('nsenter', [`--target=${init}`, '--all', 'env', '-i', ...ENVIRONMENT, 'sh', '-ec', line, 'sh', ...args], {
      timeout: 90_000,
    });
  const output = async (line, ...args) => {
    const { code, stdout, stderr } = await shell(line, ...args);
    if (code !== 0) throw new Error(`"${line}" ended with ${code}:\n${stderr}${stdout}`);
    return stdout.trim();
  };

  async function boot() {
    const modules = `--bind-ro=${realpathSync(join(CHECKOUT, 'node_modules'))}:${PACKAGE}/node_modules`;
    const args = [...NSPAWN, `--directory=${root}`, '--bind=/dev/fuse', modules];
    const nspawn = spawn('systemd-nspawn', args, { stdio: ['ignore', 'ignore', 'inherit'] });
    ended = once(nspawn, 'close');
    init = await eventually('systemd to start', async () => {
      const { stdout } = await attempt('pgrep', ['--parent', String(nspawn.pid), '--exact', 'systemd']);
      return stdout.trim();
    });
    const isUp = async () => (await shell('systemctl start multi-user.target')).code === 0;
    await eventually('the boot to end', isUp, 120_000);
  }

  t.teardown(async () => {
    if (init !== undefined && !t.passing()) t.comment((await shell('journalctl --lines=150')).stdout);
  });
  return {
    boot,
    async powerOff() {
      await shell('systemctl poweroff');
      await ended;
      init = undefined;
    },
    shell,
    output,
    login: (line, ...args) => shell('systemd-run --quiet --wait --pipe --collect sh -ec "$@"', line, 'sh', ...args),
    path,
    write(name, text, mode) {
      mkdirSync(dirname(path(name)), { recursive: true });
      writeFileSync(path(name), text, { mode });
    },
  };
}
