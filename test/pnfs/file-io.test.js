import t from 'tap';
import { FileIo } from '../../dist/pnfs/file-io.js';
import { WriteMemory } from '../../dist/pnfs/write-behind.js';
import { deferred } from '../../dist/support/async.js';

t.test('several calls that wait for a change of the file all go on after it', async (t) => {
  const mds = { admit() {}, flavors: { ofFile() {} } };
  const io = new FileIo(
    { mds, types: { serviceOf: () => ({ undatedSampleOf() {} }) }, writeMemory: new WriteMemory() },
    { size: 0 },
  );
  const change = deferred();
  const order = [];
  const changed = io.exclusively(() => change.promise.then(() => order.push('change')));
  const reads = [1, 2, 3].map(() => io.read({}, 0, Buffer.alloc(1)).then(() => order.push('read')));
  setImmediate(change.resolve);
  await Promise.all([changed, ...reads]);
  t.same(order, ['change', 'read', 'read', 'read']);
});
