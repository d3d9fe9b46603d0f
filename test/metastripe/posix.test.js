import t from 'tap';
import { useMount } from '../support/mount.js';
import { POSIX_MOUNT_OPTIONS, runPosixChecks, tookPath } from '../support/posix-checks.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';
import { meanwhile, restripe } from './cluster.js';

async function check(t, dataLayout, run) {
  const sandbox = await useSandbox(t, { layouts: [dataLayout, { kind: 'metastripe' }] });
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, POSIX_MOUNT_OPTIONS]);
  await run(sandbox, () => runPosixChecks(t, mount.dir));
  await tookPath(t, mount, dataLayout.kind);
  const { metastripe } = await mount.status();
  t.same(
    metastripe.servers.map(({ requests, outages }) => requests > 20 && outages === 0),
    [true, true, true],
  );
  await mount.unmount();
  t.same(await sandbox.violations(), []);
  return metastripe;
}

t.test('the POSIX checks hold in striped directories, with data in flexible files', async (t) => {
  const { fallbacks } = await check(t, { kind: 'flexfiles', stripes: 2, stripeUnit: 65536 }, (_, checks) => checks());
  t.same(
    Object.keys(fallbacks).filter((reason) => !/XDEV|DELAY/.test(reason)),
    [],
  );
});

t.test('they hold while the directory in use is restriped, with data on disks', async (t) => {
  const random = seeded('restripe');
  async function restripeNewest(sandbox) {
    const [home] = await sandbox.list();
    const newest = home && (await sandbox.list(home)).at(-1);
    if (newest) await restripe(sandbox, random, `${home}/${newest}`);
    if (random.chance(0.02)) await sandbox.moveObjects();
  }
  const { recalls } = await check(t, { kind: 'block' }, (sandbox, checks) =>
    meanwhile(() => restripeNewest(sandbox), checks),
  );
  t.ok(recalls > 10, `${recalls} layouts were recalled`);
});
