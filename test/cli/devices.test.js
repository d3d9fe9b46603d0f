import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { formatLunUrl } from '../../dist/storage/iscsi/address.js';
import { descriptor, identificationPage, NAA, useDirectory, useHost, useTarget } from '../storage/support.js';
import { BIN } from '../support/mount.js';
import { attempt } from '../support/process.js';

const devices = (root, ...args) =>
  attempt(process.execPath, [BIN, 'devices', ...args], { env: { PNFS_MOUNT_SYSROOT: root } });

t.test('lists local disks with their designators', async (t) => {
  const serial = { codeSet: 2, type: 1, value: Buffer.from('ACME \x1b[2J') };
  const root = useHost(t, {
    'sda/size': '4194304\n',
    'sda/device/vpd_pg83': identificationPage(descriptor(NAA), descriptor(serial)),
    'vda/size': '2048\n',
  });
  t.same((await devices(root)).stdout.replaceAll(root, '').split('\n'), [
    '/dev/sda (scsi, 2 GiB)',
    '  designator  naa.60014050123456789abcdef012345678',
    '  designator  t10.ACME \\x1b[2J',
    '  layouts     scsi',
    '/dev/vda (block, 1 MiB)',
    '  layouts     none, unless device= names it',
    '',
  ]);
  t.match(await devices(useHost(t)), { code: 0, stdout: /^No disks found/ });
});

t.test('shows images and LUNs as JSON, and registers nothing', async (t) => {
  const { lun, count } = await useTarget(t, { chap: { user: 'alice', secret: 'open sesame' } });
  const directory = useDirectory(t);
  const [image, secret, missing] = ['disk.img', 'secret', 'missing'].map((name) => join(directory, name));
  writeFileSync(image, Buffer.alloc(1024));
  writeFileSync(secret, 'open sesame\n');
  const options = `iscsi=${formatLunUrl(lun)},device=${image},device=${missing},chapuser=alice,chapfile=${secret}`;
  const common = { paths: [], partitionType: null, pnfsPartition: false, inUse: null };
  const designators = [{ type: 'naa', value: NAA.value.toString('hex') }];
  t.strictSame(JSON.parse((await devices(useHost(t), '--json', '-o', options)).stdout), {
    devices: [
      {
        name: formatLunUrl(lun),
        kind: 'iscsi',
        sizeBytes: 4194304,
        designators,
        layouts: ['scsi', 'block'],
        ...common,
      },
      { name: image, kind: 'image', sizeBytes: 1024, designators: [], layouts: ['block'], ...common },
    ],
    problems: [`nothing matches device=${missing}`],
  });
  t.same([count('reserveOut'), count('logout')], [0, 1]);
});
