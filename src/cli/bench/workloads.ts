/** The work that `pnfs-mount bench` times. Each goes on until its time is up or it reaches its bound, and checks its bytes. */
import { randomBytes } from 'node:crypto';
import { constants } from 'node:fs';
import { open, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { UserError } from '../../support/errors.js';
import { GiB, KiB, MiB } from '../../support/range.js';

const MAX_STREAM_BYTES = GiB;
const SMALL_FILE_BYTES = 8 * KiB;
const MAX_SMALL_FILES = 2000;
const PAGE_BYTES = 4 * KiB;

export interface Workload {
  readonly name: string;
  /** What `run` counts. */
  readonly unit: 'bytes' | 'files' | 'reads';
  /** Gives how much it did. */
  run(mayGoOn: () => boolean): Promise<number>;
}

function check(read: Buffer, written: Buffer, path: string): void {
  if (!read.equals(written))
    throw new UserError(`${path} does not hold what was written to it.`, 'Please report this.');
}

/** Later ones read what earlier ones wrote. */
export function workloadsIn(directory: string): Workload[] {
  const pattern = randomBytes(MiB);
  const small = randomBytes(SMALL_FILE_BYTES);
  const stream = join(directory, 'stream');
  const smallFile = (index: number): string => join(directory, `small-${index}`);
  let streamBytes = 0;
  let smallFiles = 0;

  /** Each MiB begins with its offset, so that one in the wrong place is noticed. */
  function chunkAt(offset: number): Buffer {
    pattern.writeDoubleLE(offset);
    return pattern;
  }

  async function writeStream(mayGoOn: () => boolean): Promise<number> {
    const file = await open(stream, 'wx');
    try {
      do streamBytes += (await file.write(chunkAt(streamBytes), 0, MiB, streamBytes)).bytesWritten;
      while (streamBytes < MAX_STREAM_BYTES && mayGoOn());
      await file.sync();
      return streamBytes;
    } finally {
      await file.close();
    }
  }

  /** A mount reads a file afresh when it opens one that it has changed, so none of this comes from a cache here. */
  async function readStream(mayGoOn: () => boolean): Promise<number> {
    const file = await open(stream, 'r');
    const buffer = Buffer.allocUnsafe(MiB);
    let offset = 0;
    try {
      do {
        const { bytesRead } = await file.read(buffer, 0, MiB, offset);
        check(buffer.subarray(0, bytesRead), chunkAt(offset), stream);
        offset += MiB;
      } while (offset < streamBytes && mayGoOn());
      return offset;
    } finally {
      await file.close();
    }
  }

  async function readPages(mayGoOn: () => boolean): Promise<number> {
    const file = await open(stream, constants.O_RDONLY | constants.O_DIRECT);
    const buffer = Buffer.alloc(PAGE_BYTES);
    let reads = 0;
    try {
      do {
        const offset = Math.floor((Math.random() * streamBytes) / PAGE_BYTES) * PAGE_BYTES;
        const within = offset % MiB;
        await file.read(buffer, 0, PAGE_BYTES, offset);
        check(buffer, chunkAt(offset - within).subarray(within, within + PAGE_BYTES), stream);
        reads++;
      } while (mayGoOn());
      return reads;
    } finally {
      await file.close();
    }
  }

  async function writeSmallFiles(mayGoOn: () => boolean): Promise<number> {
    do await writeFile(smallFile(smallFiles++), small, { flag: 'wx' });
    while (smallFiles < MAX_SMALL_FILES && mayGoOn());
    return smallFiles;
  }

  async function readSmallFiles(mayGoOn: () => boolean): Promise<number> {
    let index = 0;
    do check(await readFile(smallFile(index)), small, smallFile(index));
    while (++index < smallFiles && mayGoOn());
    return index;
  }

  return [
    { name: 'Write one stream, and fsync', unit: 'bytes', run: writeStream },
    { name: 'Read one stream', unit: 'bytes', run: readStream },
    { name: 'Read 4 KiB at random, one at a time', unit: 'reads', run: readPages },
    { name: 'Create files of 8 KiB', unit: 'files', run: writeSmallFiles },
    { name: 'Read those files', unit: 'files', run: readSmallFiles },
  ];
}
