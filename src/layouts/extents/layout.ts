/** The extent engine: reads, writes and commits under the block and the SCSI layout alike. */
import {
  type DirectIo,
  DirectIoError,
  type Layout,
  type LayoutFile,
  type LayoutUpdate,
  type Placement,
  type Segment,
} from '../../pnfs/driver.js';
import type { Gate } from '../../storage/disk.js';
import { allEnded, Condition } from '../../support/async.js';
import { type Range, roundDown, roundUp } from '../../support/range.js';
import { Slab } from '../../support/slab.js';
import { type EncodeCommitList, splitCommitList, type WrittenBlocks } from './commit-list.js';
import type { VolumeDevice } from './device.js';
import { type Extent, extentsAlike, isInitialised, type Place, placementOf, samePlace } from './extent.js';
import { extentsGranted } from './grant.js';
import { RangeMap } from './range-map.js';
import { demand } from './rules.js';

/** Past this, the core commits and begins a fresh layout. It bounds a layout's memory at some tens of MiB. */
const MAX_EXTENTS = 128 * 1024;

/** What differs between the two layout types. */
export interface ExtentDialect {
  readonly encodeCommitList: EncodeCommitList;
  /** Whether writes are safe to commit although the flush of their disk failed in this way. */
  readonly commitsDespite: (flushError: unknown) => boolean;
}

const noWrittenBlocks = (): RangeMap<WrittenBlocks> => new RangeMap((a, b) => samePlace(a.place, b.place));

/** The part of `bytes`, which begin at file offset `offset`, that lies in `range`. */
const partOf = (bytes: Buffer, offset: number, { start, end }: Range): Buffer =>
  end - start === bytes.length ? bytes : bytes.subarray(start - offset, end - offset);

export class ExtentLayout implements Layout {
  readonly prefersFreshLayout = false;

  readonly #extents = new RangeMap(extentsAlike);
  readonly #deviceById = new Map<string, Promise<VolumeDevice>>();
  /** What the next commit lists, and the devices that it flushes first. */
  #uncommitted = noWrittenBlocks();
  readonly #unflushed = new Set<VolumeDevice>();
  /** The offsets of blocks that are being read, merged and written back. */
  readonly #merging = new Set<number>();
  readonly #mergeEnded = new Condition();
  /** A commit lets the server reuse the old place of a copied block, so reads that began before it must end first. */
  readonly #reads = new Set<Promise<unknown>>();
  #copiedSinceCommit = false;
  #overwrittenBlock: number | undefined;
  /** A write that failed may yet land, on top of any later one to the same block: so there is no later one. */
  #writeFailure: DirectIoError | undefined;
  readonly #unsettled = new Set<VolumeDevice>();
  /** Once writes may be lost, or lie where the server no longer looks for them, none of them is ever committed. */
  #commitFailure: unknown;

  constructor(
    private readonly file: Pick<LayoutFile<VolumeDevice>, 'blockSize' | 'device'>,
    private readonly dialect: ExtentDialect,
  ) {}

  get overwrittenBlock(): number | undefined {
    return this.#overwrittenBlock;
  }

  async add(segment: Segment): Promise<void> {
    this.#checkRoom();
    const granted = await extentsGranted(segment, this.file.blockSize, (id) => this.#device(id));
    let kept: Extent[];
    try {
      kept = granted.flatMap((extent) => this.#outranking(extent));
    } catch (error) {
      this.#commitFailure ??= error;
      throw error;
    }
    for (const extent of granted.concat(kept)) this.#extents.set(extent);
  }

  async read({ offset, gate }: DirectIo, into: Buffer): Promise<void> {
    const reading = this.#read(offset, into, gate);
    this.#reads.add(reading);
    try {
      await reading;
    } finally {
      this.#reads.delete(reading);
    }
  }

  async write(io: DirectIo, data: Buffer): Promise<void> {
    const { offset } = io;
    if (data.length === 0) return;
    this.#checkRoom();
    const { blockSize } = this.file;
    if (offset % blockSize === 0 && data.length % blockSize === 0) await this.#writeBlocks(offset, data, io);
    else await this.#mergeAndWrite(io, data);
  }

  async commit(maxBodyBytes: number): Promise<readonly LayoutUpdate[]> {
    const written = this.#uncommitted.all();
    const devices = [...this.#unflushed];
    const oldReads = this.#copiedSinceCommit ? [...this.#reads] : [];
    this.#overwrittenBlock = undefined;
    this.#uncommitted = noWrittenBlocks();
    this.#unflushed.clear();
    this.#copiedSinceCommit = false;
    await allEnded(devices.map((device) => device.flush(this.dialect.commitsDespite))).catch((error: unknown) => {
      this.#commitFailure ??= error;
    });
    await Promise.allSettled(oldReads);
    if (this.#commitFailure !== undefined) throw this.#commitFailure;
    return devices.length === 0 ? [] : splitCommitList(written, this.dialect.encodeCommitList, maxBodyBytes);
  }

  /** The body of a return is empty (RFC 5663, section 2.3.3), so a failed write cannot be reported, only waited for. */
  async finish(): Promise<Buffer> {
    await Promise.all([...this.#unsettled].map((device) => device.settle()));
    return Buffer.alloc(0);
  }

  describe(): Placement[] {
    return this.#extents.all().map(placementOf);
  }

  /** One object for each id, so that places can be compared. */
  #device(id: Buffer): Promise<VolumeDevice> {
    const key = id.toString('hex');
    let device = this.#deviceById.get(key);
    if (device === undefined) {
      device = this.file.device(id);
      this.#deviceById.set(key, device);
      device.catch(() => this.#deviceById.delete(key));
    }
    return device;
  }

  #checkRoom(): void {
    if (this.#extents.size + this.#uncommitted.size > MAX_EXTENTS) {
      throw new DirectIoError('stale', 'the layout has grown to too many extents');
    }
  }

  /**
   * What we hold that is truer than a new grant. The server does not know of uncommitted writes, and a grant can be
   * older than a commit: it may show as a hole, as uninitialised or in its old place what we have written.
   */
  #outranking(granted: Extent): Extent[] {
    return this.#extents.within(granted).filter((held) => {
      if (held.target === undefined) return false;
      if (granted.target === undefined) return true;
      demand(samePlace(held.target, granted.target), 'a writable extent has moved without a recall');
      return isInitialised(held) || !isInitialised(granted);
    });
  }

  /** The extents of exactly this range. Extents are permissions (RFC 5663, section 2.3.5): there must be no gap. */
  #covering(start: number, length: number): Extent[] {
    const extents = this.#extents.within({ start, end: start + length });
    let covered = 0;
    for (const extent of extents) covered += extent.end - extent.start;
    demand(covered === length, 'no extent covers the I/O');
    return extents;
  }

  #read(offset: number, into: Buffer, gate: Gate): Promise<unknown> {
    const extents = this.#covering(offset, into.length);
    if (extents.length === 1) return readExtent(extents[0] as Extent, into, gate);
    return allEnded(extents.map((extent) => readExtent(extent, partOf(into, offset, extent), gate)));
  }

