/** Replies that bring a file's size unasked: late ones, and ones that show another client's growth. */
import t from 'tap';
import { ROOT_NODE } from '../../dist/vfs/file-system.js';
import { O_APPEND, O_RDWR, ROOT, useFileSystem } from '../support/file-system.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, {});
const [NAME, VALUE] = ['user.note', 'text'].map((text) => Buffer.from(text));

const CHANGES = {
  setAttr: (fs, node) => fs.setattr(ROOT, node, { mtime: 'now' }),
  setXattr: (fs, node) => fs.setxattr(ROOT, node, NAME, VALUE, 0),
  link: (fs, node, name) => fs.link(ROOT, node, ROOT_NODE, Buffer.from(`${name} again`)),
};

async function sharedLog(t) {
  const [here, there] = [await useFileSystem(t, sandbox), await useFileSystem(t, sandbox)];
  await there.writeFile(t.name, 'one');
  const flags = O_RDWR | O_APPEND;
  return { here, there, log: await here.open(t.name, flags), theirs: await there.open(t.name, flags) };
}

for (const [operation, change] of Object.entries(CHANGES)) {
  t.test(`a late reply to ${operation} does not take back the size that a lock has brought`, async (t) => {
    const { here, there, log, theirs } = await sharedLog(t);
    await sandbox.resetCounters();
    await sandbox.inject('mds', { operation, reply: 'hold' });
    const changed = change(here.fs, log.node, t.name);
    await eventually(operation, async () => (await sandbox.counters()).mds.operations[operation]);
    await theirs.write(' two');
    await theirs.close();
    await log.lock('write');
    await sandbox.release();
    await changed;
    await log.write(' three');
    await log.close();
    t.equal(await there.readFile(t.name), 'one two three');
  });

  t.test(`the old pages go before the kernel hears of growth that came with ${operation}`, async (t) => {
    const { here, log, theirs } = await sharedLog(t);
    const reader = await here.open(t.name);
    await log.close();
    await reader.read();
    await theirs.write(' two');
    await theirs.close();
    here.invalidated.data.length = 0;
    const { stat } = (await change(here.fs, reader.node, t.name)) ?? (await here.fs.getattr(ROOT, reader.node));
    t.same([stat.size, here.invalidated.data], [7, [reader.node]]);
  });
}

t.test('a late reply to a write does not undo the truncation that an open has shown', async (t) => {
  const { here, there } = await sharedLog(t);
  const writer = await here.open(t.name, O_RDWR);
  await sandbox.resetCounters();
  await sandbox.inject('mds', { operation: 'write', reply: 'hold' });
  await writer.write('O');
  const synced = writer.sync();
  await eventually('the write', async () => (await sandbox.counters()).mds.operations.write);
  await there.change(t.name, { size: 1 });
  const appender = await here.open(t.name, O_RDWR | O_APPEND);
  await sandbox.release();
  await synced;
  await appender.write('K');
  await appender.close();
  t.equal(await there.readFile(t.name), 'OK');
});

t.test('a listing leaves out the size of an open file that has grown', async (t) => {
  const { here, there, log, theirs } = await sharedLog(t);
  await log.read();
  await theirs.write(' two');
  await theirs.close();
  await there.writeFile('new name', '');
  const claims = new Map();
  const handle = await here.fs.opendir(ROOT, ROOT_NODE);
  await here.fs.readdir(ROOT, handle, 0n, ({ name, claim }) => claims.set(String(name), claim()).size > 0);
  t.same([claims.has(t.name), claims.get(t.name)], [true, undefined]);
  t.ok(claims.get('new name'));
});
