/** The search for disks among real block devices. It sees only the loop devices that are made here. */
import { constants, readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { open as openFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import t from 'tap';
import {
  descriptor,
  identificationPage,
  KiB,
  LINUX_TYPE,
  MiB,
  NAA,
  open,
  PNFS_TYPE,
  partitionTable,
  readBack,
  useDirectory,
  useFinder,
  useHost,
} from '../storage/support.js';
import { run } from '../support/process.js';
import { seeded } from '../support/random.js';

const random = seeded('loop');
const signatureAt = (bytes, offset) => [{ offset: 0, contents: bytes.subarray(offset, offset + 16) }];

async function useLoop(t, bytes, ...flags) {
  const image = join(useDirectory(t), 'disk.img');
  writeFileSync(image, bytes);
  const path = (await run('losetup', ['--find', '--show', ...flags, image])).trim();
  t.teardown(() => run('losetup', ['--detach', path]));
  return { image, path, name: basename(path) };
}

const linksTo = (...names) =>
  Object.fromEntries(
    names.flatMap((name) => [
      [name, { link: `/sys/class/block/${name}` }],
      [`/dev/${name}`, { link: `/dev/${name}` }],
    ]),
  );

/** The flags with which this process has a device open. */
function openFlags(path) {
  const isIt = (fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`) === path;
    } catch {
      return false;
    }
  };
  const flagsOf = (fd) => Number.parseInt(/flags:\s+(\d+)/.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'))[1], 8);
  return readdirSync('/proc/self/fd')
    .filter(isIt)
    .map((fd) => flagsOf(fd) & (constants.O_RDWR | constants.O_DIRECT));
}

t.test('only the match is kept open, and it goes round the cache', async (t) => {
  const bytes = random.bytes(4 * MiB);
  const [other, loop] = [await useLoop(t, random.bytes(MiB)), await useLoop(t, bytes, '--sector-size=4096')];
  const disk = await useFinder(t, { devices: [other.path, loop.path] }).openBySignature([
    { offset: -20, contents: bytes.subarray(-20) },
  ]);
  t.match(disk, { name: loop.path, size: 4 * MiB, sectorSize: 4096 });
  t.same([openFlags(other.path), openFlags(loop.path)], [[], [constants.O_RDWR | constants.O_DIRECT]]);

  const unaligned = random.bytes(2 * MiB + 1).subarray(1);
  await disk.write(4 * KiB, unaligned, open);
  await disk.flush();
  t.ok(
    readFileSync(loop.image)
      .subarray(4 * KiB, 4 * KiB + 2 * MiB)
      .equals(unaligned),
  );
  await readBack(disk, 0, 4 * KiB);
  writeFileSync(loop.image, 'by another host', { flag: 'r+' });
  t.match((await readBack(disk, 0, 4 * KiB)).toString(), /^by another host/);
  await disk.close();
  t.same(openFlags(loop.path), []);
});

t.test('without device=, only a pNFS partition is used', async (t) => {
  const bytes = random.bytes(MiB);
  partitionTable([
    [LINUX_TYPE, 64, 127],
    [PNFS_TYPE, 128, 1023],
  ]).copy(bytes);
  const { path, name, image } = await useLoop(t, bytes, '--partscan');
  await run('partx', ['--update', path]);
  t.match(await run('partx', ['--show', '--output=TYPE', '--nr=2', path]), 'e5b72a69-23e5-4b4d-b176-16532674fc34');
  const finder = useFinder(t, { root: useHost(t, linksTo(name, `${name}p1`, `${name}p2`)) });
  await t.rejects(
    finder.openBySignature([{ offset: 900 * KiB, contents: bytes.subarray(900 * KiB, 901 * KiB) }]),
    /no disk has/,
  );
  await t.rejects(finder.openBySignature(signatureAt(bytes, 64 * 512)), /no disk has/);
  const disk = await finder.openBySignature(signatureAt(bytes, 128 * 512));
  await disk.write(512, Buffer.alloc(512, 1), open);
  await disk.close();
  t.ok(readFileSync(image).equals(bytes.fill(1, 129 * 512, 130 * 512)));
});

t.test('a device that the kernel has given to another is refused, but two mounts share a free one', async (t) => {
  const bytes = random.bytes(MiB);
  const { path } = await useLoop(t, bytes);
  const find = () => useFinder(t, { devices: [path] }).openBySignature(signatureAt(bytes, 0));
  const holder = await openFile(path, constants.O_RDONLY | constants.O_EXCL);
  await t.rejects(find(), /is mounted, held, or locked by another mount/);
  await holder.close();
  for (const disk of await Promise.all([find(), find()])) await t.resolves(disk.close());
});

t.test('a device that takes no reservation key is not used, and not left locked', async (t) => {
  const { path, name } = await useLoop(t, random.bytes(MiB));
  const root = useHost(t, {
    'sda/dev': readFileSync(`/sys/class/block/${name}/dev`),
    'sda/device/vpd_pg83': identificationPage(descriptor(NAA)),
    '/dev/sda': { link: path },
  });
  await t.rejects(useFinder(t, { root }).openByDesignator(NAA, 1n), /sda refused the reservation key/);
  t.same(openFlags(path), []);
});
