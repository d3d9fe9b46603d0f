/** Imported first, this runs the test file again under test/lab/isolated, where nothing can reach the host's network. */
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

if (process.env.LAB_ISOLATED === undefined) {
  const isolated = fileURLToPath(new URL('../lab/isolated', import.meta.url));
  const { status } = spawnSync('setpriv', ['--pdeathsig', 'TERM', isolated, process.execPath, process.argv[1]], {
    stdio: 'inherit',
    env: { ...process.env, LAB_ISOLATED: '1' },
  });
  process.exit(status ?? 1);
}
