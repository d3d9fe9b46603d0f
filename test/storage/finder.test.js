import { linkSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { seeded } from '../support/random.js';
import { descriptor, hex, KiB, NAA, open, readBack, useDirectory, useFinder, useTarget } from './support.js';

const random = seeded('finder');
const SIZE = 64 * KiB;

function useImages(t, count) {
  const directory = useDirectory(t);
  const images = Array.from({ length: count }, (_, index) => ({
    path: join(directory, `${index}.img`),
    bytes: random.bytes(SIZE),
  }));
  for (const { path, bytes } of images) writeFileSync(path, bytes);
  return { directory, images, finder: useFinder(t, { devices: [join(directory, '*.img')] }) };
}

const part = (bytes, offset, length) => ({ offset, contents: bytes.subarray(offset).subarray(0, length) });

t.test('a signature of many parts, across sectors and from the end, picks one image', async (t) => {
  const { images, finder } = useImages(t, 3);
  const { path, bytes } = images[1];
  const parts = [part(bytes, 510, 4), part(bytes, -3, 3), part(bytes, -1030, 20), part(bytes, 0, 0)];
  const disk = await finder.openBySignature(parts);
  t.match(disk, { name: path, size: SIZE, sectorSize: 512 });
  await disk.write(4096, Buffer.alloc(512, 1), open);
  await disk.flush();
  bytes.fill(1, 4096, 4608);
  for (const image of images) t.ok(readFileSync(image.path).equals(image.bytes));

  for (const [offset, length] of [
    [-512, 512],
    [1, 512],
    [0, 511],
    [SIZE, 512],
    [Number.NaN, 512],
  ]) {
    await t.rejects(disk.write(offset, Buffer.alloc(length), open), /not whole sectors within/);
  }
  await disk.close();
  await t.rejects(readBack(disk, 0, 512), /has been closed/);

  for (const offset of [7, SIZE - 1, -SIZE - 1, 2 ** 63]) {
    const wrong = [...parts, { offset, contents: hex('abcd') }];
    await t.rejects(finder.openBySignature(wrong), { code: 'unreachable', message: /^no disk has the signature/ });
  }
});

t.test('a weak signature is refused though a disk has it', async (t) => {
  const { images, finder } = useImages(t, 1);
  const { path, bytes } = images[0];
  writeFileSync(path, bytes.fill(0, 1024, 2048));
  await t.rejects(finder.openBySignature([]), /too short/);
  await t.rejects(finder.openBySignature([part(bytes, 0, 15)]), /too short: it has 15 bytes/);
  await t.rejects(finder.openBySignature(Array(16).fill(part(bytes, 0, 4))), /too short: it has 4 bytes/);
  await t.rejects(finder.openBySignature([part(bytes, 1024, 64)]), /all zeros/);
});

t.test('a disk and its clone are both refused, but two names of one disk are not', async (t) => {
  const { directory, images, finder } = useImages(t, 1);
  const { path, bytes } = images[0];
  linkSync(path, join(directory, 'hard.img'));
  symlinkSync(path, join(directory, 'soft.img'));
  await (await finder.openBySignature([part(bytes, 32, 16)])).close();
  writeFileSync(join(directory, 'clone.img'), bytes);
  await t.rejects(finder.openBySignature([part(bytes, 32, 16)]), /0\.img and .*clone\.img.* are different disks/);
});

t.test('an image is used only when it is named, and what is wrong with a name is said', async (t) => {
  const { directory, images } = useImages(t, 1);
  const signature = [part(images[0].bytes, 0, 16)];
  const find = (...devices) => useFinder(t, { devices }).openBySignature(signature);
  await t.rejects(find(), /name it with device= or iscsi=/);
  await t.rejects(find(join(directory, 'x*')), /nothing matches device=.*x\*/);
  await t.rejects(find(directory), /neither a block device nor a file/);
  const odd = join(directory, 'a [b] {c,d}');
  writeFileSync(odd, images[0].bytes);
  await (await find(odd, join(directory, 'missing'))).close();
});

t.test('each type of designator is matched against every descriptor of the unit itself', async (t) => {
  const own = [
    { codeSet: 2, type: 1, value: Buffer.from('VENDOR  serial-1') },
    { codeSet: 1, type: 2, value: hex('0011223344556677') },
    { ...NAA, value: hex('5000c50012345678') },
    NAA,
    { codeSet: 3, type: 8, value: Buffer.from('iqn.2025-01.com.example:lu1\0') },
  ];
  const ofPort = { ...NAA, value: hex('5000c500aaaaaaaa') };
  const { lun } = await useTarget(t, {
    identification: Buffer.concat([descriptor(ofPort, 1), ...own.map((one) => descriptor(one))]),
  });
  const finder = useFinder(t, { luns: [lun] });
  for (const designator of [...own, { codeSet: 2, type: 8, value: Buffer.from('iqn.2025-01.com.example:lu1') }]) {
    await t.resolves(finder.openByDesignator(designator, 1n));
  }
  for (const designator of [
    ofPort,
    { ...NAA, type: 2 },
    { ...NAA, codeSet: 2 },
    { ...NAA, value: NAA.value.subarray(0, 8) },
  ]) {
    await t.rejects(finder.openByDesignator(designator, 1n), /^no disk has the designator/);
  }
  await t.rejects(finder.openByDesignator({ ...NAA, value: Buffer.alloc(0) }, 1n), /cannot name a disk/);
  await t.rejects(finder.openByDesignator(NAA, 0n), /key is zero/);
});

t.test('units that share only one of their designators are clones, and get no key', async (t) => {
  const serial = (text) =>
    Buffer.concat([descriptor(NAA), descriptor({ codeSet: 2, type: 1, value: Buffer.from(text) })]);
  const targets = [
    await useTarget(t, { identification: serial('one') }),
    await useTarget(t, { identification: serial('two') }),
  ];
  await t.rejects(
    useFinder(t, { luns: targets.map(({ lun }) => lun) }).openByDesignator(NAA, 1n),
    /are different disks/,
  );
  t.same(
    targets.map(({ count }) => count('reserveOut')),
    [0, 0],
  );
});

for (const [name, nameOfClone] of Object.entries({ another: 'iqn.2025-01.com.example:copy', 'the same': undefined })) {
  t.test(`a clone with equal designators, on a target of ${name} name, is another disk`, async (t) => {
    const [clone, real] = [await useTarget(t, { name: nameOfClone }), await useTarget(t)];
    for (const { bytes } of [clone, real]) bytes.fill(7, 0, 16);
    const finder = useFinder(t, { luns: [clone.lun, real.lun] });
    const refuseBoth = async () => {
      await t.rejects(finder.openBySignature([part(real.bytes, 0, 16)]), /are different disks/);
      await t.rejects(finder.openByDesignator(NAA, 1n), /are different disks/);
    };
    await refuseBoth();
    real.server.kill();
    await refuseBoth();
    t.equal(clone.count('reserveOut'), 0);
  });
}

t.test('two LUNs of one target with equal designators are different disks', async (t) => {
  const { lun, target } = await useTarget(t);
  target.units.push((await useTarget(t)).unit);
  await t.rejects(useFinder(t, { luns: [lun, { ...lun, lun: 1 }] }).openByDesignator(NAA, 1n), /are different disks/);
});

t.test('two portals of one unit are one disk', async (t) => {
  const { lun, target, unit } = await useTarget(t);
  await useFinder(t, { luns: [lun, { ...lun, lun: 0, ...(await target.listen()) }] }).openByDesignator(NAA, 1n);
  t.equal(unit.keyByPort.size, 1);
});

t.test('so are two that a target does not list', async (t) => {
  const { lun, target, server, unit } = await useTarget(t);
  const luns = [lun, { ...lun, ...(await target.listen()) }];
  server.endpoints.length = 0;
  await useFinder(t, { luns }).openByDesignator(NAA, 1n);
  t.equal(unit.keyByPort.size, 1);
});

t.test('a match is not used while a named unit, which may be its original, has never answered', async (t) => {
  const [clone, real] = [await useTarget(t), await useTarget(t)];
  for (const { bytes } of [clone, real]) bytes.fill(7, 0, 16);
  const signature = [part(real.bytes, 0, 16)];
  real.server.kill();
  const finder = useFinder(t, { luns: [clone.lun, real.lun] });
  await t.rejects(finder.openBySignature(signature), /may be the clone of .*ECONNREFUSED/);
  await t.rejects(finder.openByDesignator(NAA, 1n), /may be the clone of/);
  t.equal(clone.count('reserveOut'), 0);

  const image = join(useDirectory(t), 'clone.img');
  writeFileSync(image, clone.bytes);
  await t.rejects(useFinder(t, { devices: [image], luns: [real.lun] }).openBySignature(signature), /may be the clone/);
});

t.test('nor while one cannot be read; but a disk that is known to be another may fail', async (t) => {
  const [match, other] = [await useTarget(t), await useTarget(t)];
  const signature = [part(match.bytes.fill(7, 0, 16), 0, 16)];
  const finder = useFinder(t, { luns: [match.lun, other.lun] });
  const RESERVATION_CONFLICT = 0x18;
  other.server.inject({ operation: 'read', result: { status: RESERVATION_CONFLICT } });
  await t.rejects(finder.openBySignature(signature), /may be the clone of .*reservation conflict/);
  await t.resolves(finder.openBySignature(signature));
  other.server.inject({ operation: 'read', result: { status: RESERVATION_CONFLICT } });
  await t.resolves(finder.openBySignature(signature));
});

t.test('a portal that is down from the start does no harm if the target lists it', async (t) => {
  const { lun, server } = await useTarget(t);
  const down = await useTarget(t);
  down.server.kill();
  server.endpoints.push(...down.server.endpoints);
  await t.resolves(useFinder(t, { luns: [down.lun, lun] }).openByDesignator(NAA, 1n));
});

t.test('of a disk and its clone, the one that stays is used only if it was there first', async (t) => {
  for (const isOriginalThatGoes of [true, false]) {
    const { directory, images, finder } = useImages(t, 1);
    const [{ path, bytes }] = images;
    const find = () => finder.openBySignature([part(bytes, 32, 16)]).then((disk) => disk.close());
    await find();
    writeFileSync(join(directory, 'clone.img'), bytes);
    await t.rejects(find(), /are different disks/);
    rmSync(isOriginalThatGoes ? path : join(directory, 'clone.img'));
    await (isOriginalThatGoes ? t.rejects(find(), /are different disks/) : t.resolves(find()));
  }
});

t.test('a unit that comes back with the same designators and other contents is not written', async (t) => {
  const { lun, bytes, server } = await useTarget(t);
  const signature = [{ offset: 0, contents: Buffer.from(bytes.fill(7, 0, 16).subarray(0, 16)) }];
  const disk = await useFinder(t, { luns: [lun] }).openBySignature(signature);
  server.resetConnections();
  await t.resolves(readBack(disk, 512, 512), 'the same disk is used on');
  bytes.fill(8);
  server.resetConnections();
  await t.rejects(disk.write(512, Buffer.alloc(512, 1), open), /has become another disk/);
  t.notOk(bytes.includes(1));
});
