/** `test.js [--interop] [files, or tap's arguments]`: installs, builds and runs a suite, or the files that are named. */
import { join } from 'node:path';
import { build, buildTap, demand, Requirement, ROOT, run, TO_MOUNT, toolPath } from './project.js';
import { INTEROP, UNIT } from './suites.js';

const isInterop = process.argv[2] === '--interop';
const args = process.argv.slice(isInterop ? 3 : 2);
const suite = isInterop ? INTEROP : UNIT;

demand(isInterop ? [...TO_MOUNT, Requirement.root] : TO_MOUNT);
build();
buildTap();
if (isInterop) run(join(ROOT, 'test/lab/lab'), ['install']);

// A test that does not run proves nothing, and in CI nobody reads the summary.
if (!['', '0', 'false'].includes(process.env.CI ?? ''))
  Object.assign(process.env, { TAP_FAIL_SKIP: '1', TAP_FAIL_TODO: '1', TAP_FAIL_ONLY: '1' });

// Node would parse these at the start of every process, and only npm needs them.
if (process.env.NODE_EXTRA_CA_CERTS) process.env.REGISTRY_CA_CERTS = process.env.NODE_EXTRA_CA_CERTS;
delete process.env.NODE_EXTRA_CA_CERTS;

const isFile = (arg) => /^[^-*][^*]*\.js$/.test(arg);
if (args.every(isFile)) {
  // It needs tap, which a fresh clone has only now.
  const { runFiles } = await import('./runner.js');
  await runFiles(args.length > 0 ? args : suite.files(), suite);
} else {
  const files = isInterop && !args.some(isFile) ? suite.files() : [];
  run(toolPath('tap'), [`--timeout=${suite.seconds}`, ...args, ...files]);
}
