import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { FUSE_TYPE_HELPER, UNMOUNT_HELPER } from '../../dist/deploy/setup.js';
import { BIN, makeMountPoint, NO_DISKS } from './mount.js';
import { attempt } from './process.js';

/** A copy of another test's mount would keep its daemon alive, so the new namespace drops them. */
const SET_UP = `set -e
umount --all --lazy --types fuse.pnfs-mount || true
mount -t overlay -o "lowerdir=$1:$(realpath /sbin)" overlay /sbin
mount --mkdir -t tmpfs tmpfs /run/mount
echo; exec cat`;

const quoted = (word) => `'${word.replaceAll("'", "'\\''")}'`;

/** mount(8) gives its helpers no PATH, so this names Node in full. */
export const mountHelperScript = (flag) => `#!/bin/sh\nexec ${quoted(process.execPath)} ${quoted(BIN)} ${flag} "$@"\n`;

/**
 * A mount namespace whose /sbin also has the helpers that `setup` installs. Needs root.
 * `inside` runs a command there, like `attempt`. `dir` is free to be mounted on. `pid` is a process there.
 */
export async function useMountNamespace(t, name) {
  const place = makeMountPoint(name);
  const helpers = join(place.home, 'sbin');
  mkdirSync(helpers);
  for (const [file, flag] of Object.entries({ 'mount.pnfs': '--mount-helper', 'pnfs-mount': '' })) {
    writeFileSync(join(helpers, file), mountHelperScript(flag), { mode: 0o755 });
  }
  writeFileSync(join(helpers, 'umount.fuse.pnfs-mount'), UNMOUNT_HELPER, { mode: 0o755 });
  writeFileSync(join(helpers, 'mount.fuse.pnfs-mount'), FUSE_TYPE_HELPER, { mode: 0o755 });
  const holder = spawn('unshare', ['--mount', 'sh', '-c', SET_UP, 'sh', helpers], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const inside = (command, args = [], options = {}) =>
    attempt('nsenter', [`--target=${holder.pid}`, '--mount', command, ...args], {
      timeout: 60_000,
      env: NO_DISKS,
      ...options,
    });
  t.teardown(async () => {
    await inside('umount', ['--all', '--lazy', '--types', 'fuse.pnfs-mount']);
    holder.stdin.end();
    await place.remove();
  });
  await once(holder.stdout, 'data', { signal: AbortSignal.timeout(30_000) });
  return { ...place, inside, pid: holder.pid };
}
