/** A hard mount keeps accepted bytes through any number of failures, unless a WRITE of those bytes is refused. */
import t from 'tap';
import { KiB } from '../support/data-checks.js';
import { useExport } from '../support/export.js';
import { outcome } from '../support/file-system.js';
import { atWork, useQueue } from '../support/late-writes.js';
import { eventually } from '../support/process.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

const DATA = seeded('unsaved').bytes(200 * KiB);

/** A file with two unsaved writes, which therefore need a COMMIT. */
async function unsaved(t, sandbox, options = []) {
  const mount = await useExport(t, sandbox.source, [sandbox.mountOptions, 'smallfile=0', options]);
  t.teardown(() => sandbox.release());
  const file = await mount.create(t.name);
  await sandbox.resetCounters();
  const write = async () => {
    await file.write(DATA.subarray(100 * KiB), 100 * KiB);
    await file.write(DATA.subarray(0, 100 * KiB), 0);
  };
  const isSaved = async () => (await sandbox.readFile(t.name)).equals(DATA);
  return { mount, file, write, isSaved };
}

const LAYOUTS = {
  'the MDS': [],
  files: [{ kind: 'files' }],
  'files, committed through the MDS': [{ kind: 'files', commitThroughMds: true }],
  flexfiles: [{ kind: 'flexfiles', stripes: 2, mirrors: 2, stripeUnit: 64 * KiB }],
  draft02: [{ kind: 'flexfiles-draft' }],
};

for (const [name, layouts] of Object.entries(LAYOUTS)) {
  t.test(`no verifier ever matches on ${name}`, async (t) => {
    const sandbox = await useSandbox(t, { layouts, habits: ['keepsChangingVerifier'] });
    const { file, write, isSaved } = await unsaved(t, sandbox);
    for (let round = 0; round < 2; round++) await write().then(file.sync);
    if (layouts.length > 0) t.equal((await sandbox.counters()).mds.written, 0, 'the writes stay direct');
    await sandbox.resetCounters();
    await write().then(file.sync);
    const commits = Object.values(await sandbox.counters()).filter(({ operations }) => operations.commit > 0);
    t.same(commits, [], 'after two losses they are stable from the start');
    await sandbox.restart('*');
    t.ok(await isSaved());
  });
}

const sandbox = await useSandbox(t, { graceSeconds: 1 });
const served = async (operation) => (await sandbox.counters()).mds.operations[operation] ?? 0;

const PASSING = {
  'COMMIT always fails': { operation: 'commit', status: 'IO', times: Infinity },
  'WRITE slips a few times': { operation: 'write', status: 'SERVERFAULT', times: 6 },
  'a WRITE takes nothing': { operation: 'write', result: { length: 0 }, after: 1 },
  'the stateid is refused again and again': { operation: 'write', status: 'BAD_STATEID', times: 20 },
};

for (const [name, fault] of Object.entries(PASSING)) {
  t.test(name, async (t) => {
    const { file, write, isSaved } = await unsaved(t, sandbox);
    await sandbox.inject('mds', fault);
    await write().then(file.sync);
    t.ok(await isSaved());
  });
}

for (const operation of ['exchangeId', 'createSession', 'open']) {
  t.test(`after a restart, ${operation} keeps failing`, async (t) => {
    const { file, write, isSaved } = await unsaved(t, sandbox);
    await sandbox.inject('mds', { operation, status: 'NOSPC', times: Infinity });
    await sandbox.restart();
    const saved = outcome(write().then(file.sync));
    await eventually('many tries', async () => (await served(operation)) >= 6);
    await sandbox.release();
    t.equal(await saved, 'ok');
    t.ok(await isSaved());
  });
}

for (const [name, words] of Object.entries({ AUTH_BADCRED: [1, 1, 1, 1], SYSTEM_ERR: [1, 0, 0, 0, 5] }))
  t.test(`after a restart, the RPC layer answers a lock's reclaim with ${name}`, async (t) => {
    const sandbox = await useSandbox(t, { graceSeconds: 30 });
    const relay = await useQueue(t, sandbox);
    const file = await atWork(t, sandbox, relay, 'hard');
    await file.lock('write');
    // Both the OPEN and the LOCK name their owner.
    const refusalsLeft = { 'open ': 1, ' under open ': 2 };
    relay.refuse = (call) => {
      const owner = Object.keys(refusalsLeft).findLast((text) => call.includes(text));
      return owner !== undefined && refusalsLeft[owner]-- > 0 && words;
    };
    await sandbox.restart();
    t.equal(await outcome(file.write(DATA).then(file.sync)), 'ok');
    t.ok(Object.values(refusalsLeft).every((left) => left < 0));
    t.ok((await sandbox.readFile('file')).equals(DATA));
    t.equal((await sandbox.locks('file')).length, 1);
    await file.close();
  });

t.test('a refusal of the WRITE is final at once', async (t) => {
  const { file, write } = await unsaved(t, sandbox);
  await sandbox.inject('mds', { operation: 'write', status: 'DQUOT', times: Infinity });
  t.equal(await outcome(write().then(file.sync)), 'EDQUOT');
  t.ok((await served('write')) <= 2);
});

t.test('a soft mount gives up on a server that gives no session', async (t) => {
  const { file, write } = await unsaved(t, sandbox, 'soft,timeo=10,retrans=0');
  await sandbox.inject('mds', { operation: 'createSession', status: 'NOSPC', times: Infinity });
  await sandbox.restart();
  t.equal(await outcome(write().then(file.sync)), 'EIO');
});
