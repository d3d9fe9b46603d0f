/** Reservation keys of local disks, against stand-ins for the disk and the kernel. No lab server has NVMe reservations. */
import { fstatSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { DiskUnit } from '../../../dist/sandbox/iscsi/disk-unit.js';
import { changeLocalKey } from '../../../dist/storage/local/keys.js';
import { changeKey } from '../../../dist/storage/scsi/reservations.js';
import { hex, useDirectory } from '../support.js';

const KEY = 0x1122334455667788n;
const OWN_FD = -1;
const failWith = (code) => () => Promise.reject(Object.assign(new Error(code), { code }));

function usePaths(t, ...names) {
  const directory = useDirectory(t);
  const paths = names.map((name) => join(directory, name));
  for (const path of paths) writeFileSync(path, '');
  const nameOf = (fd) =>
    fd === OWN_FD ? 'own' : names[paths.findIndex((path) => statSync(path).ino === fstatSync(fd).ino)];
  return { paths, nameOf };
}

/** A namespace with one host. Its kernel sends the ioctl as Linux 6.12 does. */
function nvmeDisk(key) {
  const namespace = { key, persists: false, sent: [] };
  const execute = (dword10, current, next) => {
    const [action, ignoresKey, persistence] = [dword10 & 7, dword10 & 8, dword10 >>> 30];
    const isAllowed =
      action === 0
        ? [undefined, next].includes(namespace.key)
        : namespace.key !== undefined && (ignoresKey || namespace.key === current);
    if (!isAllowed) return 0x4083;
    namespace.key = action === 1 ? undefined : next;
    if (persistence !== 0) namespace.persists = persistence === 3;
    return 0;
  };
  const nvmeCommand = async (_fd, _timeoutMs, data, opcode, dword10) => {
    namespace.sent.push([opcode, dword10, Buffer.from(data)]);
    return execute(dword10, data.readBigUInt64LE(0), data.readBigUInt64LE(8));
  };
  const diskRegister = (_fd, current, next, ignoresKey, done) =>
    done(execute((current ? 2 : 0) | (ignoresKey ? 8 : 0) | (3 << 30), current, next) && 0x18);
  const disk = { name: 'nvme0n1', fd: OWN_FD, isNvme: true, paths: [], timeoutMs: 1000 };
  return { namespace, disk: { ...disk, passthrough: { nvmeCommand }, helper: { diskRegister } } };
}

t.test('NVMe: a key is registered and unregistered, and persistence is left alone', async (t) => {
  const { namespace, disk } = nvmeDisk();
  await changeLocalKey(disk, 0n, KEY);
  t.equal(namespace.key, KEY);
  await changeLocalKey(disk, KEY, 0n);
  t.strictSame(namespace, {
    key: undefined,
    persists: false,
    sent: [
      [0x0d, 0, hex('0000000000000000 8877665544332211')],
      [0x0d, 1, hex('8877665544332211 0000000000000000')],
    ],
  });
  await t.rejects(changeLocalKey(disk, KEY, 0n), { code: 'fenced' }, 'a key that is gone was preempted');
});

t.test('NVMe: a leftover key is replaced, also where only the ioctl is allowed', async (t) => {
  for (const leftover of [0n, 5n]) {
    for (const isAllowed of [true, false]) {
      const { namespace, disk } = nvmeDisk(leftover);
      if (!isAllowed) disk.passthrough.nvmeCommand = failWith('EACCES');
      await changeLocalKey(disk, 0n, KEY);
      t.same([namespace.key, namespace.persists], [KEY, !isAllowed]);
    }
  }
});

t.test('NVMe: one path of a multipath device is enough', async (t) => {
  const { namespace, disk } = nvmeDisk();
  const { paths, nameOf } = usePaths(t, 'dead', 'live', 'spare');
  const { nvmeCommand } = disk.passthrough;
  disk.passthrough.nvmeCommand = (fd, ...rest) =>
    nameOf(fd) === 'dead' ? failWith('EIO')() : nvmeCommand(fd, ...rest);
  await changeLocalKey({ ...disk, paths }, 0n, KEY);
  t.same([namespace.key, namespace.sent.length], [KEY, 1]);
});

/** The sandbox's unit, behind a kernel that sets APTPL in each ioctl, as Linux does. */
function scsiDisk({ paths = [], nameOf = () => 'own' } = {}) {
  const unit = new DiskUnit({});
  const scsiCommand = async (fd, _timeoutMs, data, cdb, sendsData) => {
    const outcome = unit.execute({ nexus: { port: nameOf(fd) }, cdb, dataOut: data });
    if (!sendsData) outcome.data?.copy(data);
    return ((outcome.sense?.[1] ?? 0) << 8) | outcome.status;
  };
  const diskRegister = (_fd, oldKey, newKey, _ignoresKey, done) =>
    done(unit.execute({ nexus: { port: 'own' }, ...changeKey(oldKey, newKey, 1) }).status);
  const disk = { name: 'sda', fd: OWN_FD, isNvme: false, paths, timeoutMs: 1000 };
  return { unit, disk: { ...disk, passthrough: { scsiCommand }, helper: { diskRegister } } };
}

t.test('SCSI: persistence stays as it is, also behind a unit attention', async (t) => {
  for (const persists of [true, false]) {
    const { unit, disk } = scsiDisk();
    unit.keyByPort.set('own', 5n);
    unit.preempt(5n);
    unit.persists = persists;
    await changeLocalKey(disk, 0n, KEY);
    t.same([unit.persists, [...unit.keyByPort]], [persists, [['own', KEY]]]);
    await changeLocalKey(disk, KEY, 0n);
    t.same([unit.persists, unit.keyByPort.size], [persists, 0]);
  }
});

t.test('SCSI: every path of a multipath device gets the key, and loses it even if another refuses', async (t) => {
  const { unit, disk } = scsiDisk(usePaths(t, 'a', 'b'));
  await changeLocalKey(disk, 0n, KEY);
  t.same(Object.fromEntries(unit.keyByPort), { a: KEY, b: KEY });
  unit.keyByPort.delete('a');
  await t.rejects(changeLocalKey(disk, KEY, 0n), { code: 'fenced' });
  t.same([unit.persists, unit.keyByPort.size], [false, 0]);
});

t.test('SCSI: the ioctl serves a process that may send no commands, but not a disk that fails them', async (t) => {
  const { unit, disk } = scsiDisk();
  await t.rejects(changeLocalKey({ ...disk, passthrough: { scsiCommand: failWith('EIO') } }, 0n, KEY), {
    code: 'unreachable',
    message: 'sda refused the reservation key: EIO',
  });
  await changeLocalKey({ ...disk, passthrough: { scsiCommand: failWith('EPERM') } }, 0n, KEY);
  t.equal(unit.keyByPort.get('own'), KEY);
});
