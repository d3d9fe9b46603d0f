/** Scans of made-up hosts. No real device is involved. */
import t from 'tap';
import { formatDesignator } from '../../../dist/storage/scsi/designators.js';
import { descriptor, hex, identificationPage, NAA, useFinder, useHost, useTarget } from '../support.js';

const scsiDisk = (name, dev, designator) => ({
  [`${name}/dev`]: `${dev}\n`,
  [`${name}/size`]: '2048\n',
  [`${name}/device/vpd_pg83`]: identificationPage(descriptor(designator)),
  [`/dev/${name}`]: '',
});

const naa = (last) => ({ ...NAA, value: hex(`5000c500000000${last}`) });

const partition = (disk, name, dev) => ({
  [`${disk}/${name}/partition`]: '1\n',
  [`${name}/partition`]: '1\n',
  [`${name}/start`]: '64\n',
  [`${name}/size`]: '1024\n',
  [`${name}/dev`]: `${dev}\n`,
});

const root = useHost(t, {
  ...scsiDisk('sda', '8:0', naa('0a')),
  ...partition('sda', 'sda1', '8:1'),
  ...scsiDisk('sdb', '8:16', NAA),
  ...scsiDisk('sdc', '8:32', NAA),
  ...partition('sdb', 'sdb1', '8:17'),
  'sdb/holders/dm-0': '',
  'sdc/holders/dm-0': '',
  'dm-0/dev': '253:0\n',
  'dm-0/size': '2048\n',
  'dm-0/dm/uuid': 'mpath-360014050123456789abcdef012345678\n',
  'dm-0/slaves/sdb': '',
  'dm-0/slaves/sdc': '',
  '/dev/dm-0': '',
  ...scsiDisk('sdd', '8:48', naa('0d')),
  'sdd/holders/md0': '',
  ...scsiDisk('sde', '8:64', naa('0e')),
  ...scsiDisk('sdf', '8:80', naa('0f')),
  'nvme0n1/dev': '259:0\n',
  'nvme0n1/size': '2048\n',
  'nvme0n1/nguid': '01000000-0000-0000-8ce3-8ee20b1a2c01\n',
  'nvme0n1/eui': '8c e3 8e e2 0b 1a 2c 01\n',
  '/dev/nvme0n1': '',
  'nvme0c0n1/hidden': '1\n',
  'nvme0c0n1/size': '2048\n',
  'nvme1n1/dev': '259:1\n',
  'nvme1n1/size': '2048\n',
  'nvme1n1/nguid': '00000000-0000-0000-0000-000000000000\n',
  'loop0/size': '0\n',
  '/proc/self/mountinfo':
    '25 1 8:1 / /boot rw shared:1 - ext4 /dev/sda1 rw\n26 1 0:40 / /data rw - btrfs /dev/sde rw\n',
  '/proc/swaps': 'Filename Type Size Used Priority\n/dev/sdf   partition 1024 0 -2\n',
});

const shown = ({ candidates }) =>
  Object.fromEntries(
    candidates.map(({ name, kind, designators, use }) => [
      name.slice(root.length),
      [kind, ...designators.map(formatDesignator), ...(use ? [use.replace(root, '')] : [])].join(', '),
    ]),
  );

t.test('what a scan sees', async (t) => {
  t.strictSame(shown(await useFinder(t, { root }).survey()), {
    '/dev/dm-0': 'multipath, naa.60014050123456789abcdef012345678',
    '/dev/nvme0n1': 'nvme, eui64.01000000000000008ce38ee20b1a2c01, eui64.8ce38ee20b1a2c01',
    '/dev/nvme1n1': 'nvme',
    '/dev/sda': 'scsi, naa.5000c5000000000a, in use: /dev/sda1 is mounted on /boot',
    '/dev/sda1': 'partition, mounted on /boot',
    '/dev/sdd': 'scsi, naa.5000c5000000000d, held by md0',
    '/dev/sde': 'scsi, naa.5000c5000000000e, mounted on /data',
    '/dev/sdf': 'scsi, naa.5000c5000000000f, in use as swap',
  });
});

