/** The block and SCSI layouts beside a server that caches blocks, and that bends the rules of recalls and extents. */
import { appendFile, open } from 'node:fs/promises';
import t from 'tap';
import { eventually } from '../support/process.js';
import { useCluster } from './cluster.js';

const habits = ['cachesBlocks', 'recallsUnderWrongType', 'splitsExtentAtFileSize'];

for (const kind of ['block', 'scsi'])
  await t.test(kind, async (t) => {
    const { sandbox, mount, served, holding, throughMds } = await useCluster(t, {
      habits,
      layouts: [{ kind, autoSnapshot: false }],
    });
    const start = async (name, length) => (await sandbox.readFile(name)).toString('latin1', 0, length);

    await t.test('an overwrite in place reaches those who read through the MDS', async (t) => {
      const file = await holding(t, 'cached');
      const fresh = await served('layoutGet');
      t.equal(fresh, 1, 'new blocks need no further LAYOUTGET');
      for (const text of ['one', 'two']) {
        await file.write(text, 0);
        await file.sync();
        t.equal(await start('cached', 3), text);
      }
      t.same([await served('layoutGet'), await served('layoutReturn'), await throughMds()], [fresh + 2, 0, 0]);
    });

    await t.test('and survives a write through the MDS to the same page, which recalls the layout', async (t) => {
      const file = await holding(t, 'shared');
      await start('shared', 3);
      await sandbox.inject('mds', { operation: 'layoutGet', status: 'RECALLCONFLICT' });
      await sandbox.inject('mds', { operation: 'layoutCommit', reply: 'hold' });
      await file.write('ours', 0);
      const synced = file.sync();
      await eventually('the commit', async () => (await served('layoutCommit')) === 2);
      const other = sandbox.writeFile('shared', 'theirs', { offset: 4 });
      await eventually('the recall', async () => (await mount.status()).recalls > 0);
      await sandbox.release();
      await Promise.all([synced, other]);
      t.equal(await start('shared', 10), 'ourstheirs');
      t.equal(await throughMds(), 0);
    });

    await t.test('a recall under another type is matched by its handle and stateid', async (t) => {
      await holding(t, 'recalled');
      t.same(await sandbox.recall('recalled'), ['OK']);
      t.same(await sandbox.layouts('recalled'), []);
    });

    await t.test('data that ends at the exact size of the file is appended to directly', async (t) => {
      await sandbox.writeFile('log', 'x'.repeat(5000));
      await appendFile(mount.path('log'), 'more');
      const file = await open(mount.path('log'), 'r+');
      await file.write('end', 9000).finally(() => file.close());
      t.equal(await start('log'), `${'x'.repeat(5000)}more${'\0'.repeat(3996)}end`);
      t.equal(await throughMds(), 0);
    });
  });
