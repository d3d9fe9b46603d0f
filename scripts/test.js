/** `test.js [--interop] [tap's arguments]`: installs, builds and runs a suite, or the files that are named. */
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { build, buildTap, demand, Requirement, ROOT, run, TO_MOUNT, toolPath } from './project.js';

const isInterop = process.argv[2] === '--interop';
const args = process.argv.slice(isInterop ? 3 : 2);

demand(isInterop ? [...TO_MOUNT, Requirement.root] : TO_MOUNT);
build();
buildTap();

if (isInterop) {
  run(join(ROOT, 'test/lab/lab'), ['install']);
  const files = readdirSync(join(ROOT, 'test/interop')).filter((name) => name.endsWith('.test.js'));
  if (!args.some((arg) => arg.endsWith('.js'))) args.push(...files.map((name) => `test/interop/${name}`));
  // Files that need the same server take turns, and their time limits run while they wait.
  args.unshift('--jobs=3', '--timeout=900');
}

// A test that does not run proves nothing, and in CI nobody reads the summary.
if (!['', '0', 'false'].includes(process.env.CI ?? '')) args.unshift('--fail-skip', '--fail-todo', '--fail-only');

// No test needs them, and Node would parse them at the start of every process.
delete process.env.NODE_EXTRA_CA_CERTS;

run(toolPath('tap'), args);
