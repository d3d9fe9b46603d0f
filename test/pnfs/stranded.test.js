/**
 * Where the MDS keeps a separate copy, a hard mount keeps its bytes through whatever keeps a device away for a while.
 * Each write replaces all that the mount has written before, and with it the sample by which such an MDS is told.
 */
import t from 'tap';
import { sleep } from '../../dist/support/async.js';
import { KiB } from '../support/data-checks.js';
import { useExport } from '../support/export.js';
import { outcome } from '../support/file-system.js';
import { eventually } from '../support/process.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

t.jobs = 6;

const [OLD, NEW] = ['old', 'new'].map((seed) => seeded(seed).bytes(100 * KiB));

/** Well past the 3 s for which a refusal is borne. */
const OUTAGE_MS = 7000;

const FILES = { kind: 'files', dataServers: 1 };
const FLEX = { kind: 'flexfiles', stripes: 1, onError: 'keep' };
const FLEX4 = { ...FLEX, versions: ['4.1'], tightlyCoupled: true };

async function writingThrough(t, layout, beginOutage) {
  const sandbox = await useSandbox(t, { habits: ['mdsHoldsNoData'], layouts: [layout] });
  const mount = await useExport(t, sandbox.source, [sandbox.mountOptions, 'iotimeo=1']);
  const file = await mount.create('file');
  await file.write(OLD, 0).then(file.sync);
  await beginOutage(sandbox);
  return { sandbox, saved: outcome(file.write(NEW, 0).then(file.sync)) };
}

async function expectSaved(t, { sandbox, saved }) {
  t.equal(await saved, 'ok');
  t.ok((await sandbox.readFile('file')).equals(NEW));
  t.equal((await sandbox.counters()).mds.written, 0);
}

for (const layout of [FILES, FLEX4])
  t.test(`${layout.kind}: a data server falls silent with a WRITE in hand`, async (t) => {
    const writing = await writingThrough(t, layout, (sandbox) => sandbox.freeze('ds0'));
    await sleep(OUTAGE_MS);
    await writing.sandbox.thaw('ds0');
    await expectSaved(t, writing);
  });

for (const [layout, status] of [
  [FILES, 'GRACE'],
  [FLEX, 'DELAY'],
])
  t.test(`${layout.kind}: a data server keeps saying ${status}`, async (t) => {
    const fault = { operation: 'write', status, times: Infinity };
    const writing = await writingThrough(t, layout, (sandbox) => sandbox.inject('ds0', fault));
    await sleep(2 * OUTAGE_MS);
    await writing.sandbox.release();
    await expectSaved(t, writing);
  });

t.test('one error at the end of an outage', async (t) => {
  const writing = await writingThrough(t, FLEX, (sandbox) => sandbox.kill('ds0'));
  await sleep(OUTAGE_MS);
  await writing.sandbox.inject('mds', { operation: 'layoutGet', status: 'SERVERFAULT', times: 3 });
  await writing.sandbox.resetCounters();
  await Promise.race([
    writing.saved,
    eventually('the try after it', async () => (await writing.sandbox.counters()).mds.operations.layoutGet >= 4),
  ]);
  await writing.sandbox.restart('ds0');
  await expectSaved(t, writing);
});
