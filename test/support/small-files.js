/** Everyday work on 500 files of 8 KiB in 10 directories, and the requests that it costs a Linux server. */
import { createHash } from 'node:crypto';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { startMount } from './mount.js';
import { eventually, run } from './process.js';
import { seeded } from './random.js';

const CAT = 'find tree -type f | LC_ALL=C sort | xargs cat | sha256sum | cut -c-64';

/** `linux` is what the client of Linux 6.1 sends. */
const STEPS = [
  { name: 'tar x --no-same-owner', script: 'tar x --no-same-owner -f "$ARCHIVE"', linux: 3046, target: 2200 },
  { name: 'ls -lR', script: "ls -lR tree | grep -c ' 8192 '", prints: () => '500', linux: 34, target: 34 },
  { name: 'find and cat', script: CAT, prints: (sha256) => sha256, linux: 1537, target: 1050 },
  { name: 'the same again', script: CAT, prints: (sha256) => sha256, linux: 24, target: 24, keepsMount: true },
  { name: 'rm -r', script: 'rm -r tree', linux: 558, target: 558 },
];

async function makeArchive(folder) {
  const random = seeded('small files');
  const hash = createHash('sha256');
  for (let directory = 0; directory < 10; directory++) {
    mkdirSync(join(folder, `tree/d${directory}`), { recursive: true });
    for (let file = 10; file < 60; file++) {
      const bytes = random.bytes(8192);
      hash.update(bytes);
      writeFileSync(join(folder, `tree/d${directory}/f${file}`), bytes);
    }
  }
  await run('tar', ['c', '--mode=u=rwX,go=rX', '-f', 'tree.tar', 'tree'], { cwd: folder });
  return { archive: join(folder, 'tree.tar'), sha256: hash.digest('hex') };
}

/**
 * Runs each step on a fresh mount of a knfsd in the lab, and checks what it prints. Gives `{ name, requests, linux,
 * target, seconds }` for each. The CLOSEs that follow a step are counted with it; mounting and unmounting are not.
 */
export async function countRequests(lab, options) {
  const folder = mkdtempSync(join(tmpdir(), 'pnfs-small-files-'));
  const rows = [];
  let mount;
  try {
    const { archive, sha256 } = await makeArchive(folder);
    for (const { name, script, prints, linux, target, keepsMount } of STEPS) {
      if (!keepsMount) {
        await mount?.unmount();
        await mount?.stop();
        mount = undefined;
        mount = await startMount(lab.source, options);
      }
      const before = await lab.counters();
      const startedAt = performance.now();
      const env = { ARCHIVE: archive, DIR: mount.dir };
      const printed = await run('bash', ['-ec', `set -o pipefail; cd "$DIR"; ${script}`], { env });
      const seconds = (performance.now() - startedAt) / 1000;
      if (printed.trim() !== (prints?.(sha256) ?? '')) throw new Error(`${name} printed ${printed}`);
      await eventually('the last CLOSE', async () => (await mount.status()).state.opens === 0);
      rows.push({ name, requests: (await lab.counters()).compounds - before.compounds, linux, target, seconds });
    }
    return rows;
  } catch (cause) {
    throw new Error(`after ${rows.length} steps: ${cause.message}\n${mount?.log() ?? ''}`, { cause });
  } finally {
    await mount?.stop();
    rmSync(folder, { recursive: true });
  }
}
