import { op } from '../nfs4/wire/compound.js';
import { optional } from '../nfs4/wire/operation.js';
import { CURRENT_STATEID } from '../nfs4/wire/types.js';
import { Semaphore } from '../support/async.js';
import { KiB, MiB } from '../support/range.js';
import type { Inode } from './inode.js';
import type { Remote } from './remote.js';
import type { VolumeTraits } from './volume.js';

const MAX_BYTES = 64 * KiB;

/** For the files that have been opened and not yet read. */
const memory = new Semaphore(4 * MiB);

/** The READ to send with the OPEN of a small file, if the kernel is likely to want its contents. */
export function firstReadRequest({ pnfs, options, client }: Remote, inode: Inode, traits: VolumeTraits) {
  const length = Math.min(
    MAX_BYTES,
    pnfs.smallFileBytes,
    options.readSize,
    client.maxIo.read,
    traits.maxRead || Infinity,
  );
  const { size = 0 } = inode.attributes;
  const isInKernel = inode.hasPages && !inode.hasChangedSinceOpen;
  if (size === 0 || size > length || isInKernel || inode.file?.io.hasUnsafeWrites) return [];
  return memory.used + size > memory.capacity
    ? []
    : [optional(op.read({ stateid: CURRENT_STATEID, offset: 0, length }))];
}

/** The whole of a small file, as its OPEN found it. */
export class FirstRead {
  private constructor(readonly bytes: Buffer) {}

  static keep(bytes: Buffer): FirstRead | undefined {
    return memory.tryAcquire(bytes.length) ? new FirstRead(bytes) : undefined;
  }

  release(): void {
    memory.release(this.bytes.length);
  }
}
