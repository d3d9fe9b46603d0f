/** Storage that obeys any command is used only while a recall could have been heard. */
import { open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { WindowedTrust } from '../../dist/pnfs/layout-trust.js';
import { RecallWindow, recallWindowMs } from '../../dist/pnfs/recall-window.js';
import { now } from '../../dist/support/clock.js';
import { KiB } from '../support/data-checks.js';
import { Link } from '../support/model/link.js';
import { useMount } from '../support/mount.js';
import { O_DIRECT, O_RDONLY, O_RDWR, useApplication } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const SIZE = 256 * KiB;
const filled = (text) => Buffer.alloc(SIZE, text);

t.test("the window is half of the Linux server's patience, and has a limit", async (t) => {
  const seconds = [1, 10, 15, 19, 20, 29, 90, 3600];
  t.same(
    seconds.map((lease) => recallWindowMs(1000 * lease)),
    [500, 500, 500, 500, 1000, 1000, 4500, 5000],
  );
});

/** A server with a window of 500 ms, whose answer to a SEQUENCE comes when the test says. */
function scriptedServer() {
  const mds = { heardUpTo: now(), doubts: 0, isInGoodStanding: true, lease: { durationMs: 10_000 }, unanswered: [] };
  mds.renew = () => new Promise((answer) => mds.unanswered.push(answer));
  const window = new RecallWindow(mds);
  return { mds, window, trust: new WindowedTrust(mds, window) };
}

t.test('the window is renewed ahead of time, and only while it is in use', async (t) => {
  const { mds, window } = scriptedServer();
  mds.heardUpTo -= 200;
  window.enter();
  t.equal(mds.unanswered.length, 1, 'I/O that finds it a third gone renews it');
  mds.heardUpTo = now();
  mds.unanswered.pop()();
  await eventually('I/O that goes on to renew it again', () => mds.unanswered.length === 1);
  window.leave();
  mds.unanswered.pop()();
  await sleep(600);
  t.equal(mds.unanswered.length, 0);
});

t.test('a permit grows with the window, but not once a recall may have been missed', async (t) => {
  const { mds, trust } = scriptedServer();
  trust.begin();
  mds.heardUpTo = now() + 60_000;
  t.ok(trust.remainingMs() > 30_000);
  mds.doubts++;
  mds.heardUpTo += 60_000;
  t.ok(trust.remainingMs() <= 60_500);
  t.notOk(trust.holds);
});

for (const [layout, options] of [
  [{ kind: 'block', autoSnapshot: false }, []],
  [{ kind: 'scsi', autoSnapshot: false }, ['nconnect=2']],
  [{ kind: 'objects' }, []],
])
  t.test(`${layout.kind}: nothing goes to storage while the MDS is silent`, async (t) => {
    const habits = ['givesUpOnRecalls', 'reusesFreedBlocks'];
    const sandbox = await useSandbox(t, { layouts: [layout], habits, leaseSeconds: 19 });
    const link = await Link.to(sandbox);
    t.teardown(() => link.close());
    const all = [...sandbox.mountOptions, `port=${link.port}`, 'smallfile=0', 'actimeo=600', ...options];
    const mount = await useMount(t, sandbox.source, all);
    await sandbox.writeFile('written', filled('old'));
    await sandbox.writeFile('read', filled('old'));
    const [writer, reader] = [await useApplication(t, mount.dir), await useApplication(t, mount.dir)];
    const [writtenFd, readFd] = [await writer.open('written', O_RDWR), await reader.open('read', O_RDONLY | O_DIRECT)];
    const store = (text) => writer.pwrite(writtenFd, filled(text), 0).then(() => writer.fsync(writtenFd));
    await store('one');
    await reader.pread(readFd, 1, 0);
    t.equal((await mount.status()).layouts.held, 2);

    link.silence();
    t.teardown(() => link.heal());
    await Promise.all(['written', 'read'].map((name) => sandbox.recall(name)));
    for (const name of ['read', 'written']) await sandbox.writeFile(name, '');
    await sandbox.writeFile('victim', Buffer.concat([filled('victim'), filled('victim')]));
    await sandbox.resetCounters();
    const victim = await sandbox.sha256('victim');
    const synced = store('two');
    const read = reader.pread(readFd, SIZE, 0);
    await sleep(500);
    const moved = Object.values(await sandbox.counters()).reduce((sum, { read, written }) => sum + read + written, 0);
    link.heal();

    await synced;
    t.equal(moved, 0, 'no target got a command');
    t.notOk((await read).includes('victim'), "the other file's bytes are not shown");
    t.equal(await sandbox.sha256('victim'), victim, 'nor overwritten');
    t.ok(filled('two').equals(await sandbox.readFile('written')), 'the write is made under a fresh layout');
    t.equal((await sandbox.counters()).mds.written, 0);
    await Promise.all([writer.close(writtenFd), reader.close(readFd)]);
    t.same(await sandbox.violations(), []);
  });

t.test('an idle layout is confirmed and kept; over too slow a link, the MDS serves', async (t) => {
  const sandbox = await useSandbox(t, { layouts: [{ kind: 'block' }], leaseSeconds: 19 });
  const mount = await useMount(t, sandbox.source, [...sandbox.mountOptions, 'smallfile=0']);
  const file = await open(mount.path('a'), 'w');
  const store = (text) => file.write(filled(text), 0, SIZE, 0).then(() => file.sync());
  await store('one');
  await sleep(600);
  await store('two');
  const { written, operations } = (await sandbox.counters()).mds;
  t.same([written, operations.layoutReturn], [0, undefined]);

  await sandbox.delay('mds', 520);
  await sleep(600);
  const stored = store('three');
  await eventually('the layout to be given up', async () => (await sandbox.layouts('a')).length === 0);
  await sandbox.delay('mds', 0);
  await stored;
  await file.close();
  t.ok(filled('three').equals(await sandbox.readFile('a')));
  t.equal((await sandbox.counters()).mds.written, SIZE);
  t.match(mount.log(), /answers too slowly for a recall to be heard/);
});
