import t from 'tap';
import { useMount } from '../support/mount.js';
import { POSIX_MOUNT_OPTIONS, runPosixChecks, tookPath } from '../support/posix-checks.js';
import { useSandbox } from '../support/sandbox.js';

t.test('the POSIX checks hold beyond a referral', async (t) => {
  const [home, away] = [await useSandbox(t), await useSandbox(t)];
  await home.refer('away', [{ server: `${away.host}.${away.port >> 8}.${away.port & 255}`, path: '/export' }]);
  const mount = await useMount(t, home.source, [home.mountOptions, POSIX_MOUNT_OPTIONS]);
  await runPosixChecks(t, mount.path('away'), {});
  await tookPath(t, mount, 'mds');
});
