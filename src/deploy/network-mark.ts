/**
 * Tells systemd that a mount needs the network, as `mount -o _netdev` does: by a line in libmount's table of options
 * that the kernel does not keep. systemd takes any other mount of our type for a local one, which it unmounts only
 * after the network has stopped. umount(8) removes the line.
 */
import { spawnSync } from 'node:child_process';
import {
  chmodSync,
  closeSync,
  constants,
  existsSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  writeFileSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { SYSTEM_PATH } from '../fuse/fusermount.js';
import type { MountEntry } from '../fuse/mount-table.js';

const TABLE = '/run/mount/utab';
const LOCK_SECONDS = 5;

const escapeOctal = (text: string): string =>
  text.replace(/[ \t\n\\]/g, (character) => `\\${character.charCodeAt(0).toString(8).padStart(3, '0')}`);

/** Under libmount's own lock. Read as Latin-1, so that others' lines keep their bytes. */
function changeTable(change: (lines: string[]) => string[]): void {
  mkdirSync(dirname(TABLE), { recursive: true, mode: 0o755 });
  // systemd reads the table again when this is closed, but only if it was not open for writing.
  const lock = openSync(`${TABLE}.lock`, constants.O_RDONLY | constants.O_CREAT, 0o600);
  try {
    const args = ['--timeout', String(LOCK_SECONDS), '0'];
    const { status } = spawnSync('flock', args, { stdio: [lock, 'ignore', 'ignore'], env: { PATH: SYSTEM_PATH } });
    if (status !== 0) throw new Error(`cannot lock ${TABLE}`);
    const lines = existsSync(TABLE) ? (readFileSync(TABLE, 'latin1').match(/[^\n]*\n/g) ?? []) : [];
    writeFileSync(`${TABLE}.pnfs-mount`, change(lines).join(''), 'latin1');
    chmodSync(`${TABLE}.pnfs-mount`, 0o644);
    renameSync(`${TABLE}.pnfs-mount`, TABLE);
    // Later versions of libmount watch this file instead.
    writeFileSync(`${TABLE}.event`, '');
  } finally {
    closeSync(lock);
  }
}

/** Best before the mount is made, so that systemd never sees it as local. Gives the function that takes the mark back. */
export function markAsNetworkMount({ source, mountPoint }: Pick<MountEntry, 'source' | 'mountPoint'>): () => void {
  const text = `SRC=${escapeOctal(source)} TARGET=${escapeOctal(mountPoint)} ROOT=/ OPTS=_netdev\n`;
  const line = Buffer.from(text).toString('latin1');
  let isNew = false;
  changeTable((lines) => {
    isNew = !lines.includes(line);
    return isNew ? [...lines, line] : lines;
  });
  return () => {
    if (isNew) changeTable((lines) => lines.filter((other) => other !== line));
  };
}
