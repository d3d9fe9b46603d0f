/**
 * Makes dist/late-code.pack from what tsc has compiled: all that a daemon may need after its start, with the libraries
 * that it uses. src/support/late.ts reads it.
 */
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join, relative } from 'node:path';
import { build, transform } from 'esbuild';
import { bundleDaemon } from './bundle-daemon.js';
import { BUNDLING, LATE_CALL, replace } from './bundling.js';
import { ROOT } from './project.js';

/** What these import without `late` is loaded as a daemon starts. */
const DAEMONS = ['dist/cli/daemon-life.js', 'dist/cli/mount.js', 'dist/cli/sidecar.js'];
/** Each runs in a process of its own, and so is bundled whole. */
const PROGRAMS = { 'dist/kerberos-agent.js': 'dist/rpc/gss/agent-main.js' };
const TEXTS = ['src/control/control.proto', 'src/control/health.proto', 'src/control/csi.proto'];

const OWN_IMPORT = /(?:from |import |import\()'(\.[^']+)'/g;

/** See src/handover/program.ts. */
const HELPER_OF_A_PROGRAM = `const addon = { exports: {} };
try { process.dlopen(addon, '/proc/self/fd/4'); } catch { addon.exports = undefined; }
export const nativeHelper = () => addon.exports;`;

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const resolve = (from, wanted) => (wanted.startsWith('.') ? join(from, '..', wanted) : wanted);

/** Gives the modules that a daemon imports as it starts, and the target of each late call that it can come to. */
function survey() {
  const targetByName = new Map();
  const visit = (path, seen) => {
    if (seen.has(path) || !path.startsWith('dist/')) return;
    seen.add(path);
    const source = read(path);
    for (const [, label, wanted, library] of source.matchAll(LATE_CALL)) {
      const [name, target] = [label ?? library, library ?? resolve(path, wanted)];
      if ((targetByName.get(name) ?? target) !== target) throw new Error(`two late imports are named ${name}`);
      targetByName.set(name, target);
    }
    for (const [, wanted] of source.replace(LATE_CALL, '').matchAll(OWN_IMPORT)) visit(resolve(path, wanted), seen);
  };
  const [early, late] = [new Set(), new Set()];
  for (const path of DAEMONS) visit(path, early);
  for (const target of targetByName.values()) visit(target, late);
  return { early, targetByName };
}

/** Gives the files of CommonJS by their paths, in which no module is twice. */
async function bundleLate({ early, targetByName }) {
  const shared = new Set([...targetByName.values()].filter((target) => early.has(target)));
  const leaveEarly = ({ path: wanted, resolveDir }) => {
    const path = relative(ROOT, join(resolveDir, wanted));
    if (!early.has(path)) return undefined;
    shared.add(path);
    return { path: `../${path}`, external: true };
  };
  const entries = [...targetByName].filter(([, target]) => !early.has(target));
  const { outputFiles, metafile } = await build({
    ...BUNDLING,
    entryPoints: Object.fromEntries(entries),
    outdir: 'late',
    splitting: true,
    plugins: [{ name: 'early', setup: ({ onResolve }) => onResolve({ filter: /^\./ }, leaveEarly) }],
  });
  // Node compiles an ES module only from a file, or with an experimental flag.
  const asCommonJs = {
    format: 'cjs',
    supported: { 'dynamic-import': false },
    logOverride: { 'empty-import-meta': 'error' },
  };
  const files = await Promise.all(
    outputFiles.map(async ({ path, text }) => [
      `late/${basename(path)}`,
      `'use strict';${(await transform(text, asCommonJs)).code}`,
    ]),
  );
  const pathOf = ([name, target]) => [name, early.has(target) ? target : `late/${name}.js`];
  const pathByName = Object.fromEntries([...targetByName].map(pathOf));
  return { files, shared: [...shared].sort(), pathByName, inputs: Object.keys(metafile.inputs) };
}

async function bundleProgram([path, entry]) {
  const setup = ({ onLoad }) =>
    onLoad({ filter: /dist\/native\/helper\.js$/ }, () => ({ contents: HELPER_OF_A_PROGRAM }));
  const { outputFiles } = await build({ ...BUNDLING, entryPoints: [entry], plugins: [{ name: 'helper', setup }] });
  writeFileSync(join(ROOT, path), outputFiles[0].text);
  return path;
}

/** The pack holds copies of libraries, whose licences must go with it. */
function licencesOf(inputs) {
  const packages = new Set(inputs.flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []));
  return [...packages].sort().map((directory) => {
    const { name, version, license } = JSON.parse(read(`${directory}/package.json`));
    const notices = readdirSync(join(ROOT, directory)).filter((file) => /^(licen[cs]e|notice)/i.test(file));
    return [`==== ${name} ${version} (${license})`, ...notices.map((file) => read(`${directory}/${file}`))].join(
      '\n\n',
    );
  });
}

async function pack() {
  const { files, shared, pathByName, inputs } = await bundleLate(survey());
  const programs = await Promise.all(Object.entries(PROGRAMS).map(bundleProgram));
  const all = [...files, ...[...programs, ...TEXTS].map((path) => [path, read(path)])];
  const rangeByPath = {};
  let end = 0;
  for (const [path, text] of all) {
    const start = end;
    end += Buffer.byteLength(text);
    rangeByPath[path] = [start, end];
  }
  const index = JSON.stringify({ shared, pathByName, rangeByPath });
  replace('dist/late-code.pack', Buffer.from([index, '\n', ...all.map(([, text]) => text)].join('')));
  replace('dist/late-code.licences.txt', Buffer.from(licencesOf(inputs).join('\n')));
  await bundleDaemon(shared);
}

await pack();
