import t from 'tap';
import { createBlockDriver } from '../../../dist/layouts/block/driver.js';
import { Nfs4Error } from '../../../dist/nfs4/errors.js';
import { context, deviceId, MemoryDisk } from '../extents/rig.js';

t.test('the hint claims no bound, and only INVAL rules block layouts out', async (t) => {
  const driver = createBlockDriver(context, {});
  const hints = [];
  await driver.prepare({ setHint: async (body) => hints.push(body.toString('hex')) });
  t.same(hints, ['ffffffffffffffff']);
  const answered = (status) => driver.prepare({ setHint: () => Promise.reject(new Nfs4Error(status)) });
  for (const status of ['ATTRNOTSUPP', 'ACCESS', 'ROFS']) await t.resolves(answered(status), status);
  await t.rejects(answered('INVAL'), { code: 'unreachable', message: /bound on I\/O time/ });
});

t.test('a signature keeps its zero bytes and its negative offsets', async (t) => {
  const asked = [];
  const openBySignature = async (parts) => asked.push(parts) && new MemoryDisk('a');
  const words = '00000001 00000000 00000002 0000000000000021 00000003 61006200 fffffffffffffe00 00000001 7a000000';
  const address = Buffer.from(words.replaceAll(' ', ''), 'hex');
  await createBlockDriver(context, { disks: { openBySignature } }).openDevice(address, deviceId(0));
  t.same(asked, [
    [
      { offset: 33, contents: Buffer.from('a\0b') },
      { offset: -512, contents: Buffer.from('z') },
    ],
  ]);
});
