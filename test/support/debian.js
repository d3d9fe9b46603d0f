/** The lab's Debian root, with this Node in it. For tests that import isolated.js. */
import { cpSync, existsSync, mkdirSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run } from './process.js';

export const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));

const DEBIAN = join(process.env.LAB_CACHE ?? '/var/cache/pnfs-lab', 'debian');

/** In the test's own /run, which goes with it. */
export const SCRATCH = '/run/lab';

/** Gives the path of a root that may be changed. */
export async function makeRoot() {
  const [root, upper, work] = ['root', 'upper', 'work'].map((name) => join(SCRATCH, name));
  for (const path of [root, upper, work]) mkdirSync(path, { recursive: true });
  await run('mount', ['-t', 'overlay', '-o', `lowerdir=${DEBIAN},upperdir=${upper},workdir=${work}`, 'debian', root]);
  const prefix = dirname(dirname(realpathSync(process.execPath)));
  for (const part of ['bin/node', 'bin/npm', 'include/node', 'lib/node_modules/npm']) {
    if (existsSync(join(prefix, part))) {
      cpSync(join(prefix, part), join(root, 'usr/local', part), { recursive: true, verbatimSymlinks: true });
    }
  }
  return root;
}
