/** Builds the first release out of git's history, as a baseline that is measured in the same run. */
import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '../test/support/process.js';

const COMMIT = '14dc077';
const ROOT = join(import.meta.dirname, '..');

/** Gives the path of its command. */
export async function buildFirstRelease(scratch) {
  const [archive, cwd] = [join(scratch, 'release.tar'), join(scratch, 'release')];
  mkdirSync(cwd);
  await run('git', ['archive', `--output=${archive}`, COMMIT], { cwd: ROOT });
  await run('tar', ['-xf', archive], { cwd });
  symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
  await run(join(ROOT, 'node_modules/.bin/tsc'), [], { cwd });
  await run(process.execPath, ['native-helpers/build.js'], { cwd });
  return join(cwd, 'bin/pnfs-mount.js');
}
