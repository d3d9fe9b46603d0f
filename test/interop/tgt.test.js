/** Our initiator against Debian's tgt, which serves the disk of Linux's server. */
import { existsSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { open as openFile } from 'node:fs/promises';
import t from 'tap';
import { parseLunUrl } from '../../dist/storage/iscsi/address.js';
import { readBack, useFinder } from '../storage/support.js';
import { MiB, sha256OnLab, writeSeededFile } from '../support/data-checks.js';
import { LAB, useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { eventually, run } from '../support/process.js';
import { checkDirectData, checkFileSystemIsClean } from './disk-checks.js';

const lab = await useLab(t, 'tgt');
const lun = parseLunUrl(lab.ISCSI_URL);
const tgtadm = (options) => run(LAB, ['exec', 'tgt-target', `tgtadm --lld iscsi ${options}`]);
const mountWith = (t, ...options) => useMount(t, lab.source, ['layouts=block', 'smallfile=0', ...options]);

async function checkOneFile(t, mount, name, path) {
  const hash = await writeSeededFile(mount.path(name), MiB, { seed: name });
  t.equal(await sha256OnLab(lab)(name), hash);
  t.equal((await mount.status()).bytes.written[path], MiB, `it went by ${path}`);
}

t.test('the data tests pass', (t) =>
  checkDirectData(t, lab, { mount: () => mountWith(t, `iscsi=${lab.ISCSI_URL}`), path: 'block' }),
);

t.test('a clone on another host is not taken for the disk', async (t) => {
  const before = statSync(lab.CLONE_IMAGE).mtimeMs;
  const mount = await mountWith(t, `iscsi=${lab.CLONE_URL}`, `iscsi=${lab.ISCSI_URL}`);
  await checkOneFile(t, mount, 'beside-clone', 'mds');
  t.match(Object.keys((await mount.status()).fallbacks).join(), /are different disks/);
  t.equal(statSync(lab.CLONE_IMAGE).mtimeMs, before);
});

t.test('two portals of the target are one disk, though it lists only one at a time', async (t) => {
  await tgtadm(`--mode portal --op new --param portal=${lun.host}:3261`);
  const mount = await mountWith(t, `iscsi=${lab.ISCSI_URL}`, `iscsi=${lab.ISCSI_URL.replace(':3260', ':3261')}`);
  await checkOneFile(t, mount, 'two-portals', 'block');
});

t.test('a write that the disk holds back does not land on a newer one', async (t) => {
  await lab.exec('head -c 1M /dev/zero >late && sync');
  const mount = await mountWith(t, `iscsi=${lab.ISCSI_URL}`, 'iotimeo=2');
  const held = `${lab.TGT_STALL}.held`;
  t.teardown(() => rmSync(held, { force: true }));
  const file = await openFile(mount.path('late'), 'r+');
  writeFileSync(lab.TGT_STALL, '');
  const steps = [];
  const writing = (async () => {
    for (const word of ['old', 'new']) {
      await file.write(word.padEnd(4096), 0);
      await file.sync();
      steps.push(word);
    }
  })();
  await eventually('a new login', () => existsSync(held) && /timed out[\s\S]*logged in/.test(mount.log()));
  // Long enough for a client that trusts the login to write both words.
  await eventually('the writes', () => steps.length === 2, 1500).catch(() => {});
  steps.push('released');
  rmSync(held);
  await writing.finally(() => file.close());
  t.same(steps, ['released', 'old', 'new']);
  t.equal(await lab.exec('sync; echo 3 >/proc/sys/vm/drop_caches; head -c3 late'), 'new');
});

t.test('a key is registered, though tgt refuses both APTPL and ALL_TG_PT', async (t) => {
  const finder = useFinder(t, { luns: [lun] });
  const [designator] = (await finder.survey()).candidates[0].designators;
  const disk = await finder.openByDesignator(designator, 7n);
  t.equal((await readBack(disk, 0, 512)).toString('latin1', 0, 4), 'XFSB', 'reading has found it among the keys');
  await disk.close();
});

t.test('CHAP', async (t) => {
  const secrets = t.testdir({ right: 'a-secret-for-the-lab', wrong: 'not-the-secret' });
  await tgtadm('--mode account --op new --user alice --password a-secret-for-the-lab');
  await tgtadm('--mode account --op bind --tid 1 --user alice');
  const mountBy = (file) => mountWith(t, `iscsi=${lab.ISCSI_URL}`, 'chapuser=alice', `chapfile=${secrets}/${file}`);
  await checkOneFile(t, await mountBy('right'), 'chap', 'block');
  const refused = await mountBy('wrong');
  await checkOneFile(t, refused, 'no-chap', 'mds');
  t.match(Object.keys((await refused.status()).fallbacks).join(), /authentication failed/);
});

t.test('the file system is clean afterwards', (t) => checkFileSystemIsClean(t, lab));
