import t from 'tap';
import { createScsiDriver } from '../../../dist/layouts/scsi/driver.js';
import { StorageError } from '../../../dist/storage/disk.js';
import { BLOCK, context, deviceId, drive, extent, MemoryDisk } from '../extents/rig.js';

const hex = (words) => Buffer.from(words.replaceAll(' ', ''), 'hex');

async function scsiRig() {
  const disk = new MemoryDisk('lun');
  const asked = [];
  const openByDesignator = async (...request) => asked.push(request) && disk;
  const driver = createScsiDriver(context, { disks: { openByDesignator } });
  const address = hex('00000001 00000004 00000001 00000003 00000008 5001405000000001 fedcba9876543211');
  const driven = drive(driver, [await driver.openDevice(address, deviceId(0))]);
  await driven.grant('write', [extent('invalid', 0, 4, 20)]);
  return { ...driven, driver, disk, asked };
}

t.test('a base volume is opened by its designator, with every bit of its key', async (t) => {
  const { asked, driver } = await scsiRig();
  t.same(asked, [[{ codeSet: 1, type: 3, value: hex('5001405000000001') }, 0xfedcba9876543211n]]);
  t.same(driver.types, [5, 0x80000005]);
  t.equal(driver.prepare, undefined, 'the SCSI layout has no hint');
});

t.test('a fenced client forgets the device, and commits what it had written', async (t) => {
  const { write, layout, disk } = await scsiRig();
  await write(BLOCK + 1, 'before');
  disk.before = () => Promise.reject(new StorageError('fenced', 'reservation conflict'));
  await t.rejects(write(3 * BLOCK, 'after'), { code: 'failed', message: /fenced/, forgetDevice: deviceId(0) });
  t.same(await layout.commit(1000), [{ body: hex('00000001 0000000000001000 0000000000001000') }]);
});

t.test('any other failure of the flush stops the commit', async (t) => {
  const { write, layout, disk } = await scsiRig();
  await write(0, 'x');
  disk.before = () => Promise.reject(new StorageError('io', 'medium error'));
  await t.rejects(layout.commit(1000), { code: 'failed' });
});
