/** The block and SCSI drivers over disks in memory, with the test in the place of the core. */
import { createBlockDriver } from '../../../dist/layouts/block/driver.js';
import { blockDeviceAddress } from '../../../dist/layouts/block/wire.js';
import { extentList } from '../../../dist/layouts/extents/wire.js';
import { POISON } from '../../../dist/sandbox/block/image.js';
import { StorageError } from '../../../dist/storage/disk.js';
import { silentLogger } from '../../../dist/support/log.js';
import * as xdr from '../../../dist/xdr/index.js';

export const BLOCK = 4096;

export const poison = (length) => Buffer.alloc(length, POISON.subarray(0, 8));

export const context = { log: silentLogger, meter: () => ({ record() {}, recordError() {} }) };

export class MemoryDisk {
  /** Each command as `[name, offset, length]`. */
  calls = [];
  openings = 0;
  /** Awaited before each command is carried out: it can delay or fail it. */
  before = async () => {};

  constructor(name, size = 256 * BLOCK, sectorSize = 512) {
    Object.assign(this, { name, size, sectorSize, bytes: poison(size) });
  }

  async read(offset, into, gate) {
    await this.#begin('read', offset, into.length, gate);
    this.bytes.copy(into, 0, offset);
  }

  async write(offset, data, gate) {
    await this.#begin('write', offset, data.length, gate);
    data.copy(this.bytes, offset);
  }

  flush() {
    return this.#begin('flush', 0, 0);
  }

  settle() {
    return this.#begin('settle', 0, 0);
  }

  async close() {
    this.openings--;
  }

  blocks(first, count = 1) {
    return this.bytes.subarray(first * BLOCK, (first + count) * BLOCK);
  }

  async #begin(name, offset, length, gate) {
    if (offset % this.sectorSize || length % this.sectorSize || !(offset >= 0 && offset + length <= this.size)) {
      throw new RangeError(`${name} of ${length} at ${offset} is not whole sectors of ${this.name}`);
    }
    gate?.();
    this.calls.push([name, offset, length]);
    await this.before(name, offset);
  }
}

/** A disk's signature, and its designator, is its name. */
export function sourceOf(disks) {
  const open = async (name) => {
    const disk = disks.find((candidate) => candidate.name === String(name));
    if (disk === undefined) throw new StorageError('unreachable', 'no disk matches');
    disk.openings++;
    return disk;
  };
  return { openBySignature: (parts) => open(parts[0]?.contents), openByDesignator: ({ value }) => open(value) };
}

export const simple = (name) => ({ kind: 'simple', signature: [{ offset: 0, contents: Buffer.from(name) }] });

export const deviceId = (index) => Buffer.alloc(16, index);

export const openDevice = (disks, volumes, index = 0) =>
  createBlockDriver(context, { disks: sourceOf(disks) }).openDevice(
    xdr.encode(blockDeviceAddress, volumes),
    deviceId(index),
  );

/** In blocks. */
export const extent = (state, first, count, storage = 0, device = 0) => ({
  deviceId: deviceId(device),
  fileOffset: first * BLOCK,
  length: count * BLOCK,
  storageOffset: storage * BLOCK,
  state,
});

/** Drives a layout whose device number N is `devices[N]`. */
export function drive(driver, devices, blockSize = BLOCK) {
  const device = async (id) => devices[id[0] % devices.length];
  const layout = driver.begin({ blockSize, device });
  const open = () => {};
  return {
    layout,
    /** The segment spans the extents, unless `fields` says otherwise. */
    grant: (iomode, extents, fields) =>
      layout.add({
        iomode,
        start: extents[0]?.fileOffset ?? 0,
        end: extents.reduce((end, { fileOffset, length }) => Math.max(end, fileOffset + length), 0),
        fileSize: Infinity,
        body: xdr.encode(extentList, extents),
        ...fields,
      }),
    async read(offset, length, gate = open) {
      const into = poison(length);
      await layout.read({ offset, gate }, into);
      return into;
    },
    write: (offset, data, gate = open) => layout.write({ offset, gate }, Buffer.from(data)),
    /** What a block layout commits, over all its updates. */
    committed: async () => (await layout.commit(Infinity)).flatMap(({ body }) => xdr.decode(extentList, body)),
  };
}

/** A block layout with one device for each disk. */
export async function rig(disks = [new MemoryDisk('a'), new MemoryDisk('b')], blockSize = BLOCK) {
  const devices = await Promise.all(disks.map(({ name }, index) => openDevice(disks, [simple(name)], index)));
  return { ...drive(createBlockDriver(context, {}), devices, blockSize), disk: disks[0], other: disks[1] };
}
