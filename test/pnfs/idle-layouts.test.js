/** A server may make other clients wait for a layout that it never recalls, so one for a disk is not kept unused. */
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { eventually, run } from '../support/process.js';
import { data, FLEX, useCluster } from './cluster.js';

t.test('an idle block layout goes back, and a busy one and a lasting one stay', async (t) => {
  const [block, flex] = [
    await useCluster(t, { layouts: [{ kind: 'block' }] }),
    await useCluster(t, { layouts: [FLEX] }),
  ];
  await flex.holding(t, 'idle');
  const [busy, idle] = [await block.holding(t, 'busy'), await block.holding(t, 'idle')];
  await idle.sync();
  const isReturned = async () => {
    await busy.write(data, 0, 4096, 0);
    await busy.sync();
    await sleep(250);
    return (await block.sandbox.layouts('idle')).length === 0;
  };
  t.equal(await isReturned(), false);
  await eventually('the return', isReturned, 60_000);
  t.same([await block.served('layoutReturn'), await flex.served('layoutReturn')], [1, 0]);

  await idle.write(data);
  await idle.sync();
  t.ok(Buffer.concat([data, data]).equals(await block.sandbox.readFile('idle')));
  t.equal(await block.throughMds(), 0);
});

t.test('a layout that others have wanted goes back with the last lock', async (t) => {
  const { sandbox, mount, holding, served, throughMds } = await useCluster(t, { layouts: [{ kind: 'block' }] });
  const file = await holding(t, 'shared');
  const lockAndUnlock = () => run('sh', ['-ec', 'exec 3>>"$0"; flock 3; flock -u 3', mount.path('shared')]);
  const returnsAfterWrite = async () => {
    await file.write(data);
    await file.sync();
    return served('layoutReturn');
  };
  await lockAndUnlock();
  t.equal(await returnsAfterWrite(), 0, 'not before a recall');
  await sandbox.recall('shared');
  t.equal(await returnsAfterWrite(), 1);
  await lockAndUnlock();
  t.equal(await returnsAfterWrite(), 2);
  t.equal(await throughMds(), 0);
});
