import t from 'tap';
import { useMount } from '../support/mount.js';
import { NFS42_FEATURES, POSIX_MOUNT_OPTIONS, runPosixChecks, tookPath } from '../support/posix-checks.js';
import { useSandbox } from '../support/sandbox.js';

/** Small stripes, so that the checks cross them. */
const stripeUnit = 64 * 1024;

const CASES = [
  { path: 'mds', layouts: [], options: ['vers=4.1'], lacks: NFS42_FEATURES },
  { path: 'files', layouts: [{ kind: 'files', stripeUnit }] },
  { path: 'flexfiles', layouts: [{ kind: 'flexfiles', stripes: 2, mirrors: 2, stripeUnit }] },
  { path: 'block', layouts: [{ kind: 'block' }] },
];

for (const { path, layouts, options = [], lacks } of CASES) {
  t.test(`the POSIX checks hold with data going by ${path}`, async (t) => {
    const sandbox = await useSandbox(t, { layouts });
    const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, POSIX_MOUNT_OPTIONS, options]);
    await runPosixChecks(t, mount.dir, { lacks });
    await tookPath(t, mount, path);
    await mount.unmount();
    t.same(await sandbox.violations(), []);
  });
}
