/** Reading ahead across files: what it saves, what it must not change, and when it stops. */
import t from 'tap';
import { deferred } from '../../dist/support/async.js';
import { O_RDONLY, O_RDWR, operationsDuring, outcome, ROOT, useFileSystem } from '../support/file-system.js';
import { eventually } from '../support/process.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, { delegations: true });
const LASTING = { minMs: 600_000, maxMs: 600_000 };
const numbers = (count) => Array.from({ length: count }, (_, index) => index + 1);
const padded = (count) => numbers(count).map((number) => String(number).padStart(3, '0'));
const shuffled = (names, random = seeded('order')) =>
  names
    .map((name) => [random.bytes(4).readUInt32BE(), name])
    .sort(([a], [b]) => a - b)
    .map(([, name]) => name);

let made = 0;

/** Each file holds its path, up to `size`. Gives the paths. */
async function makeFiles(names, { size = 0, ...ownership } = {}) {
  const directory = `d${++made}`;
  await sandbox.makeDirectory(directory);
  const paths = names.map((name) => `${directory}/${name}`);
  for (const path of paths) await sandbox.writeFile(path, path.padEnd(size), ownership);
  return Object.assign(paths, { directory });
}

/** `waits` has the paths whose own open had to ask the server. Caches last, so that no count depends on the time. */
async function useReader(t, options) {
  const mount = await useFileSystem(t, sandbox, { fileCacheTime: LASTING, directoryCacheTime: LASTING, ...options });
  const call = mount.client.call.bind(mount.client);
  const calls = new Set();
  const opened = [];
  const waits = [];
  mount.client.call = (requests, callOptions) => {
    const sent = call(requests, callOptions);
    if (requests.some(({ name }) => name === 'open')) opened.push(callOptions.noDelay ? 'ahead' : 'asked');
    calls.add(sent);
    return sent.finally(() => calls.delete(sent));
  };
  const count = (kind) => opened.filter((other) => other === kind).length;
  const settled = async () => {
    do await Promise.allSettled([...calls, new Promise(setImmediate)]).then(() => new Promise(setImmediate));
    while (calls.size > 0);
  };
  async function read(paths, user = mount) {
    const wrong = [];
    for (const path of paths) {
      const before = count('asked');
      if ((await user.readFile(path)).trim() !== path) wrong.push(path);
      if (count('asked') > before) waits.push(path);
      await settled();
    }
    t.same(wrong, [], 'each file has its own bytes');
  }
  return { ...mount, read, waits, guesses: () => count('ahead') };
}

/** A reader that has read the first five of twelve files, and so has the others in hand. */
async function useStartedReader(t, options, files) {
  const [reader, paths] = [await useReader(t, options), await makeFiles(padded(12), files)];
  await reader.list(paths.directory);
  await reader.read(paths.slice(0, 5));
  return { reader, paths };
}

t.afterEach(() => Promise.all([sandbox.release(), sandbox.configure({ delegations: true })]));

const ORDERS = {
  'of the listing': (paths) => paths,
  'of names': (paths) => paths.toSorted(),
  'of numbers': ({ length, directory }) => numbers(length).map((number) => `${directory}/${number}`),
};
for (const [name, arrange] of Object.entries(ORDERS))
  t.test(`opens in the order ${name} are foreseen, and cost no more requests`, async (t) => {
    const [reader, paths] = [await useReader(t), await makeFiles(shuffled(numbers(24)))];
    await reader.list(paths.directory);
    const operations = await operationsDuring(sandbox, () => reader.read(arrange(paths)));
    t.same(reader.waits, arrange(paths).slice(0, 3));
    t.match(operations, { open: 24, read: 24 });
  });

t.test('the pace is kept into the next directory', async (t) => {
  const { reader, paths } = await useStartedReader(t);
  const next = await makeFiles(padded(8));
  await reader.list(next.directory);
  await reader.read([...paths.slice(5), ...next]);
  t.same(reader.waits, [...paths.slice(0, 3), next[0]]);
});

t.test('after a step to a neighbouring directory, the one beyond is read before it is listed', async (t) => {
  const reader = await useReader(t);
  const [first, second, third] = [await makeFiles(padded(6)), await makeFiles(padded(6)), await makeFiles(padded(6))];
  await reader.list('');
  for (const paths of [first, second]) {
    await reader.list(paths.directory);
    await reader.read(paths);
  }
  await reader.read(third);
  t.same(reader.waits, [...first.slice(0, 3), second[0]]);
  t.equal(reader.guesses(), 14);
});

