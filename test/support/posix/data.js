/** Checks of a file's contents. */
import assert from 'node:assert/strict';
import { GiB, KiB, MiB } from '../../../dist/support/range.js';
import { run } from '../process.js';
import { seeded } from '../random.js';
import { Fcntl, O_APPEND, O_DIRECT, O_RDWR, O_SYNC, O_TRUNC, O_WRONLY, Seek } from './application.js';
import { fails, gives, has, holds } from './expect.js';

const KEEP_SIZE = 1;
const PUNCH_HOLE = 2 | KEEP_SIZE;

const noise = (length) => seeded(length).bytes(length);
const zeros = (length) => Buffer.alloc(length);
const joined = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));

export const dataChecks = [
  {
    name: 'what is written is read back, before and after close',
    async run(app) {
      const data = noise(2 * MiB + 12345);
      const fd = await app.create('file');
      await gives(app.write(fd, data), data.length);
      await has(app.fstat(fd), { size: data.length });
      await app.pwrite(fd, 'across', MiB - 3);
      data.write('across', MiB - 3);
      await holds(app.pread(fd, 10_000, MiB - 5000), data.subarray(MiB - 5000, MiB + 5000));
      await holds(app.pread(fd, 100, data.length - 7), data.subarray(-7));
      await holds(app.pread(fd, 100, data.length + 1), '');
      await app.call('fdatasync', fd);
      await app.close(fd);
      await holds(app.readFile('file'), data);
    },
  },
  {
    name: 'another process sees a write at once',
    async run(app, { another }) {
      const reader = await another();
      const [writing, reading] = [await app.create('file'), await reader.open('file')];
      for (const text of ['first', 'second one']) {
        await app.pwrite(writing, text, 0);
        await holds(reader.pread(reading, 100, 0), text);
        await has(reader.stat('file'), { size: text.length });
      }
    },
  },
  {
    name: 'part of a page can be written through a write-only descriptor',
    async run(app) {
      const data = noise(10_000);
      await app.writeFile('file', data);
      const fd = await app.open('file', O_WRONLY);
      await app.pwrite(fd, 'patch', 4094);
      await fails(app.read(fd, 1), 'EBADF');
      await app.close(fd);
      data.write('patch', 4094);
      await holds(app.readFile('file'), data);
    },
  },
  {
    name: 'appends go to the end, whoever makes them',
    async run(app, { another }) {
      await app.writeFile('log', 'start ');
      const other = await another();
      const [ours, theirs] = [await app.open('log', O_RDWR | O_APPEND), await other.open('log', O_WRONLY | O_APPEND)];
      for (const round of [1, 2]) {
        await app.lseek(ours, 0);
        await app.write(ours, `a${round} `);
        await other.write(theirs, `b${round} `);
      }
      await app.call('fcntl', ours, Fcntl.setFlags, 0);
      await app.pwrite(ours, 'S', 0);
      await app.close(ours);
      await other.close(theirs);
      await holds(app.readFile('log'), 'Start a1 b1 a2 b2 ');
    },
  },
  {
    name: 'truncated bytes never come back',
    async run(app) {
      const data = noise(20_000);
      await app.writeFile('file', data);
      await app.truncate('file', 5001);
      await app.truncate('file', 9000);
      await holds(app.readFile('file'), joined(data.subarray(0, 5001), zeros(3999)));
      const fd = await app.open('file', O_RDWR);
      await app.pwrite(fd, data, 0);
      await app.ftruncate(fd, 10);
      await app.pwrite(fd, 'end', 13_000);
      await app.close(fd);
      await holds(app.readFile('file'), joined(data.subarray(0, 10), zeros(12_990), 'end'));
    },
  },
  {
    name: 'O_TRUNC empties a file, also of what another descriptor has just written',
    async run(app) {
      const first = await app.create('file');
      await app.write(first, noise(9000));
      const second = await app.open('file', O_WRONLY | O_TRUNC);
      await has(app.fstat(first), { size: 0 });
      await app.write(second, 'short');
      for (const fd of [first, second]) await app.close(fd);
      await holds(app.readFile('file'), 'short');
    },
  },
  {
    name: 'a sparse file reaches past 4 GiB',
    async run(app) {
      let fd = await app.create('file');
      await app.pwrite(fd, 'across', 4 * GiB - 3);
      await app.pwrite(fd, 'far', 5 * GiB);
      await app.close(fd);
      fd = await app.open('file', O_RDWR);
      await holds(app.pread(fd, 10, 4 * GiB - 5), joined(zeros(2), 'across', zeros(2)));
      await holds(app.pread(fd, 10, 5 * GiB - 2), joined(zeros(2), 'far'));
      for (const offset of [0, GiB]) await holds(app.pread(fd, 10, offset), zeros(10));
      const { size, blocks } = await app.fstat(fd);
      assert.equal(size, 5 * GiB + 3);
      assert.ok(blocks * 512 < GiB, `it takes ${blocks} blocks`);
      await app.ftruncate(fd, 4 * GiB + 1);
      await gives(app.lseek(fd, 0, Seek.end), 4 * GiB + 1);
    },
  },
  {
    name: 'a size that cannot be kept exactly is refused, never rounded',
    async run(app) {
      const fd = await app.create('file');
      const size = 2n ** 60n + 1n;
      const refusal = await app.ftruncate(fd, size).then(
        () => undefined,
        ({ code }) => code,
      );
      if (refusal === undefined) await holds(app.pread(fd, 10, size - 1n), zeros(1));
      else assert.equal(refusal, 'EFBIG');
    },
  },
  {
    name: 'O_SYNC and O_DIRECT agree with cached reads and writes',
    async run(app) {
      const data = noise(64 * KiB);
      const [cached, direct] = [await app.create('file'), await app.open('file', O_RDWR | O_DIRECT)];
      await app.write(cached, data);
      await holds(app.pread(direct, 8192, 4096), data.subarray(4096, 12_288));
      await holds(app.pread(cached, data.length, 0), data);
      await app.pwrite(direct, data.fill('direct', 8192, 16_384).subarray(8192, 16_384), 8192);
      await app.write(await app.open('file', O_WRONLY | O_SYNC), data.fill('sync', 0, 99).subarray(0, 99));
      for (const fd of [cached, direct]) await holds(app.pread(fd, 2 * data.length, 0), data);
    },
  },
  {
    name: 'a shared mapping agrees with read and write',
    async run(app) {
      const data = noise(10_000);
      await app.writeFile('file', data);
      const fd = await app.open('file', O_RDWR);
      const map = await app.mmap(fd, data.length);
      await holds(map.load(0, 12_288), joined(data, zeros(2288)));
      await app.pwrite(fd, 'written', 100);
      await holds(map.load(100, 7), 'written');
      await map.store(4093, 'stored');
      await map.sync();
      data.write('written', 100);
      data.write('stored', 4093);
      await holds(app.pread(await app.open('file', O_DIRECT), 12_288, 0), data);
    },
  },
  {
    name: 'a mapping can be written after its descriptor is closed',
    async run(app) {
      const fd = await app.create('file', 0o644, O_APPEND);
      await app.ftruncate(fd, 5000);
      const map = await app.mmap(fd, 5000);
      await app.close(fd);
      await map.store(4996, 'late');
      await map.unmap();
      await holds(app.readFile('file'), joined(zeros(4996), 'late'));
    },
  },
  {
    name: 'a program can be copied in and run',
    async run(app, { directory }) {
      await app.writeFile('program', await app.readFile('/bin/sh'), 0o755);
      await gives(run('sh', ['-c', '"$0" -c "echo ran"', `${directory}/program`]), 'ran\n');
      await app.chmod('program', 0o644);
      await assert.rejects(run('sh', ['-c', '"$0"', `${directory}/program`]), /ended with 126/);
    },
  },
  {
    name: 'a storm of harmless signals interrupts nothing',
    async run(app) {
      const data = noise(100 * KiB);
      await app.signalEvery(300);
      for (let round = 0; round < 5; round++) {
        const fd = await app.create(`file${round}`);
        await gives(app.write(fd, data), data.length);
        await app.fsync(fd);
        await app.close(fd);
        await app.rename(`file${round}`, 'file');
        await holds(app.readFile('file'), data);
      }
    },
  },
  {
    name: 'fallocate extends a file with zeros, and keeps its data',
    needs: 'fallocate',
    async run(app) {
      const fd = await app.create('file');
      await app.write(fd, 'data');
      await app.fallocate(fd, 0, 0, 100 * KiB);
      await has(app.fstat(fd), { size: 100 * KiB });
      await app.pwrite(fd, 'more', 50 * KiB);
      await app.close(fd);
      await holds(app.readFile('file'), joined('data', zeros(50 * KiB - 4), 'more', zeros(50 * KiB - 4)));
    },
    otherwise: async (app) => fails(app.fallocate(await app.create('file'), 0, 0, 4096), 'EOPNOTSUPP'),
  },
  {
    name: 'a punched hole reads as zeros, also where data was waiting to be written',
    needs: 'fallocate',
    async run(app) {
      const data = noise(200 * KiB);
      await app.writeFile('file', data);
      const fd = await app.open('file', O_RDWR);
      await holds(app.pread(fd, data.length, 0), data);
      await app.pwrite(fd, 'waiting', 70_000);
      await app.fallocate(fd, PUNCH_HOLE, 1001, 150_000);
      data.fill(0, 1001, 151_001);
      await holds(app.pread(fd, MiB, 0), data);
      await app.pwrite(fd, 'again', 80_000);
      data.write('again', 80_000);
      await app.close(fd);
      await holds(app.readFile('file'), data);
    },
    otherwise: async (app) => fails(app.fallocate(await app.create('file'), PUNCH_HOLE, 0, 4096), 'EOPNOTSUPP'),
  },
  {
    name: 'SEEK_DATA and SEEK_HOLE never pass over data',
    async run(app) {
      const fd = await app.create('file');
      await app.pwrite(fd, 'head', 0);
      await app.pwrite(fd, 'tail', 64 * MiB);
      await gives(app.lseek(fd, 0, Seek.data), 0);
      assert.ok((await app.lseek(fd, 0, Seek.hole)) >= 4);
      assert.ok((await app.lseek(fd, 32 * MiB, Seek.data)) <= 64 * MiB);
      await gives(app.lseek(fd, 64 * MiB, Seek.hole), 64 * MiB + 4);
      for (const whence of [Seek.data, Seek.hole]) await fails(app.lseek(fd, 64 * MiB + 4, whence), 'ENXIO');
    },
  },
  {
    name: 'SEEK_DATA and SEEK_HOLE find a hole',
    needs: 'holes',
    async run(app) {
      const fd = await app.create('file');
      await app.pwrite(fd, 'head', 0);
      await app.pwrite(fd, 'tail', 64 * MiB);
      assert.ok((await app.lseek(fd, 0, Seek.hole)) < 32 * MiB);
      assert.ok((await app.lseek(fd, 32 * MiB, Seek.data)) > 32 * MiB);
    },
  },
  {
    name: 'copy_file_range copies what has just been written, over what has just been read',
    async run(app) {
      const [data, old] = [noise(300 * KiB), noise(100 * KiB)];
      const [from, to] = [await app.create('from'), await app.create('to')];
      await app.write(from, data);
      await app.write(to, old);
      await holds(app.pread(to, old.length, 0), old);
      for (let done = 0; done < data.length - 7; ) {
        const copied = await app.copyRange(from, 7 + done, to, 5000 + done, MiB);
        assert.ok(copied > 0, `the copy stopped after ${done} bytes`);
        done += copied;
      }
      await gives(app.copyRange(from, data.length, to, 0, 10), 0);
      await holds(app.pread(to, MiB, 0), joined(old.subarray(0, 5000), data.subarray(7)));
    },
  },
];
