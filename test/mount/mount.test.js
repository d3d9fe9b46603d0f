/** Options reach the layers that act on them. */
import { readFile, stat, writeFile } from 'node:fs/promises';
import t from 'tap';
import { pnfsMount, useMount, useMountPoint } from '../support/mount.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles' }] });
await sandbox.writeFile('hello', 'served');

t.test('a URL with a host name; nconnect, wsize, vers, layouts and actimeo', async (t) => {
  await sandbox.resetCounters();
  const source = `nfs://localhost:${sandbox.port}${sandbox.exportPath}`;
  const mount = await useMount(t, source, 'nconnect=3,wsize=64k,vers=4.1,layouts=none,actimeo=0');
  await writeFile(mount.path('written'), Buffer.alloc(32 * 65_536));
  t.match((await sandbox.counters()).mds, { connections: 3, operations: { write: 32 } });
  t.match(await mount.status(), { source, server: { nfsVersion: '4.1' } });
  t.equal((await stat(mount.path('written'))).size, 32 * 65_536);
  await sandbox.truncate('written', 1);
  t.equal((await stat(mount.path('written'))).size, 1);
});

t.test('an IPv6 address', async (t) => {
  // The sandbox listens on IPv4, and a container may have no ::1 anyway.
  const mount = await useMount(t, `[::ffff:${sandbox.host}]:${sandbox.exportPath}`, sandbox.mountOptions);
  t.equal(await readFile(mount.path('hello'), 'utf8'), 'served');
});

t.test('the command passes on what the person who mounts should know', async (t) => {
  const { home, dir, logFile } = useMountPoint(t);
  const options = `${sandbox.mountOptions},logfile=${logFile},frontend=fuse-native,device=absent.img`;
  const { code, stderr } = await pnfsMount([sandbox.source, 'mnt/', '-o', options], { cwd: home });
  t.equal(code, 0);
  t.match(stderr, `device=${home}/absent.img does not exist`);
  t.match(stderr, /locks stay local/);
  t.equal(await readFile(`${dir}/hello`, 'utf8'), 'served');
});
