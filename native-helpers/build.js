/**
 * Compiles keeper.c into build/pnfs-keeper, and every other C file of this folder into build/pnfs-helper.node. It needs
 * only `cc` (or $CC) and Node's headers.
 */
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, realpathSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const folder = dirname(fileURLToPath(import.meta.url));
const addon = join(folder, 'build', 'pnfs-helper.node');
const keeper = join(folder, 'build', 'pnfs-keeper');
const stampFile = join(folder, 'build', 'stamp');
const sources = readdirSync(folder)
  .filter((name) => /\.[ch]$/.test(name))
  .sort();

const FLAGS = [
  ...['-std=gnu11', '-O2', '-Wall', '-Wextra', '-Wno-unused-parameter'],

  ...['-D_GNU_SOURCE', '-D_FILE_OFFSET_BITS=64', '-DNAPI_VERSION=8'],
];

const MODULE_FLAGS = ['-shared', '-fPIC', '-fvisibility=hidden', '-pthread'];

function findHeaders() {
  const besideNode = join(dirname(realpathSync(process.execPath)), '..', 'include', 'node');
  const found = [besideNode, '/usr/include/node'].find((path) => existsSync(join(path, 'node_api.h')));
  if (found === undefined) {
    throw new Error(
      `Node's headers are not in ${besideNode}.\nInstall them (Debian: libnode-dev; Fedora: nodejs-devel).`,
    );
  }
  return found;
}

/** By content, because packing and checking out do not keep files' times. */
function stampOfSources() {
  const hash = createHash('sha256').update(JSON.stringify([process.arch, FLAGS, MODULE_FLAGS, sources]));
  for (const name of sources) hash.update(readFileSync(join(folder, name)));
  return hash.digest('hex');
}

/** A running mount has the old file mapped, so it is replaced and never rewritten. */
async function compile(output, inputs) {
  const compiler = process.env.CC || 'cc';
  const fresh = `${output}.${process.pid}`;
  const args = [...FLAGS, '-o', fresh, ...inputs];
  try {
    const { stderr } = await promisify(execFile)(compiler, args, { cwd: folder });
    process.stderr.write(stderr);
    renameSync(fresh, output);
  } catch (error) {
    if (error.code !== 'ENOENT') throw new Error(error.stderr || error.message);
    throw new Error(`there is no C compiler named "${compiler}".\nInstall one (Debian: gcc), or name it in CC.`);
  }
}

async function build() {
  const stamp = stampOfSources();
  if ([addon, keeper, stampFile].every(existsSync) && readFileSync(stampFile, 'utf8') === stamp) return;
  mkdirSync(dirname(addon), { recursive: true });
  const files = sources.filter((name) => name.endsWith('.c') && name !== 'keeper.c');
  await compile(addon, [...MODULE_FLAGS, '-I', findHeaders(), ...files, '-ldl', '-lrt']);
  await compile(keeper, ['keeper.c']);
  writeFileSync(stampFile, stamp);
}

await build().catch((error) => {
  console.error(`pnfs-mount: cannot build the native helper: ${error.message}`);
  process.exitCode = 1;
});
