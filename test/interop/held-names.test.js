/** A lookup that fails, for whatever reason, must not detach what is mounted on the name or below it. */
import t from 'tap';
import { isMounted, useMount } from '../support/mount.js';
import { useApplication } from '../support/posix/application.js';
import { run } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

t.test("a server's error leaves mounts alone, and is EIO where there are none", async (t) => {
  const sandbox = await useSandbox(t, {});
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, 'lookupcache=none']);
  const app = await useApplication(t, mount.dir);
  for (const path of ['plain', 'above', 'above/point']) await app.mkdir(path);
  await app.writeFile('file', '');
  const points = [mount.path('above/point'), mount.path('file')];
  await run('mount', ['-t', 'tmpfs', 'tmpfs', points[0]]);
  await run('mount', ['--bind', '/dev/null', points[1]]);

  await sandbox.inject('mds', { operation: 'lookup', status: 'SERVERFAULT', times: Infinity });
  for (const path of ['above/point', 'file']) await t.rejects(app.stat(path), { code: 'ENOMEM' });
  await t.rejects(app.stat('plain'), { code: 'EIO' });
  await sandbox.release();
  t.same(points.map(isMounted), [true, true]);
  t.match(mount.log(), 'SERVERFAULT');
});
