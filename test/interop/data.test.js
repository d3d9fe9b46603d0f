import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import t from 'tap';
import { checkData, MiB, sha256OnLab, writeSeededFile } from '../support/data-checks.js';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { run } from '../support/process.js';
import { seeded } from '../support/random.js';

const LARGE = 256 * MiB;

const dataChecks = (t, lab, options, settings) =>
  checkData(t, {
    mount: () => useMount(t, lab.source, `smallfile=0,${options}`),
    sha256OnServer: sha256OnLab(lab),
    ...settings,
  });

/** How far knfsd's counters of READ and WRITE move during `work`. */
async function requestsDuring(lab, work) {
  const before = await lab.counters();
  await work();
  const after = await lab.counters();
  return Object.fromEntries(['read4', 'write4', 'read3', 'write3'].map((name) => [name, after[name] - before[name]]));
}

async function takeTurnsAppending(t, lab, options) {
  const mounts = [await useMount(t, lab.source, options), await useMount(t, lab.source, options)];
  const lines = Array.from({ length: 40 }, (_, index) => `line ${index} ${'x'.repeat(index * 7)}\n`);
  for (const [index, line] of lines.entries()) await writeFile(mounts[index % 2].path('turns'), line, { flag: 'a' });
  t.equal(await lab.exec('cat turns'), lines.join(''), 'the server has every line');
  t.equal(
    await readFile(mounts[0].path('turns'), 'utf8'),
    lines.join(''),
    'and so has the mount that wrote less recently',
  );
  await lab.exec('rm turns');
}

async function runRealTools(t, lab, options) {
  const { dir } = await useMount(t, lab.source, options);
  const shell = (script) =>
    run('bash', ['-ec', script], {
      env: { DIR: dir, SCRATCH: t.testdir(), SRC: join(import.meta.dirname, '../../src/nfs4') },
    });
  await t.resolves(
    shell('mkdir "$DIR/tree"; tar c -C "$SRC" . | tar x -C "$DIR/tree"; diff -r "$SRC" "$DIR/tree"'),
    'tar x',
  );
  const git = `
    cp -r "$SRC" "$SCRATCH/origin"; cd "$SCRATCH/origin"; git init -q; git add .
    git -c user.name=test -c user.email=test@localhost commit -qm first
    git clone -q --no-local . "$DIR/clone"; git -C "$DIR/clone" fsck --full --strict; test -z "$(git -C "$DIR/clone" status --porcelain)"`;
  await t.resolves(shell(git), 'git clone and git fsck');
  const fio = 'cd "$SCRATCH"; fio --directory="$DIR" --size=8m --rw=randwrite --verify=crc32c --verify_fatal=1';
  const jobs =
    '--name=buffered --bsrange=512-200k --name=direct --direct=1 --ioengine=libaio --iodepth=8 --bs=64k --name=mapped --ioengine=mmap';
  await t.resolves(shell(`${fio} ${jobs}`), 'fio --verify');
}

t.test('block', async (t) => {
  const lab = await useLab(t, 'block');
  const direct = `layouts=block,device=${lab.DISK_IMAGE}`;

  await t.test('data goes straight to the disk', async (t) => {
    const requests = await requestsDuring(lab, () => dataChecks(t, lab, direct, { path: 'block', size: LARGE }));
    t.same(requests, { read4: 0, write4: 0, read3: 0, write3: 0 }, 'the server sees no READ or WRITE');
  });

  await t.test('layouts=none goes through the MDS', (t) =>
    dataChecks(t, lab, 'layouts=none', { path: 'mds', size: 32 * MiB }),
  );

  await t.test('a wrong device is left alone', async (t) => {
    const contents = seeded('wrong').bytes(4 * MiB);
    const wrong = join(t.testdir({ 'wrong.img': contents }), 'wrong.img');
    await dataChecks(t, lab, `layouts=block,device=${wrong}`, { path: 'mds', size: 32 * MiB, seed: 2 });
    t.ok(contents.equals(await readFile(wrong)), 'untouched');
  });

  await t.test('with the disk out of reach, the next layout type serves', async (t) => {
    const mount = await useMount(t, lab.source, 'layouts=block:flexfiles');
    const hash = await writeSeededFile(mount.path('next'), 4 * MiB);
    t.equal(await sha256OnLab(lab)('next'), hash);
    t.has((await mount.status()).bytes.written, { flexfiles: 4 * MiB, block: 0, mds: 0 });
  });

  await t.test('a truncate on the server recalls the layout from a writer', async (t) => {
    const mount = await useMount(t, lab.source, direct);
    const afterPiece = async (written, file) => {
      if (written !== 8 * MiB) return;
      await file.sync();
      await lab.exec('truncate -s 3000000 recalled', { timeout: 30_000 });
    };
    await writeSeededFile(mount.path('recalled'), 16 * MiB, { seed: 1, afterPiece });
    const expected = seeded(1)
      .bytes(16 * MiB)
      .fill(0, 3_000_000, 8 * MiB);
    t.ok(expected.equals(await lab.exec('cat recalled', { encoding: 'buffer' })), 'both took effect, in order');
    const { recalls, bytes } = await mount.status();
    t.equal(recalls, 1);
    t.has(bytes.written, { block: 16 * MiB, mds: 0 });
  });

  await t.test('and from one that never pauses', async (t) => {
    const mount = await useMount(t, lab.source, direct);
    let truncated;
    const afterPiece = (written) => {
      if (written === 128 * MiB) truncated = lab.exec('truncate -s 300M busy', { timeout: 30_000 });
      return written === 250 * MiB && truncated;
    };
    const hash = await writeSeededFile(mount.path('busy'), LARGE, { afterPiece });
    t.equal((await lab.exec(`head -c ${LARGE} busy | sha256sum`)).slice(0, 64), hash);
    t.ok((await mount.status()).recalls >= 1);
    t.equal(await lab.exec('stat -c %s busy; rm busy'), `${300 * MiB}\n`);
  });

  await t.test('two mounts take turns appending, directly', (t) => takeTurnsAppending(t, lab, `smallfile=0,${direct}`));
  await t.test('and with default options', (t) => takeTurnsAppending(t, lab, direct));
  await t.test('real tools work', (t) => runRealTools(t, lab, `smallfile=0,${direct}`));
});

t.test('flex', async (t) => {
  const lab = await useLab(t, 'flex');
  await t.test('data goes straight to the data server', async (t) => {
    const requests = await requestsDuring(lab, () =>
      dataChecks(t, lab, 'layouts=flexfiles', { path: 'flexfiles', size: LARGE }),
    );
    t.has(requests, { read4: 0, write4: 0 }, 'the MDS sees no READ or WRITE');
    t.ok(requests.read3 >= 256 && requests.write3 >= 256, 'the data server does');
  });
  await t.test('two mounts take turns appending', (t) => takeTurnsAppending(t, lab, 'smallfile=0'));
  await t.test('real tools work', (t) => runRealTools(t, lab, 'smallfile=0'));
});

t.test('ganesha', async (t) => {
  const lab = await useLab(t, 'ganesha');
  await t.test('data goes through the MDS', (t) => dataChecks(t, lab, 'nconnect=2', { path: 'mds', size: LARGE }));
  await t.test('in small requests over 4.1', (t) =>
    dataChecks(t, lab, 'vers=4.1,rsize=8192,wsize=4096', { path: 'mds', seed: 2 }),
  );
  await t.test('two mounts take turns appending', (t) => takeTurnsAppending(t, lab, []));
  await t.test('real tools work', (t) => runRealTools(t, lab, []));
});