t.test('device= limits the scan, and a path stands for its multipath device', async (t) => {
  const survey = await useFinder(t, { root, devices: [`${root}/dev/sd[bc]`] }).survey();
  t.same(Object.keys(shown(survey)), ['/dev/dm-0']);
  t.same(survey.candidates[0].paths, [`${root}/dev/sdb`, `${root}/dev/sdc`]);
});

t.test('a disk that this host uses is refused, even if it is named', async (t) => {
  for (const devices of [[], [`${root}/dev/sd*`]]) {
    const finder = useFinder(t, { root, devices });
    await t.rejects(finder.openByDesignator(naa('0a'), 1n), /sda has the designator .* mounted on \/boot/);
    await t.rejects(finder.openByDesignator(naa('0d'), 1n), /sdd has the designator .* held by md0/);
  }
});

t.test('the match is the device that is opened, if its node is that device', async (t) => {
  const finder = useFinder(t, { root });
  await t.rejects(finder.openByDesignator(NAA, 1n), /dm-0: it is not the block device 253:0/);
  for (const value of [hex('01000000000000008ce38ee20b1a2c01'), hex('8ce38ee20b1a2c01')]) {
    await t.rejects(
      finder.openByDesignator({ codeSet: 1, type: 2, value }, 1n),
      /nvme0n1: it is not the block device 259:0/,
    );
  }
  await t.rejects(
    finder.openByDesignator({ codeSet: 1, type: 2, value: hex('01000000000000008ce38ee2') }, 1n),
    /no disk has/,
  );
});

t.test('local disks with equal designators are different disks, and naming one settles it', async (t) => {
  const root = useHost(t, { ...scsiDisk('sda', '8:0', NAA), ...scsiDisk('sdb', '8:16', NAA) });
  const find = (options) => useFinder(t, { root, ...options }).openByDesignator(NAA, 1n);
  await t.rejects(find(), /sda and .*sdb are different disks/);
  await t.rejects(find({ devices: [`${root}/dev/sdb`] }), /sdb: it is not the block device 8:16/);
  t.match(await find({ luns: [(await useTarget(t)).lun] }), { name: /^iscsi:/ });
});

/**
 * Identifiers that owners of real drives have published, each with the bytes that a server would send for it. Those
 * from `nvme id-ns` are put in the form of sysfs; the others are its own text.
 */
const RECORDED = {
  'a Crucial CT2000P3PSSD8, by nvme id-ns': [
    { nguid: '00000000-0000-0001-00a0-75254e93c6e5', eui: '00 a0 75 01 4e 93 c6 e5' },
    ['000000000000000100a075254e93c6e5', '00a075014e93c6e5'],
  ],
  'an NGUID from sysfs': [{ nguid: '01000000-0000-0000-8ce3-8ee3064aa4f2' }, ['01000000000000008ce38ee3064aa4f2']],
  'an EUI-64 from sysfs': [{ eui: '00 25 38 53 5a 16 1d a9' }, ['002538535a161da9']],
};
/** By `nvme id-ns`, in Linux's commit a3a9d63dcd15: two HIKSEMI FUTURE drives both had this. */
const DUMMY = { eui: '00 00 00 00 00 00 00 02' };

function useNamespaces(t, ...namespaces) {
  const files = namespaces.flatMap((identifiers, index) =>
    Object.entries({ ...identifiers, dev: `259:${index}`, size: 2048 }).flatMap(([attribute, text]) => [
      [`nvme${index}n1/${attribute}`, `${text}\n`],
      [`/dev/nvme${index}n1`, ''],
    ]),
  );
  const finder = useFinder(t, { root: useHost(t, Object.fromEntries(files)) });
  return (digits) => finder.openByDesignator({ codeSet: 1, type: 2, value: hex(digits) }, 1n);
}

t.test('recorded NVMe identifiers each lead to their own namespace', async (t) => {
  const find = useNamespaces(t, ...Object.values(RECORDED).map(([identifiers]) => identifiers));
  for (const [index, [name, [, designators]]] of Object.entries(RECORDED).entries()) {
    for (const digits of designators) await t.rejects(find(digits), { message: `block device 259:${index}` }, name);
  }
});

t.test('two NVMe drives with the same dummy identifier are both refused', async (t) => {
  await t.rejects(useNamespaces(t, DUMMY, DUMMY)('0000000000000002'), /nvme0n1 and .*nvme1n1 are different disks/);
});
