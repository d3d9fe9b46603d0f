/** A unit's settings as people write them: each works, or is refused with its cause. */
import { join } from 'node:path';
import t from 'tap';
import { checkSettings } from '../../dist/deploy/settings-check.js';
import { pnfsMount } from '../support/mount.js';

const READ = { PNFS_MOUNT_SOURCE: '', PNFS_MOUNT_DIR: '' };
const check = (t, content) => () =>
  checkSettings({ ...READ, PNFS_MOUNT_SETTINGS: join(t.testdir({ conf: content }), 'conf') });

t.test('what systemd would misread', async (t) => {
  const mistakes = [
    ['\nPNFS_MOUNT_DIR=/mnt/data # the data', /line 2 .* ends in a comment/],
    ['PNFS_MOUNT_DIR="/mnt/data" # the data', /ends in a comment/],
    ['PNFS_MOUNT_DIR=/mnt/data ; the data', /ends in a comment/],
    ['PNFS_MOUNT_DIR="/mnt/data', /does not close/],
    ['PNFS_MOUNT_DIR=\u201C/mnt/data\u201D', /curly quotes/],
    ['PNFS_MOUNT_DIR=~/data', /does not expand/],
    ['PNFS_MOUNT_DIR="/mnt/$NAME"', /does not expand/],
    ['PNFS_MOUNT_OPTIONS: ro,vers=4.1', /no = after PNFS_MOUNT_OPTIONS/],
    ['# see C:\\\nPNFS_MOUNT_OPTIONS=ro', /has not read PNFS_MOUNT_OPTIONS from line 2/],
    ['PNFS_MOUNT_OPTION=ro', /unknown setting PNFS_MOUNT_OPTION\./],
    ['pnfs_mount_options=ro', /unknown setting/],
    ['export PNFS_MOUNT_OPTIONS=ro', /text before/],
    ['\uFEFFPNFS_MOUNT_SOURCE=nas1:/export', /byte-order mark/],
    [Buffer.from('\uFEFFPNFS_MOUNT_SOURCE=nas1:/export', 'utf16le'), /UTF-16/],
  ];
  for (const [content, message] of mistakes) t.throws(check(t, content), { message, exitCode: 1 });
});

t.test('what it reads as was meant', async (t) => {
  const lines = [
    '\uFEFF# PNFS_MOUNT_OPTION=x',
    ' PNFS_MOUNT_DIR = "/mnt/a #1"',
    'PNFS_MOUNT_SOURCE=nas1:/a#b',
    "PNFS_MOUNT_DIR='/mnt/$NAME'",
    'TZ=UTC',
  ];
  t.doesNotThrow(check(t, lines.join('\r\n')));
  t.doesNotThrow(() =>
    checkSettings({ PNFS_MOUNT_PORT: 'tcp://', PNFS_MOUNT_SERVICE_HOST: '', PNFS_MOUNT_IMAGE_TAG: '' }),
  );
});

t.test('a misspelt variable stops the sidecar', async (t) => {
  t.match(await pnfsMount(['sidecar'], { env: { PNFS_MOUNT_OPTION: 'ro' } }), {
    code: 1,
    stderr: /PNFS_MOUNT_OPTION\./,
  });
});