t.test('what was read of the next directory', async (t) => {
  async function usePrepared(t, options) {
    const [reader, directories] = [await useReader(t, options), []];
    while (directories.length < 4) directories.push(await makeFiles(padded(4)));
    await reader.list('');
    for (const paths of directories.slice(0, 2)) {
      await reader.list(paths.directory);
      await reader.read(paths);
    }
    return { reader, next: directories[2], beyond: directories[3] };
  }

  await t.test('costs only the revalidation when it is opened', async (t) => {
    const { reader, next, beyond } = await usePrepared(t);
    for (const { directory } of [next, beyond]) {
      const { access, readDir } = await operationsDuring(sandbox, () => reader.list(directory));
      t.same({ access, readDir }, { access: 1, readDir: undefined });
    }
  });

  await t.test("hides no other client's change", async (t) => {
    const { reader, next } = await usePrepared(t);
    const other = await useFileSystem(t, sandbox);
    await other.writeFile(next[0], 'rewritten');
    await other.rename(next[1], `${next.directory}/new`);
    t.same((await reader.list(next.directory)).toSorted(), ['001', '003', '004', 'new']);
    t.equal(await reader.readFile(next[0]), 'rewritten');
  });

  await t.test('outlasts a change of that directory', async (t) => {
    const { reader, next } = await usePrepared(t);
    await sandbox.writeFile(`${next.directory}/new`, '');
    await reader.list(next.directory);
    await reader.read(next);
    t.notOk(reader.waits.some((path) => next.includes(path)));
  });

  await t.test('answers no other user', async (t) => {
    const { reader, next, beyond } = await usePrepared(t, { allowOther: true });
    const stranger = reader.as({ uid: 7, gid: 7 });
    t.match(await operationsDuring(sandbox, () => stranger.list(beyond.directory)), { readDir: 1 });
    t.match(await operationsDuring(sandbox, () => reader.read(next.slice(0, 2), stranger)), { open: 2, read: 2 });
  });
});

t.test('a first page goes with the opening of a directory, while its neighbours are being read', async (t) => {
  const [reader, directories] = [await useReader(t), []];
  while (directories.length < 3) directories.push((await makeFiles(['a'])).directory);
  const open = (path) => operationsDuring(sandbox, async () => reader.fs.opendir(ROOT, await reader.nodeOf(path)));
  await reader.list(directories[0]);
  t.equal((await open(directories[1])).readDir, 1);
  t.equal((await open(directories[2])).readDir, undefined, 'not after one that was left unread');
});

t.test('a directory is listed for a program that knows its names', async (t) => {
  const [reader, paths] = [await useReader(t), await makeFiles(shuffled(padded(24)))];
  await reader.read(paths.toSorted());
  t.same(reader.waits, paths.toSorted().slice(0, 10));
});

t.test('opens in no order start nothing', async (t) => {
  const [reader, paths] = [await useReader(t), await makeFiles(padded(12))];
  await reader.list(paths.directory);
  await reader.read([7, 2, 3, 9, 0, 11, 5, 6, 1].map((index) => paths[index]));
  t.equal(reader.guesses(), 0);
});

for (const delegations of [true, false])
  t.test(`an open sees every earlier close, ${delegations ? 'with' : 'without'} delegations`, async (t) => {
    await sandbox.configure({ delegations });
    const { reader, paths } = await useStartedReader(t, {}, { size: 70_000 });
    t.equal(reader.guesses(), 9);
    const other = await useFileSystem(t, sandbox);
    await other.writeFile(paths[5], 'rewritten'.padEnd(70_000));
    await other.unlink(paths[6]);
    await other.rename(paths[7], 'elsewhere');
    await other.writeFile(paths[7], 'replaced');
    await other.change(paths[8], { size: 2 });
    const again = (path) => reader.readFile(path).catch(() => reader.readFile(path));
    t.equal((await reader.readFile(paths[5])).trim(), 'rewritten');
    t.equal(await outcome(again(paths[6])), 'ENOENT');
    t.equal(await again(paths[7]), 'replaced');
    t.equal(await reader.readFile(paths[8]), paths[8].slice(0, 2));
  });

