/** Layouts on data servers are kept until the last close, because a server may take a return for the end of an upload. */
import { open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { eventually } from '../support/process.js';
import { data, FILES, FLEX, useCluster } from './cluster.js';

for (const layout of [FILES, FLEX])
  await t.test(layout.kind, async (t) => {
    const config = { layouts: [layout], habits: ['returnEndsUpload'] };
    const { sandbox, mount, served, holding, throughMds } = await useCluster(t, config);

    await t.test('one layout serves an upload, whatever happens on the way', async (t) => {
      const file = await holding(t, 'upload');
      const upsets = {
        'a new mode': () => file.chmod(0o640),
        'a new size': () => file.truncate(8 * data.length),
        'a reconnect': () => sandbox.resetConnections('mds'),
        'a new session': () => sandbox.destroySessions(),
        'a stall': async () => {
          process.kill(mount.pid, 'SIGSTOP');
          await sleep(1100);
          process.kill(mount.pid, 'SIGCONT');
        },
      };
      for (const [name, upset] of Object.entries(upsets)) {
        await upset();
        await file.write(data);
        await file.sync();
        t.same([await served('layoutGet'), await served('layoutReturn'), await throughMds()], [1, 0, 0], name);
      }
      await file.close();
      await eventually('the return', async () => (await served('layoutReturn')) === 1);
      t.ok(
        Buffer.concat([...Array(6).fill(data), Buffer.alloc(2 * data.length)]).equals(await sandbox.readFile('upload')),
      );
    });

    await t.test('a layout for reading becomes one for writing with no return', async (t) => {
      await sandbox.writeFile('both', data);
      const reader = await open(mount.path('both'), 'r');
      await reader.readFile();
      const writer = await open(mount.path('both'), 'r+');
      await writer.write('new', 0);
      await writer.sync();
      t.same([await served('layoutGet'), await served('layoutReturn'), await throughMds()], [2, 0, 0]);
      t.equal((await sandbox.readFile('both')).toString('latin1', 0, 3), 'new');
      await Promise.all([writer.close(), reader.close()]);
      await eventually('all of it to be returned', async () => (await sandbox.layouts('both')).length === 0);
    });

    await t.test('a layout for reading goes back, although none for writing was to be had', async (t) => {
      await sandbox.writeFile('refused', data);
      const reader = await open(mount.path('refused'), 'r');
      await reader.readFile();
      t.equal((await sandbox.layouts('refused')).length, 1);
      await sandbox.inject('mds', { operation: 'layoutGet', status: 'LAYOUTUNAVAILABLE', times: Infinity });
      const writer = await open(mount.path('refused'), 'r+');
      await writer.write('new', 0);
      await writer.close();
      await reader.close();
      t.equal((await sandbox.readFile('refused')).toString('latin1', 0, 3), 'new');
      await eventually('the return', async () => (await sandbox.layouts('refused')).length === 0, 5000);
    });
  });
