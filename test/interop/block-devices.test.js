/** The block layout against Linux's server: through a real block device, and with a daemon that is stopped. */
import { spawn } from 'node:child_process';
import { open, writeFile } from 'node:fs/promises';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { KiB, MiB, sha256, sha256OnLab } from '../support/data-checks.js';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { cleanEnv, run } from '../support/process.js';
import { seeded } from '../support/random.js';
import { checkDirectData, checkFileSystemIsClean } from './disk-checks.js';
import { checkOverwriteIsSeen, checkSilenceStopsWrites } from './disk-safety.js';

const LEASE_SECONDS = 10;

const lab = await useLab(t, 'block', { LAB_LEASE: LEASE_SECONDS });
const onServer = sha256OnLab(lab);
const mountWith = (t, device) => useMount(t, lab.source, ['layouts=block', 'smallfile=0', `device=${device}`]);

for (const sectorSize of [512, 4096]) {
  t.test(`the data tests pass through a loop device with sectors of ${sectorSize} bytes`, async (t) => {
    const loop = (await run('losetup', ['--find', '--show', `--sector-size=${sectorSize}`, lab.DISK_IMAGE])).trim();
    t.teardown(() => run('losetup', ['--detach', loop]));
    await checkDirectData(t, lab, { mount: () => mountWith(t, loop), path: 'block', seed: sectorSize });
  });
}

t.test("Linux's server takes a commit of hundreds of extents", async (t) => {
  const mount = await mountWith(t, lab.DISK_IMAGE);
  const model = Buffer.alloc(600 * 8 * KiB);
  await lab.exec(`fallocate -l ${model.length} scattered`);
  const file = await open(mount.path('scattered'), 'r+');
  for (let offset = 100; offset < model.length; offset += 8 * KiB) {
    await file.write(model, offset, model.write(`at ${offset}`, offset), offset);
  }
  await file.close();
  t.equal(await onServer('scattered'), sha256(model));
  t.match(await mount.status(), { bytes: { written: { mds: 0 } } });
});

/**
 * Fills one MiB of a file for each order. It is a process of its own because any child of a process with the file open
 * would wait, in closing it, for the stopped daemon.
 */
function startWriter(t, path) {
  const script = `
    const fd = fs.openSync(process.argv[1], 'w');
    readline.createInterface(process.stdin).on('line', (line) => {
      const { text, offset, sync } = JSON.parse(line);
      try {
        fs.writeSync(fd, Buffer.alloc(${MiB}, text), 0, ${MiB}, offset);
        if (sync) fs.fsyncSync(fd);
        console.log('written');
      } catch (error) {
        console.log(error.code);
      }
    });`;
  const child = spawn(process.execPath, ['-e', script, path], { env: cleanEnv, stdio: ['pipe', 'pipe', 'inherit'] });
  t.teardown(() => child.stdin.end());
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]();
  return async (text, { offset = 0, sync = true } = {}) => {
    child.stdin.write(`${JSON.stringify({ text, offset, sync })}\n`);
    return (await answers.next()).value;
  };
}

async function firstBlockOnDisk(name) {
  return 512 * Number(/^\s*0: \[0\.\.\d+\]: (\d+)/m.exec(await lab.exec(`xfs_bmap ${name}`))[1]);
}

async function imageAt(offset) {
  const image = await open(lab.DISK_IMAGE);
  return (await image.read(Buffer.alloc(MiB), 0, MiB, offset).finally(() => image.close())).buffer;
}

for (const seconds of [4, LEASE_SECONDS + 3]) {
  t.test(`a daemon that was stopped for ${seconds} s writes nothing under its old layout`, async (t) => {
    const name = `stopped-${seconds}`;
    const [mount, other] = await Promise.all([mountWith(t, lab.DISK_IMAGE), mountWith(t, lab.DISK_IMAGE)]);
    const write = startWriter(t, mount.path(name));
    t.equal(await write('before the stop.'), 'written');
    const oldPlace = await firstBlockOnDisk(name);
    const rewritten = seeded(name).bytes(2 * MiB);
    t.equal((await mount.status()).layouts.held, 1, 'it holds a layout');
    await write('not committed', { offset: MiB, sync: false });

    process.kill(mount.pid, 'SIGSTOP');
    const late = write('during the stop.');
    let bystander;
    try {
      const stop = sleep(seconds * 1000);
      await lab.exec(`truncate -s 0 ${name} && sync && head -c 4M /dev/urandom >${name}-bystander && sync`);
      await writeFile(other.path(name), rewritten, { flag: 'r+' });
      t.not(await firstBlockOnDisk(name), oldPlace, 'the file has moved');
      bystander = await imageAt(oldPlace);
      await stop;
    } finally {
      process.kill(mount.pid, 'SIGCONT');
    }

    t.equal(await late, 'written');
    t.ok(bystander.equals(await imageAt(oldPlace)), 'its old blocks are untouched');
    // The second MiB is sent again, unless its commit slipped in before the stop.
    const allowed = [sha256(rewritten.fill('during the stop.', 0, MiB)), sha256(rewritten.fill('not committed', MiB))];
    t.ok(allowed.includes(await onServer(name)), 'the file holds the late writes on top of the new contents');
  });
}

const direct = ['layouts=block', 'smallfile=0', `device=${lab.DISK_IMAGE}`];
t.test('an overwrite in place reaches other clients', (t) => checkOverwriteIsSeen(t, lab, direct));
t.test('nothing is written while the server is silent', (t) => checkSilenceStopsWrites(t, lab, direct));

t.test('the file system is clean afterwards', (t) => checkFileSystemIsClean(t, lab));