t.test('a file that lost its name between the listing and the guess is not opened by that name', async (t) => {
  const [reader, paths] = [await useReader(t), await makeFiles(padded(8))];
  await reader.list(paths.directory);
  const nodes = await Promise.all(paths.map(reader.nodeOf));
  const open = (index) => outcome(reader.fs.open(ROOT, nodes[index], O_RDONLY));
  await (await useFileSystem(t, sandbox)).rename(paths[4], 'rotated');
  for (const index of [0, 1, 2]) await open(index);
  await eventually('the guesses', () => reader.fs.counts().delegations === 7);
  t.equal(await open(4), 'ESTALE');
});

/** Holds back the calls that `matches`, or only their replies, until `pass`. */
function holdBack({ client }, matches, what) {
  const { call } = client;
  const [reached, passage] = [deferred(), deferred()];
  client.call = async (requests, options) => {
    if (!requests.some(({ name }) => matches(name, options))) return call(requests, options);
    const reply = what === 'replies' ? await call(requests, options) : undefined;
    reached.resolve();
    await passage.promise;
    return reply ?? call(requests, options);
  };
  return { reached: reached.promise, pass: passage.resolve };
}

const CREATOR = { ...ROOT, purpose: 'create' };

for (const [operation, ask] of Object.entries({
  lookup: ({ fs }, directory) => fs.lookup(CREATOR, directory, Buffer.from('005')),
  readDir: async ({ fs }, directory) => fs.readdir(ROOT, await fs.opendir(ROOT, directory), 0n, () => true),
}))
  t.test(`a late reply to ${operation} does not vouch for a name that went before the guess`, async (t) => {
    const [reader, paths] = [await useReader(t), await makeFiles(padded(8))];
    await reader.list(paths.directory);
    const [directory, ...nodes] = await Promise.all([paths.directory, ...paths.slice(0, 3)].map(reader.nodeOf));
    // A page is asked for again once the attributes of one of its entries have run out.
    await reader.readFile(paths[7]);
    await sandbox.recallDelegations(paths[7]);
    const { reached, pass } = holdBack(reader, (name) => name === operation, 'replies');
    const late = ask(reader, directory);
    await reached;
    await (await useFileSystem(t, sandbox)).rename(paths[4], `rotated ${operation}`);
    await sandbox.writeFile(paths[4], 'replaced');
    for (const node of nodes) await reader.fs.open(ROOT, node, O_RDONLY);
    await eventually('the guesses', () => reader.fs.counts().delegations === 7);
    pass();
    await late;
    const { node } = await reader.fs.lookup(ROOT, directory, Buffer.from('005'));
    t.equal(await outcome(reader.fs.open(ROOT, node, O_RDONLY)), 'ESTALE');
    t.equal(await reader.readFile(paths[4]), 'replaced');
  });

t.test('a guess that is slow on its way vouches for nothing that was learnt meanwhile', async (t) => {
  const [reader, paths] = [await useReader(t), await makeFiles(padded(8))];
  const { pass } = holdBack(reader, (name, options) => name === 'open' && options.noDelay, 'calls');
  await reader.list(paths.directory);
  await reader.read(paths.slice(0, 3));
  // A change to the directory drops its names, and the inodes that only they kept.
  await sandbox.writeFile(`${paths.directory}/new`, '');
  await reader.list(paths.directory);
  await reader.as(CREATOR).lookup(paths[4]);
  await sandbox.writeFile(paths[4], 'longer than it was before');
  pass();
  await eventually('the guesses', () => reader.fs.counts().delegations === 7);
  t.equal(await reader.readFile(paths[4]), 'longer than it was before');
});

t.test('nor does its delegation outlive what it brought', async (t) => {
  const [reader, paths] = [await useReader(t), await makeFiles(padded(8))];
  await reader.list(paths.directory);
  await reader.read(paths.slice(0, 5));
  // A guess keeps its inode until it is used, and the kernel until it forgets both lookups.
  reader.fs.forget(await reader.nodeOf(paths[4]), 2);
  await sandbox.writeFile(`${paths.directory}/new`, '');
  await reader.list(paths.directory);
  await reader.as(CREATOR).lookup(paths[4]);
  await reader.read([paths[4]]);
  t.equal(reader.waits.at(-1), paths[4]);
});

