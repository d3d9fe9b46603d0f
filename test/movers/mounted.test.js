/** Large reads and writes through a mount, in the orders and with the failures that make data leave its pipes early. */
import { constants, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { open, writeFile } from 'node:fs/promises';
import t from 'tap';
import { MiB } from '../support/data-checks.js';
import { useMount } from '../support/mount.js';
import { eventually } from '../support/process.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

const SIZE = 24 * MiB + 1234;

const LAYOUTS = {
  mds: [],
  files: [{ kind: 'files', stripes: 2, stripeUnit: MiB }],
  flexfiles: [{ kind: 'flexfiles', stripes: 2, mirrors: 2, stripeUnit: 256 * 1024 }],
};

function pipesOf(pid) {
  const isPipe = (fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`).startsWith('pipe:');
    } catch {
      return false;
    }
  };
  return readdirSync(`/proc/${pid}/fd`).filter(isPipe).length;
}

const threadsOf = (pid) =>
  readdirSync(`/proc/${pid}/task`).map((task) => readFileSync(`/proc/${pid}/task/${task}/comm`, 'utf8').trim());

for (const [path, layouts] of Object.entries(LAYOUTS)) {
  t.test(`by ${path}`, async (t) => {
    const sandbox = await useSandbox(t, { layouts });
    const mount = await useMount(t, sandbox.source, sandbox.mountOptions);
    const random = seeded(path);
    const truth = random.bytes(SIZE);
    await writeFile(mount.path('file'), truth);
    const idlePipes = pipesOf(mount.pid);
    let mostPipes = 0;

    /** Runs of reads from random places, with now and then a write just ahead of the reader. */
    async function wander(flags, { writes = false, fault } = {}) {
      const file = await open(mount.path('file'), flags);
      const into = Buffer.alloc(3 * MiB);
      let wrong = 0;
      for (let step = 0, at = 0; step < 30; step++) {
        if (at >= SIZE || random.chance(0.15)) at = random.below(SIZE);
        if (writes && random.chance(0.2)) {
          const [patch, where] = [random.bytes(5000), Math.min(SIZE - 5000, at + random.below(6 * MiB))];
          await file.write(patch, 0, patch.copy(truth, where), where);
        }
        if (step % 8 === 4) await fault?.();
        const length = random.pick([4096, 200_001, MiB, 3 * MiB]);
        const { bytesRead } = await file.read(into, 0, length, at);
        if (!into.subarray(0, bytesRead).equals(truth.subarray(at, at + length))) wrong++;
        mostPipes = Math.max(mostPipes, pipesOf(mount.pid));
        at += bytesRead;
      }
      await file.close();
      return wrong;
    }

    t.same(await Promise.all([wander('r'), wander('r'), wander(constants.O_DIRECT)]), [0, 0, 0], 'side by side');
    t.equal(await wander('r+', { writes: true }), 0, 'with writes ahead of the reader');
    const { read, written } = (await mount.status()).bytes;
    t.ok(read[path] > 0 && written[path] >= SIZE);
    if (path !== 'mds') t.same([read.mds ?? 0, written.mds ?? 0], [0, 0], 'nothing went through the MDS');
    t.equal(await wander('r', { fault: () => sandbox.resetConnections('*') }), 0, 'across lost connections');

    t.ok(threadsOf(mount.pid).includes('mover'));
    t.ok(mostPipes > idlePipes + 2, 'data went through pipes');
    await eventually('the pipes to be closed', () => pipesOf(mount.pid) <= idlePipes, 15_000);
  });
}
