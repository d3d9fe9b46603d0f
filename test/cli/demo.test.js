import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import t from 'tap';
import { isMounted, isRunning, pnfsMount, spawnPnfsMount, unmountDir, useMountPoint } from '../support/mount.js';
import { eventually } from '../support/process.js';

const childrenOf = (pid) => readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g).map(Number);

/** Everything that the demo makes goes under `home`. */
async function startDemo(t, argsFor, awaited = 'Ctrl-C') {
  const { home, dir } = useMountPoint(t);
  const demo = spawnPnfsMount(t, ['demo', ...argsFor(dir)], { env: { TMPDIR: home } });
  await eventually('the demo', () => demo.stdout().includes(awaited) || !isRunning(demo.pid));
  const mountPoint = /Mounted it on (.*)\./.exec(demo.stdout())?.[1];
  t.teardown(() => mountPoint && isMounted(mountPoint) && unmountDir(mountPoint, { lazy: true }));
  const leftovers = () =>
    readdirSync(home).filter((name) => name.startsWith('pnfs-demo') || name.startsWith('pnfs-sandbox'));
  return { ...demo, dir, mountPoint, leftovers };
}

t.test('with no arguments, it stripes a file over four servers and stays until Ctrl-C', async (t) => {
  const demo = await startDemo(t, () => []);
  t.match(demo.stdout(), /verified/);
  t.equal(demo.stdout().match(/^127\.0\.0\.1:\d+ +8 MiB +8 MiB$/gm)?.length, 4);
  t.match(demo.stdout(), /through the metadata server +0 B +0 B\n100% of the data went direct/);
  await writeFile(join(demo.mountPoint, 'mine'), 'still there');
  t.equal(await readFile(join(demo.mountPoint, 'mine'), 'utf8'), 'still there');
  const children = childrenOf(demo.pid);
  demo.kill('SIGINT');
  t.equal(await demo.ended, 0);
  t.equal(demo.stderr(), '');
  t.same(demo.leftovers(), []);
  t.same(children.filter(isRunning), []);
});

for (const layout of ['files', 'block', 'objects', 'draft02', 'metastripe']) {
  t.test(`--layout ${layout} goes direct, and SIGTERM cleans up`, async (t) => {
    const demo = await startDemo(t, (dir) => [dir, '--layout', layout]);
    t.match(demo.stdout(), /verified[\s\S]*through the metadata server +0 B +0 B\n100%/);
    if (layout === 'metastripe') t.equal(demo.stdout().match(/^127\.0\.0\.1:\d+ +\d+ +\d\d +1$/gm)?.length, 4);
    demo.kill('SIGTERM');
    t.equal(await demo.ended, 0);
    t.equal(demo.stderr(), '');
    t.notOk(isMounted(demo.dir));
    t.ok(existsSync(demo.dir), 'a directory that it did not make stays');
    t.same(demo.leftovers(), []);
  });
}

t.test('Ctrl-C in the middle of the writing ends it as cleanly', async (t) => {
  const demo = await startDemo(t, (dir) => [join(dir, 'new')], 'Mounted');
  demo.kill('SIGINT');
  t.equal(await demo.ended, 0);
  t.same([...demo.leftovers(), ...readdirSync(demo.dir)], []);
});

t.test('an unknown layout is refused with the list of those there are', async (t) => {
  const { code, stderr } = await pnfsMount(['demo', '--layout', 'flexfile']);
  t.equal(code, 1);
  t.match(stderr, /no layout named "flexfile"[\s\S]*The layouts are flexfiles, files, block/);
});
