/** The SCSI layout against Linux's server and Linux's target. */
import t from 'tap';
import { MiB, sha256OfFile, sha256OnLab, writeSeededFile } from '../support/data-checks.js';
import { useLab } from '../support/lab.js';
import { BIN, useMount } from '../support/mount.js';
import { eventually } from '../support/process.js';
import { checkDirectData, checkFileSystemIsClean } from './disk-checks.js';
import { checkOverwriteIsSeen, checkSilenceStopsWrites } from './disk-safety.js';

/** The key under which Linux's server holds its reservation. */
const SERVER_KEY = '0x100000000000000';

const lab = await useLab(t, 'scsi');
const onServer = sha256OnLab(lab);
const mountOverIscsi = (t) => useMount(t, lab.source, ['layouts=scsi', 'smallfile=0', `iscsi=${lab.ISCSI_URL}`]);

async function clientKeys() {
  const listed = await lab.exec('sg_persist --no-inquiry --read-keys /dev/sda');
  return listed.match(/(?<=^ +)0x\w+$/gm).filter((key) => key !== SERVER_KEY);
}

t.test('the data tests pass over iSCSI, and no key is left behind', async (t) => {
  await checkDirectData(t, lab, { mount: () => mountOverIscsi(t), path: 'scsi' });
  t.same(await clientKeys(), []);
});

t.test('a key that is preempted in mid-write costs the application nothing', async (t) => {
  const mount = await mountOverIscsi(t);
  let preempted;
  const afterPiece = async (written, file) => {
    if (written === 2 * MiB) {
      await file.sync();
      const [key] = await clientKeys();
      const keys = `--param-rk=${SERVER_KEY} --param-sark=${key}`;
      preempted = lab.exec(`sg_persist --no-inquiry --out --preempt ${keys} --prout-type=6 /dev/sda`);
    }
    if (written === 24 * MiB) await preempted;
  };
  const hash = await writeSeededFile(mount.path('fenced'), 32 * MiB + 5, { afterPiece });
  t.equal(await onServer('fenced'), hash);
  const { bytes, fallbacks } = await mount.status();
  t.match(Object.keys(fallbacks).join(), /reservation conflict/);
  t.ok(bytes.written.scsi > 0 && bytes.written.mds > 0, 'the server took over', bytes);

  const later = await eventually('direct writes to resume', async () => {
    const written = await writeSeededFile(mount.path('later'), MiB);
    return (await mount.status()).bytes.written.scsi >= bytes.written.scsi + MiB && written;
  });
  t.equal(await onServer('later'), later);
  t.equal(await sha256OfFile(mount.path('fenced')), hash);
  await mount.unmount();
  t.same(await clientKeys(), []);
});

/** Node starts slowly in a guest, so this runs the two daemons and no other command of ours. cp would copy on the server. */
const GUEST_SCRIPT = `
  set -e
  modprobe fuse
  cd /run
  mkdir first second
  touch first.log second.log
  for name in first second; do
    ${process.execPath} ${BIN} ${lab.source} $name --foreground -o layouts=scsi,smallfile=0,logfile=/run/$name.log &
  done
  until [ $(cat first.log second.log | grep -c '"mounted"') = 2 ]; do
    [ $(jobs -r | wc -l) = 2 ] || { cat first.log second.log; exit 1; }
    sleep 0.5
  done
  dd if=first/source of=first/copy bs=1M conv=fsync status=none
  echo second >second/note
  umount first second
  wait
  cat first.log
  echo second:
  cat second.log`;

t.test('in a guest, a local SCSI disk is found by its designator, and one mount at a time holds it', async (t) => {
  await lab.exec('head -c 5000001 /dev/urandom >source');
  const before = await lab.counters();
  const printed = await lab.client(GUEST_SCRIPT, { timeout: 280_000 });
  const after = await lab.counters();
  const [first, second] = printed.split('second:');
  t.match(first, /"disk":"\/dev\/sda"/);
  t.match(second, /\/dev\/sda is .*locked by another mount/);
  t.same([after.read4 - before.read4, after.write4 - before.write4], [0, 1], 'only the second used the server', {
    printed,
  });
  t.equal(await onServer('copy'), await onServer('source'));
  t.equal(await lab.exec('cat note'), 'second\n');
  t.same(await clientKeys(), []);
});

const direct = ['layouts=scsi', 'smallfile=0', `iscsi=${lab.ISCSI_URL}`];
t.test('an overwrite in place reaches other clients', (t) => checkOverwriteIsSeen(t, lab, direct));
t.test('nothing is written while the server is silent', (t) => checkSilenceStopsWrites(t, lab, direct));

t.test('the file system is clean afterwards', (t) => checkFileSystemIsClean(t, lab));
