/** A device of either layout type: a volume tree over open disks. */
import {
  type Device,
  type DeviceMeter,
  DirectIoError,
  type DriverContext,
  type Iomode,
  type WriteNotes,
} from '../../pnfs/driver.js';
import { type Disk, type Gate, StorageError, type StorageFault } from '../../storage/disk.js';
import { allEnded } from '../../support/async.js';
import { messageOf } from '../../support/errors.js';
import { demand } from './rules.js';
import { compose, type DiskRun, membersOf, type Volume, wholeDisk } from './volume.js';
import type { CompositeVolume } from './wire.js';

/** Each costs a search of this host's disks. */
const MAX_DISKS = 256;

/** These layouts have no error report to name one in. */
const NO_COMPONENT = Buffer.alloc(0);

const WORDS_BY_FAULT: Record<StorageFault, string> = {
  fenced: 'has fenced this client (reservation conflict)',
  timeout: 'did not answer in time',
  unreachable: 'is out of reach',
  io: 'failed an I/O',
};

export class VolumeDevice implements Device {
  readonly #meterByDisk: ReadonlyMap<Disk, DeviceMeter>;

  constructor(
    readonly id: Buffer,
    readonly volume: Volume,
    private readonly disks: readonly Disk[],
    context: Pick<DriverContext, 'meter'>,
  ) {
    this.#meterByDisk = new Map(disks.map((disk) => [disk, context.meter(disk.name)]));
  }

  get diskNames(): string[] {
    return [...new Set(this.disks.map(({ name }) => name))];
  }

  /** Reads or writes whole sectors of the volume. Ends only when every part has. */
  transfer(iomode: Iomode, offset: number, bytes: Buffer, gate: Gate, notes?: WriteNotes): Promise<unknown> {
    const first = this.volume.locate(offset, bytes.length);
    if (first.length === bytes.length) return this.#transferRun(iomode, first, bytes, gate, notes);
    const parts: Promise<void>[] = [];
    for (let done = 0; done < bytes.length; ) {
      const run = this.volume.locate(offset + done, bytes.length - done);
      parts.push(this.#transferRun(iomode, run, bytes.subarray(done, done + run.length), gate, notes));
      done += run.length;
    }
    return allEnded(parts);
  }

  async flush(isHarmless: (error: unknown) => boolean): Promise<void> {
    await allEnded(
      this.disks.map((disk) =>
        disk.flush().catch((error: unknown) => {
          if (!isHarmless(error)) throw this.#failure(disk, error);
        }),
      ),
    );
  }

  async settle(): Promise<void> {
    await Promise.allSettled(this.disks.map((disk) => disk.settle()));
  }

  async close(): Promise<void> {
    await allEnded(this.disks.map((disk) => disk.close()));
  }

  async #transferRun(
    iomode: Iomode,
    { disk, offset }: DiskRun,
    bytes: Buffer,
    gate: Gate,
    notes: WriteNotes | undefined,
  ): Promise<void> {
    const began = performance.now();
    const send = (): Promise<void> => disk[iomode](offset, bytes, gate);
    const unit = notes && disk.unit;
    const request = unit && { deviceId: this.id, component: NO_COMPONENT, offset, length: bytes.length };
    try {
      await (request ? notes.untilAnswered({ ...request, storage: { kind: 'disk', unit } }, send) : send());
    } catch (error) {
      throw this.#failure(disk, error);
    }
    this.#meterByDisk.get(disk)?.record(iomode, bytes.length, performance.now() - began);
  }

  /**
   * A fence is `failed`, not `stale`: the work in hand goes through the MDS, and only a later layout registers a key
   * again (RFC 8154, section 2.4.10.5). What is no StorageError came from the gate, and passes unchanged.
   */
  #failure(disk: Disk, cause: unknown): unknown {
    if (!(cause instanceof StorageError)) return cause;
    this.#meterByDisk.get(disk)?.recordError();
    return new DirectIoError('failed', `${disk.name} ${WORDS_BY_FAULT[cause.code]}`, { cause, forgetDevice: this.id });
  }
}

const isComposite = (volume: { readonly kind: string }): volume is CompositeVolume =>
  volume.kind === 'slice' || volume.kind === 'concat' || volume.kind === 'stripe';

/** The indices of the volumes that the root, which comes last, is made of, in ascending order. */
function volumesInUse(volumes: readonly { readonly kind: string }[]): number[] {
  demand(volumes.length > 0, 'a device has no volumes');
  const used = new Set([volumes.length - 1]);
  for (const index of used) {
    const volume = volumes[index];
    if (volume === undefined || !isComposite(volume)) continue;
    demand(membersOf(volume).length > 0, 'a volume has no members');
    for (const member of membersOf(volume)) {
      demand(member < index, 'a volume refers to itself or to a later one');
      used.add(member);
    }
  }
  return [...used].sort((a, b) => a - b);
}

/** Opens the disks at the leaves of a device address. If the device cannot be used, none stays open. */
export async function openVolumeDevice<Leaf extends { readonly kind: string }>(
  context: Pick<DriverContext, 'meter'>,
  id: Buffer,
  volumes: readonly (Leaf | CompositeVolume)[],
  openDisk: (leaf: Leaf) => Promise<Disk>,
): Promise<VolumeDevice> {
  const used = volumesInUse(volumes);
  const leaves = used.filter((index) => !isComposite(volumes[index] as Leaf));
  demand(leaves.length <= MAX_DISKS, `a device has more than ${MAX_DISKS} disks`);
  const disks: Disk[] = [];
  const built: Volume[] = [];
  try {
    for (const index of used) {
      const volume = volumes[index] as Leaf | CompositeVolume;
      if (isComposite(volume)) {
        const members = membersOf(volume).map((member) => built[member] as Volume);
        built[index] = compose(volume, members);
      } else {
        const disk = await openDisk(volume);
        disks.push(disk);
        built[index] = wholeDisk(disk);
      }
    }
    return new VolumeDevice(id, built.at(-1) as Volume, disks, context);
  } catch (cause) {
    await Promise.allSettled(disks.map((disk) => disk.close()));
    throw cause instanceof DirectIoError ? cause : new DirectIoError('unreachable', messageOf(cause), { cause });
  }
}