t.test(
  'no delegation is kept while its forerunner is on the way back, when a recall would pass unheeded',
  async (t) => {
    const [reader, [path]] = [await useReader(t), await makeFiles(['only'])];
    const { reached, pass } = holdBack(reader, (name) => name === 'returnDelegation', 'calls');
    const file = await reader.open(path);
    await sandbox.revoke('delegation', path);
    await reader.client.renew();
    await reached;
    await eventually('the revocation to be seen', () => reader.fs.counts().delegations === 0);
    await reader.client.renew();
    await reader.readFile(path);
    t.equal(reader.fs.counts().delegations, 0);
    pass();
    await file.close();
  },
);

t.test("the mount's own changes are seen", async (t) => {
  const { reader, paths } = await useStartedReader(t);
  const file = await reader.open(paths[5], O_RDWR);
  await file.write('X');
  await file.close();
  await reader.change(paths[6], { size: 1 });
  t.same([await reader.readFile(paths[5]), await reader.readFile(paths[6])], [`X${paths[5].slice(1)}`, 'd']);
});

t.test('without delegations', async (t) => {
  t.beforeEach(() => sandbox.configure({ delegations: false }));

  await t.test('a file whose READ goes with its OPEN is left alone', async (t) => {
    t.equal((await useStartedReader(t)).reader.guesses(), 0);
  });

  await t.test('a larger one is saved the READ', async (t) => {
    const { reader, paths } = await useStartedReader(t, {}, { size: 70_000 });
    const { open, read } = await operationsDuring(sandbox, () => reader.read(paths.slice(5)));
    t.same({ open, read }, { open: 7, read: undefined });
  });

  await t.test('nocto saves the OPEN too, and leaves none behind', async (t) => {
    const { reader, paths } = await useStartedReader(t, { closeToOpen: false });
    const { open, read } = await operationsDuring(sandbox, () => reader.read(paths.slice(5, 9)));
    t.same({ open, read }, { open: undefined, read: undefined });
    await reader.unlink(paths[9]);
    t.equal(reader.fs.counts().opens, 2, 'a file is closed before it is removed');
    await reader.fs.shutdown(30_000);
    t.match(await sandbox.state(), { opens: 0 });
  });
});

t.test("no user gets another's guess", async (t) => {
  const { reader, paths } = await useStartedReader(t, { allowOther: true }, { mode: 0o640, gid: 5 });
  t.equal(await outcome(reader.as({ uid: 7, gid: 7 }).readFile(paths[6])), 'EACCES');
  const operations = await operationsDuring(sandbox, () => reader.read([paths[7]], reader.as({ uid: 8, gid: 5 })));
  t.match(operations, { open: 1, read: 1 });
});

t.test("a guess that fails is not the reader's failure", async (t) => {
  const [reader, paths] = [await useReader(t), await makeFiles(padded(12))];
  await reader.list(paths.directory);
  await reader.read(paths.slice(0, 3));
  await sandbox.inject('mds', { operation: 'open', status: 'DELAY' });
  await sandbox.inject('mds', { operation: 'read', status: 'IO' });
  await reader.read(paths.slice(3));
  t.equal(reader.waits.length, 4);
});

t.test('guesses are bounded, and stop when they are wasted', async (t) => {
  const [reader, paths] = [await useReader(t), await makeFiles(padded(200))];
  await reader.list(paths.directory);
  await reader.read(paths.slice(0, 6));
  t.equal(reader.guesses(), 3 + 32);
  await reader.read(paths.slice(100, 103));
  await eventually('the unused delegations to go back', () => reader.fs.counts().delegations === 9);
  await reader.read(paths.slice(150, 155));
  t.equal(reader.guesses(), 3 + 32, 'three opens in order are no longer enough');
  await reader.read(paths.slice(155, 160));
  t.same(reader.waits.at(-1), paths[155], 'six are');
});

t.test('so are their bytes', async (t) => {
  const [reader, paths] = [await useReader(t), await makeFiles(padded(16), { size: 512 * 1024 })];
  await reader.list(paths.directory);
  await reader.read(paths.slice(0, 5));
  t.equal(reader.guesses(), 2 + 8);
});
