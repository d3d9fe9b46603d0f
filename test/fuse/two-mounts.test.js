/** Two mounts of the sandbox. test/interop/two-mounts.test.js adds several users, and others' servers. */
import t from 'tap';
import { useMount } from '../support/mount.js';
import { useSandbox } from '../support/sandbox.js';
import { runTwoMountChecks } from '../support/two-mounts/checks.js';

t.test('each mount sees what it must of the other', async (t) => {
  const sandbox = await useSandbox(t, {});
  const mounts = await Promise.all([1, 2].map(() => useMount(t, sandbox.source, sandbox.mountOptions)));
  await runTwoMountChecks(t, mounts, []);
  t.same(await sandbox.violations(), []);
});
