/** SCSI layouts through a mount, against the sandbox: what no lab server does. */
import { open } from 'node:fs/promises';
import t from 'tap';
import { checkData, MiB, sha256 } from '../../support/data-checks.js';
import { useMount } from '../../support/mount.js';
import { eventually } from '../../support/process.js';
import { seeded } from '../../support/random.js';
import { useSandbox } from '../../support/sandbox.js';

const useScsiSandbox = (t, options) => useSandbox(t, { layouts: [{ kind: 'scsi', diskSize: 32 * MiB, ...options }] });
const mountOn = (t, sandbox) => useMount(t, sandbox.source, [...sandbox.mountOptions, 'smallfile=0']);

t.test("the data tests pass under the draft's type number", async (t) => {
  const sandbox = await useScsiSandbox(t, { type: 0x80000005, audited: true });
  const mount = () => mountOn(t, sandbox);
  await checkData(t, { mount, sha256OnServer: sandbox.sha256, path: 'scsi', size: 2 * MiB + 1, steps: 30 });
  await sandbox.auditImages();
  t.same(await sandbox.violations(), []);
});

t.test('what the target loses with its power is written again, not committed', async (t) => {
  const sandbox = await useScsiSandbox(t);
  const mount = await mountOn(t, sandbox);
  const data = seeded('power').bytes(MiB);
  await sandbox.inject('lun0', { operation: 'synchronizeCache', result: { status: 0x08 }, times: Infinity });
  const file = await open(mount.path('file'), 'w');
  await file.write(data);
  const closed = file.close();
  await eventually('a flush', async () => (await sandbox.counters()).lun0.operations.synchronizeCache);
  await sandbox.cutPower('file');
  await sandbox.release();
  await closed;
  t.equal(await sandbox.sha256('file'), sha256(data));
});
