import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { runPosixChecks } from '../support/posix-checks.js';

t.test('the POSIX checks hold on a local directory', async (t) => {
  const directory = mkdtempSync(join(tmpdir(), 'pnfs-posix-'));
  t.teardown(() => rmSync(directory, { recursive: true }));
  chmodSync(directory, 0o755);
  await runPosixChecks(t, directory);
});
