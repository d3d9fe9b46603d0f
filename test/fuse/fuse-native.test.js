import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { narrowIno, narrowUsage } from '../../dist/fuse/fuse-native/conversions.js';
import { checkData } from '../support/data-checks.js';
import { isMounted, useMount, useMountPoint } from '../support/mount.js';
import { O_APPEND, O_RDWR, O_WRONLY, useApplication } from '../support/posix/application.js';
import { runPosixChecks } from '../support/posix-checks.js';
import { useSandbox } from '../support/sandbox.js';

/** Loaded into the command and its daemon, to which the native helper then looks missing. */
const env = { NODE_OPTIONS: `--import ${new URL('without-helper.js', import.meta.url)}` };

const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles' }] });
const mountWith = (t, options) => useMount(t, sandbox.source, [sandbox.mountOptions, 'smallfile=0', options], { env });
const mountIn = (t) => mountWith(t, 'frontend=fuse-native');

t.test('without the helper, the default front end points to this one', async (t) => {
  await t.rejects(mountWith(t, []), /ended with 32:.*native helper is missing.*frontend=fuse-native/s);
});

t.test('data goes direct', (t) =>
  checkData(t, {
    mount: () => mountIn(t),
    sha256OnServer: (name) => sandbox.sha256(name),
    path: 'flexfiles',
    steps: 60,
  }),
);

t.test('it says what it cannot do, and passes every other POSIX check', async (t) => {
  const mount = await mountIn(t);
  t.match(mount.log(), /locks stay local/);
  await runPosixChecks(t, mount.dir, {
    severalUsers: false,
    lacks: ['byte names', 'exact times', 'fallocate', 'holes', 'prompt release'],
  });
});

t.test('two mounts take turns appending', async (t) => {
  const apps = [await useApplication(t, (await mountIn(t)).dir), await useApplication(t, (await mountIn(t)).dir)];
  await apps[0].writeFile('log', '');
  for (let turn = 0; turn < 8; turn++) {
    const app = apps[turn % 2];
    const fd = await app.open('log', O_APPEND | (turn < 4 ? O_WRONLY : O_RDWR));
    await app.write(fd, `${turn}`);
    await app.write(fd, ',');
    await app.close(fd);
  }
  t.equal(await apps[0].readText('log'), '0,1,2,3,4,5,6,7,');
});

t.test('the file system outlasts the program that unmounts it, whose SIGCHLD libfuse could swallow', async (t) => {
  const { home } = useMountPoint(t);
  const watchedUnmount = `#!/bin/sh
PATH=\${PATH#*:}
"\${0##*/}" "$@" || exit
sleep 0.3
readlink /proc/$PPID/fd/* > "\${0%/*}/descriptors"
exit 0
`;
  for (const name of ['umount', 'fusermount3']) writeFileSync(join(home, name), watchedUnmount, { mode: 0o755 });
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, 'frontend=fuse-native'], {
    env: { ...env, PATH: `${home}:${process.env.PATH}` },
  });
  process.kill(mount.pid, 'SIGTERM');
  await mount.hasEnded();
  t.notOk(isMounted(mount.dir));
  t.match(readFileSync(join(home, 'descriptors'), 'utf8'), /^\/dev\/fuse$/m);
});

t.test('what does not fit in 32 bits is not cut short', async (t) => {
  const inos = [5n, 2n ** 32n + 5n, 2n ** 33n + 5n].map((ino, node) => narrowIno(ino, node));
  t.same([inos[0], new Set(inos).size, inos.every((ino) => ino < 2 ** 32)], [5, 3, true]);
  const counts = {
    blocks: 2n ** 40n,
    freeBlocks: 2n ** 39n,
    availableBlocks: 2n ** 38n,
    files: 2n ** 40n,
    freeFiles: 7n,
  };
  const { bsize, blocks, bavail, files } = narrowUsage({ blockSize: 4096, maxNameLength: 255, ...counts });
  t.same([bsize * blocks, bsize * bavail, blocks < 2 ** 32, files], [2 ** 52, 2 ** 50, true, 2 ** 32 - 1]);
});
