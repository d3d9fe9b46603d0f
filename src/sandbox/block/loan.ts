import type { WireExtent } from '../../layouts/extents/wire.js';
import { MiB, type Range, roundDown } from '../../support/range.js';
import type { HeldSegment, LayoutRequest } from '../provider.js';
import { refuse } from '../refusal.js';
import { type BlockFile, blocksOf } from './block-file.js';
import { BLOCK, type BlockMap, type Pool, storageOffsetOf, volumeIndexOf } from './pool.js';

/** A grant stops at these, unless the client needs more. */
const USUAL_GRANT = 64 * MiB;
const USUAL_EXTENTS = 256;
const LARGEST_GRANT = 1024 * MiB;

type Growing = { -readonly [Field in keyof WireExtent]: WireExtent[Field] };

/** Builds an extent list block by block. */
class ExtentListBuilder {
  readonly extents: Growing[] = [];
  readonly #lastByState = new Map<WireExtent['state'], Growing>();

  constructor(private readonly deviceIds: readonly Buffer[]) {}

  add(state: WireExtent['state'], block: number, address = 0): void {
    const deviceId = this.deviceIds[volumeIndexOf(address)] as Buffer;
    const extent = {
      deviceId,
      fileOffset: block * BLOCK,
      length: BLOCK,
      storageOffset: storageOffsetOf(address),
      state,
    };
    const last = this.#lastByState.get(state);
    const continues =
      last?.deviceId === deviceId &&
      last.fileOffset + last.length === extent.fileOffset &&
      (state === 'none' || last.storageOffset + last.length === extent.storageOffset);
    if (continues) last.length += BLOCK;
    else {
      this.extents.push(extent);
      this.#lastByState.set(state, extent);
    }
  }
}

/** The blocks that one client's layout of one file lets it write. */
export class Loan {
  readonly #writable: BlockMap = new Map();
  /** Those of them that are not yet part of the file. */
  readonly #uninitialised: BlockMap = new Map();
  /** Those that are part of the file, but were granted as uninitialised from the file's end on. */
  readonly #split: BlockMap = new Map();

  constructor(
    private readonly pool: Pool,
    private readonly file: BlockFile,
    private readonly deviceIds: readonly Buffer[],
  ) {}

  grant(request: LayoutRequest, fileSize: number): Range & { extents: WireExtent[] } {
    const start = roundDown(request.start, BLOCK);
    const isRead = request.iomode === 'read';
    const limit = isRead ? fileSize : Infinity;
    const needed = Math.max(start + 1, Math.min(request.minEnd, limit));
    if (needed - start > LARGEST_GRANT) refuse('LAYOUTUNAVAILABLE');
    const wanted = Math.min(request.end, limit, start + USUAL_GRANT);
    const list = new ExtentListBuilder(this.deviceIds);
    const lent: number[] = [];
    if (!isRead && this.#blocksLacking({ start, end: needed }) > this.pool.free) refuse('NOSPC');
    const mayGoOn = (): boolean => list.extents.length < USUAL_EXTENTS && (isRead || this.pool.free > 0);
    let end = start;
    for (; end < needed || (end < wanted && mayGoOn()); end += BLOCK) {
      const address = this.file.addressOf(end / BLOCK);
      if (isRead) list.add(address === undefined ? 'none' : 'read', end / BLOCK, address);
      else lent.push(...this.#lend(end / BLOCK, list));
    }
    this.pool.walk(lent, (image, offset, length) => image.lend(offset, length));
    return { start, end, extents: list.extents };
  }

  /** The same extents, with the writable data cut off at `fileSize`, and the rest of that block uninitialised. */
  splitAt(fileSize: number, extents: readonly WireExtent[]): WireExtent[] {
    return extents.flatMap((extent) => {
      const kept = fileSize - extent.fileOffset;
      if (extent.state !== 'readWrite' || kept <= 0 || kept >= extent.length || extent.length - kept >= BLOCK)
        return [extent];
      const block = Math.floor(fileSize / BLOCK);
      this.#split.set(block, this.#writable.get(block) as number);
      const rest = { fileOffset: fileSize, length: extent.length - kept, storageOffset: extent.storageOffset + kept };
      return [
        { ...extent, length: kept },
        { ...extent, ...rest, state: 'invalid' },
      ];
    });
  }

  /** What is wrong with a commit list (RFC 5663, section 2.3.2), if anything. */
  faultOf(list: readonly WireExtent[]): string | undefined {
    let reach = 0;
    for (const { state, fileOffset, length, deviceId } of list) {
      if (state !== 'readWrite') return 'has an extent that is not READ_WRITE_DATA';
      if (length === 0 || fileOffset % BLOCK !== 0 || length % BLOCK !== 0) return 'is not made of whole blocks';
      if (fileOffset < reach) return 'is not sorted and disjoint';
      reach = fileOffset + length;
      for (let block = fileOffset / BLOCK; block < reach / BLOCK; block++) {
        const address = this.#uninitialised.get(block) ?? this.#split.get(block);
        if (address === undefined) return 'has a block that is not held as INVALID_DATA';
        if (!this.deviceIds[volumeIndexOf(address)]?.equals(deviceId)) return 'names the wrong device';
      }
    }
    return undefined;
  }

  commit(list: readonly WireExtent[]): void {
    const listed = list.flatMap(({ fileOffset, length }) => blocksOf({ start: fileOffset, end: fileOffset + length }));
    const blocks = listed.filter((block) => !this.#split.delete(block));
    this.file.adopt(new Map(blocks.map((block) => [block, this.#uninitialised.get(block) as number])));
    for (const block of blocks) this.#uninitialised.delete(block);
  }

  /** Keeps the blocks that are not part of the file from being reused, until the result is called. */
  reserveUninitialised(): () => void {
    const addresses = [...this.#uninitialised.values()];
    this.pool.share(addresses);
    return () => this.pool.release(addresses);
  }

  /** Takes back all that lies outside the write segments among `held`. Says whether there was anything. */
  shrinkTo(held: readonly HeldSegment[]): boolean {
    const isHeld = (block: number): boolean =>
      held.some(({ iomode, start, end }) => iomode === 'write' && start < (block + 1) * BLOCK && block * BLOCK < end);
    const ended = [...this.#writable].filter(([block]) => !isHeld(block));
    this.pool.walk(
      ended.map(([, address]) => address),
      (image, offset, length) => image.takeBack(offset, length),
    );
    this.pool.release(ended.flatMap(([block]) => this.#uninitialised.get(block) ?? []));
    for (const [block] of ended) {
      this.#writable.delete(block);
      this.#split.delete(block);
      this.#uninitialised.delete(block);
    }
    return ended.length > 0;
  }

  #blocksLacking(range: Range): number {
    return blocksOf(range).filter((block) => (this.#writable.get(block) ?? this.file.ownAddressOf(block)) === undefined)
      .length;
  }

  /** Lists a block for writing, and gives its address if the client did not have it before. */
  #lend(block: number, list: ExtentListBuilder): number[] {
    const old = this.file.addressOf(block);
    const before = this.#writable.get(block);
    const address = before ?? this.file.ownAddressOf(block) ?? this.pool.allocate(old);
    this.#writable.set(block, address);
    if (address === old) list.add('readWrite', block, address);
    else {
      this.#uninitialised.set(block, address);
      if (old !== undefined) list.add('read', block, old);
      list.add('invalid', block, address);
    }
    return before === undefined ? [address] : [];
  }
}
