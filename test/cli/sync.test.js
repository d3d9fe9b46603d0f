/** What `sync` and `umount` say while a server is down. */
import { constants } from 'node:fs';
import t from 'tap';
import { isMounted, pnfsMount, useMount } from '../support/mount.js';
import { useApplication } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const [home, away] = await Promise.all([1, 2].map(() => useSandbox(t, { graceSeconds: 1 })));
await home.refer('away', [{ server: `${away.host}.${away.port >> 8}.${away.port & 255}`, path: '/export' }]);

async function stop(server, mount) {
  await server.kill('mds');
  await eventually('the mount to notice', async () => {
    const { server: mounted, referrals } = await mount.status();
    return [mounted, ...(referrals?.servers ?? [])].some(({ connected }) => !connected);
  });
}

for (const [name, server, path] of [
  ['the mounted server', home, 'mapped'],
  ['a referred server', away, 'away/mapped'],
]) {
  t.test(`a page that was changed through a mapping, on ${name}`, async (t) => {
    await server.writeFile('mapped', 'old!');
    const mount = await useMount(t, home.source, [`port=${home.port}`, 'layouts=none,actimeo=0']);
    await t.test('while it is mapped', async (t) => {
      const app = await useApplication(t, mount.dir);
      const mapping = await app.mmap(await app.open(path, constants.O_RDWR), 4);
      await mapping.store(0, 'new!');
      await stop(server, mount);
      const ask = (command) => pnfsMount([command, mount.dir, '--timeout', '0.5']);
      t.match(await Promise.all([ask('sync'), ask('umount')]), [
        { code: 32, stderr: /written to: mapped/ },
        { code: 32, stderr: /still mounted/ },
      ]);
      await server.restart();
      t.match(await pnfsMount(['sync', mount.dir, '--timeout', '60']), { code: 0 });
      t.equal(String(await server.readFile('mapped')), 'new!');
    });
    t.ok(isMounted(mount.dir));
  });
}