  async #writeBlocks(offset: number, blocks: Buffer, io: DirectIo): Promise<void> {
    if (this.#writeFailure !== undefined) throw this.#writeFailure;
    const extents = this.#covering(offset, blocks.length);
    demand(
      extents.every(({ target }) => target !== undefined),
      'no writable extent covers the write',
    );
    if (extents.length === 1) await this.#writeExtent(extents[0] as Extent, blocks, io);
    else await allEnded(extents.map((extent) => this.#writeExtent(extent, partOf(blocks, offset, extent), io)));
    for (const extent of extents) this.#noteWritten(extent);
  }

  async #writeExtent({ start, target }: Extent, bytes: Buffer, { gate, notes }: DirectIo): Promise<void> {
    const { device, shift } = target as Place;
    try {
      await device.transfer('write', start + shift, bytes, gate, notes);
    } catch (error) {
      // Even when the gate's error is the one that shows, another part of the write may have timed out.
      this.#unsettled.add(device);
      this.#writeFailure ??=
        error instanceof DirectIoError ? error : new DirectIoError('stale', 'an earlier write was cut short');
      throw error;
    }
  }

  /** From now on the blocks are read from their new place (RFC 5663, section 2.3.4). */
  #noteWritten(extent: Extent): void {
    const { start, end, source } = extent;
    const place = extent.target as Place;
    this.#unflushed.add(place.device);
    if (!isInitialised(extent) || extent.hasInvalidTail) {
      this.#uncommitted.set({ start, end, place });
      this.#copiedSinceCommit ||= source !== undefined;
    } else {
      this.#overwrittenBlock ??= this.#firstUnlisted(extent);
      if (extent.dataEnd >= end) return;
    }
    this.#extents.set({ start, end, source: place, target: place, dataEnd: Infinity });
  }

  #firstUnlisted(range: Range): number | undefined {
    let reach = range.start;
    for (const listed of this.#uncommitted.within(range)) if (listed.start === reach) reach = listed.end;
    return reach < range.end ? reach : undefined;
  }

  /** Pads a write to whole blocks with what the file holds around it. Writes that share a block take turns. */
  async #mergeAndWrite(io: DirectIo, data: Buffer): Promise<void> {
    const { offset, gate } = io;
    const { blockSize } = this.file;
    const dataEnd = offset + data.length;
    const start = roundDown(offset, blockSize);
    const end = roundUp(dataEnd, blockSize);
    const edges = [
      ...new Set([offset, dataEnd].filter((at) => at % blockSize !== 0).map((at) => roundDown(at, blockSize))),
    ];
    while (edges.some((edge) => this.#merging.has(edge))) await this.#mergeEnded.wait();
    for (const edge of edges) this.#merging.add(edge);
    try {
      await Slab.lend(end - start, async (blocks) => {
        const fill = async (edge: number): Promise<unknown> =>
          this.#read(edge, partOf(blocks, start, { start: edge, end: edge + blockSize }), gate);
        await allEnded(edges.map(fill));
        data.copy(blocks, offset - start);
        await this.#writeBlocks(start, blocks, io);
      });
    } finally {
      for (const edge of edges) this.#merging.delete(edge);
      this.#mergeEnded.notify();
    }
  }
}

async function readExtent({ start, end, source, dataEnd }: Extent, into: Buffer, gate: Gate): Promise<void> {
  if (source === undefined || dataEnd <= start) {
    into.fill(0);
    return;
  }
  const { device, shift } = source;
  const first = roundDown(start, device.volume.sectorSize);
  const length = roundUp(end, device.volume.sectorSize) - first;
  if (length === into.length) await device.transfer('read', first + shift, into, gate);
  else {
    await Slab.lend(length, async (sectors) => {
      await device.transfer('read', first + shift, sectors, gate);
      sectors.copy(into, 0, start - first);
    });
  }
  if (dataEnd < end) into.fill(0, dataEnd - start);
}
