/** What npm runs after an install in a checkout, before a pack, and in the clone that it makes of a git URL. */
import { cpSync, existsSync, mkdirSync, realpathSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { build, demand, Requirement, ROOT, readJson, TO_BUILD } from './project.js';

/**
 * For `npm install --global GIT-URL`, npm prepares its clone with a second install, which is global too. That one
 * replaces the destination and its dependencies by a link to the clone, which is then deleted. This puts them back.
 */
function mendGlobalInstall() {
  const { _PACOTE_NO_PREPARE_: isPreparingClone, npm_config_global_prefix: prefix } = process.env;
  if (!isPreparingClone || !prefix) return;
  const destination = join(prefix, 'lib/node_modules', readJson('package.json').name);
  if (!existsSync(destination) || realpathSync(destination) !== realpathSync(ROOT)) return;
  unlinkSync(destination);
  mkdirSync(destination);
  const needed = Object.entries(readJson('package-lock.json').packages).filter(([path, { dev }]) => path && !dev);
  const paths = [...needed.map(([path]) => path), 'node_modules/.bin/node-gyp-build', 'bin'];
  for (const path of paths.filter((path) => existsSync(join(ROOT, path)))) {
    cpSync(join(ROOT, path), join(destination, path), { recursive: true, verbatimSymlinks: true });
  }
}

// A host with no compiler can still mount, through fuse-native. A tarball must have the helper.
const lack = /^(pack|publish)$/.test(process.env.npm_command ?? '') ? undefined : Requirement.compiler();
if (lack) console.error(`pnfs-mount: ${lack}\nWithout one, only -o frontend=fuse-native works.`);
demand(lack ? [Requirement.node] : TO_BUILD);
build({ withHelper: !lack });
mendGlobalInstall();
