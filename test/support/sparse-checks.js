/** Sparse files, and pages that are dirty in a mapping: what any server must show through a mount. */
import { O_RDWR, Seek, useApplication } from './posix/application.js';
import { run } from './process.js';

const MiB = 2 ** 20;
const outcome = (call) => call.catch((error) => error.code);

/** `onServer(name)` gives the bytes of a file that are not zero, as text. */
export async function checkSparseFiles(t, mount, onServer) {
  const [app, mapper] = [await useApplication(t, mount.dir), await useApplication(t, mount.dir)];
  const copy = (from, to) => run('cp', [mount.path(from), mount.path(to)], { timeout: 60_000 });

  /** A file that is one hole, but for a word that only the kernel has yet. */
  async function mapped(name) {
    const fd = await mapper.create(name);
    await mapper.ftruncate(fd, 2 * MiB);
    const mapping = await mapper.mmap(fd, 2 * MiB);
    const reader = await app.open(name, O_RDWR);
    await mapping.store(MiB, 'hello');
    return { fd, mapping, reader };
  }

  await t.test('there is no data in the hole that ends a file', async (t) => {
    const fd = await app.create('tail');
    await app.write(fd, 'hello');
    await app.ftruncate(fd, 2 * MiB);
    const seek = (offset, what) => outcome(app.lseek(fd, offset, what));
    t.equal(await seek(0, Seek.data), 0);
    t.equal(await seek(MiB, Seek.data), 'ENXIO');
    t.equal(await seek(MiB, Seek.hole), MiB);
    t.same([await seek(2 * MiB, Seek.data), await seek(2 * MiB, Seek.hole)], ['ENXIO', 'ENXIO']);
    await copy('tail', 'tail-copy');
    t.same([await onServer('tail-copy'), (await app.stat('tail-copy')).size], ['hello', 2 * MiB]);
    await app.pwrite(fd, '!', 2 * MiB - 1);
    t.equal(await seek(2 * MiB - 1, Seek.data), 2 * MiB - 1, 'the last byte can be data');
    t.equal(await seek(2 * MiB - 1, Seek.hole), 2 * MiB, 'and the end of the file is a hole');
  });

  await t.test('a dirty page is data', async (t) => {
    t.equal(await outcome(app.lseek((await mapped('sought')).reader, MiB, Seek.data)), MiB);
    t.ok((await app.lseek((await mapped('no-hole')).reader, MiB, Seek.hole)) > MiB);
    await mapped('copied');
    await copy('copied', 'copy');
    t.equal(await onServer('copy'), 'hello', 'for cp');
    await mapped('archived');
    await run('tar', ['--sparse', '-cf', 'archive', 'archived'], { cwd: mount.dir });
    t.match(await onServer('archive'), 'hello', 'for tar, which takes a file without blocks for one hole');
  });

  await t.test('a dirty page is copied', async (t) => {
    const { reader } = await mapped('source');
    const target = await app.create('target');
    t.equal(await app.copyRange(reader, MiB, target, 0, 4096), 4096);
    await app.close(target);
    t.equal(await onServer('target'), 'hello');
  });

  await t.test('a dirty page does not move times that were set after it', async (t) => {
    const { fd, mapping } = await mapped('dated');
    await app.utimens('dated', [1000, 0], [2000, 0]);
    t.equal(await onServer('dated'), 'hello');
    await mapping.unmap();
    await mapper.close(fd);
    t.same((await app.fstat(await app.open('dated'))).mtime, [2000, 0]);
  });

  await t.test('a dirty page is saved before an unlock, and the mapping goes on working', async (t) => {
    const { fd, mapping } = await mapped('locked');
    await mapper.lock(fd, 'write');
    await mapping.store(MiB + 5, ' there');
    await mapper.lock(fd, 'read');
    t.equal(await onServer('locked'), 'hello there');
    await mapper.lock(fd, 'write');
    await mapping.store(MiB + 11, '!');
    await mapper.lock(fd, 'unlock');
    t.equal(await onServer('locked'), 'hello there!');
  });
}
