/** Block layouts (RFC 5663) from image files, with snapshots that make clients copy on write. */
import { join } from 'node:path';
import { blockDeviceAddress, blockHint } from '../../layouts/block/wire.js';
import { extentList, type WireExtent } from '../../layouts/extents/wire.js';
import { LayoutType } from '../../nfs4/wire/types.js';
import { GiB, MiB, type Range, roundUp } from '../../support/range.js';
import * as xdr from '../../xdr/index.js';
import { type Habit, hasHabit } from '../habits.js';
import type {
  GrantedSegment,
  HeldLayout,
  HeldSegment,
  LayoutProvider,
  LayoutRequest,
  ProviderFactory,
  ProviderHost,
  SandboxFile,
} from '../provider.js';
import { refuse } from '../refusal.js';
import { BlockFile } from './block-file.js';
import { CachedFile } from './cached-file.js';
import { Image } from './image.js';
import { Loan } from './loan.js';
import { BLOCK, Pool } from './pool.js';
import { flatten, nested, type ServedVolume, simple } from './volumes.js';

export interface BlockOptions {
  /** `nested`, the default, is two volume trees on three images. `simple` is one whole image. */
  readonly volumes?: 'nested' | 'simple';
  /** Of each image: 2 GiB, sparse, by default. */
  readonly diskSize?: number;
  /** The most blocks that lie side by side. */
  readonly extentBlocks?: number;
  /** Unless false, a file gets a snapshot whenever its last writer returns its layout. */
  readonly autoSnapshot?: boolean;
  /** Makes a violation of each change to an image outside the writable extents. For small disks. */
  readonly audited?: boolean;
  /** Whether layouts go only to clients that have sent the hint, or the hint is rejected as invalid. */
  readonly hint?: 'required' | 'rejected';
}

/** Ways to break the rules, applied to every extent granted. */
const SPOILERS = {
  pastVolume: (extent) => [{ ...extent, storageOffset: extent.storageOffset + 1024 * GiB }],
  misaligned: (extent) => [{ ...extent, storageOffset: extent.storageOffset + 100 }],
  overlapping: (extent) => [extent, extent],
  wrongState: (extent) => [{ ...extent, state: extent.state === 'read' ? 'readWrite' : 'read' }],
  empty: () => [],
} satisfies Record<string, (extent: WireExtent) => WireExtent[]>;

class BlockProvider implements LayoutProvider {
  readonly type = LayoutType.block;
  readonly blockSize = BLOCK;
  readonly recallsOnChange = true;
  readonly hasOneWriter = true;
  readonly info: { readonly images: readonly string[] };
  readonly mountOptions: readonly string[];

  readonly #images: readonly Image[];
  readonly #volumes: readonly ServedVolume[];
  readonly #deviceIds: readonly Buffer[];
  readonly #pool: Pool;
  readonly #loanByLayout = new Map<HeldLayout, Loan>();
  readonly #snapshots: { readonly blocks: BlockFile; readonly size: number }[] = [];
  readonly #maximumIoSecondsByClient = new Map<bigint, number>();
  readonly #totals = { commits: 0, committedExtents: 0, copyOnWriteGrants: 0 };
  #spoiler: keyof typeof SPOILERS | undefined;

  readonly controls = {
    /** Gives the snapshot's number. */
    snapshot: async (path: string): Promise<number> => {
      const file = this.host.fileAt(path);
      while (file.layouts.size > 0) await this.host.recall(file);
      return this.#snapshots.push({ blocks: this.#blocksOf(file).clone(), size: file.size }) - 1;
    },
    readSnapshot: (index: number): Buffer => {
      const snapshot = this.#snapshots[index];
      if (snapshot === undefined) throw new Error(`there is no snapshot ${index}`);
      const bytes = Buffer.alloc(snapshot.size);
      snapshot.blocks.read(0, bytes);
      return bytes;
    },
    /** Checks the whole of each audited image, once no layout is held. */
    auditImages: async (): Promise<void> => {
      for (const { file } of this.#loanByLayout.keys()) await this.host.recall(file);
      for (const image of this.#images) image.audit(0, image.size);
    },
    /** With no argument, layouts keep to the rules again. */
    spoilExtents: (spoiler?: keyof typeof SPOILERS): void => {
      this.#spoiler = spoiler;
    },
    blockTotals: () => ({ ...this.#totals, hints: [...this.#maximumIoSecondsByClient.values()] }),
  };

  constructor(
    private readonly host: ProviderHost,
    private readonly options: BlockOptions,
  ) {
    const isSimple = options.volumes === 'simple';
    const size = roundUp(options.diskSize ?? 2 * GiB, MiB);
    const onStrayWrite = options.audited ? (message: string) => host.violation(message) : undefined;
    this.#images = Array.from(
      { length: isSimple ? 1 : 3 },
      (_, index) => new Image(join(host.directory, `disk${index}.img`), size, onStrayWrite),
    );
    this.#volumes = isSimple ? this.#images.map(simple) : nested(this.#images);
    this.#deviceIds = this.#volumes.map(() => host.newDeviceId());
    this.#pool = new Pool(this.#volumes, options.extentBlocks ?? Infinity, () => this.#has('reusesFreedBlocks'));
    this.info = { images: this.#images.map(({ path }) => path) };
    this.mountOptions = this.info.images.map((path) => `device=${path}`);
  }

  createStorage(): BlockFile {
    return this.#has('cachesBlocks') ? new CachedFile(this.#pool) : new BlockFile(this.#pool);
  }

  grant(layout: HeldLayout, request: LayoutRequest): readonly GrantedSegment[] {
    const { hint } = this.options;
    const hasHinted = this.#maximumIoSecondsByClient.has(layout.clientId);
    if (hint === 'rejected' && hasHinted) this.host.violation('LAYOUTGET after the layout hint was rejected');
    if (hint === 'rejected' || (hint === 'required' && !hasHinted)) refuse('LAYOUTUNAVAILABLE');
    const loan = this.#loanByLayout.get(layout) ?? new Loan(this.#pool, this.#blocksOf(layout.file), this.#deviceIds);
    const { start, end, extents } = loan.grant(request, layout.file.size);
    this.#loanByLayout.set(layout, loan);
    if (request.iomode === 'write' && extents.some(({ state }) => state === 'read')) this.#totals.copyOnWriteGrants++;
    if (layout.file.storage instanceof CachedFile) layout.file.storage.dropCache();
    const listed = this.#has('splitsExtentAtFileSize') ? loan.splitAt(layout.file.size, extents) : extents;
    const sent = this.#spoiler ? listed.flatMap<WireExtent>(SPOILERS[this.#spoiler]) : listed;
    return [{ start, end, iomode: request.iomode, body: xdr.encode(extentList, sent) }];
  }

  deviceAddress(deviceId: Buffer): Buffer | undefined {
    const volume = this.#volumes[this.#deviceIds.findIndex((id) => id.equals(deviceId))];
    return volume && xdr.encode(blockDeviceAddress, flatten(volume));
  }

  commit(layout: HeldLayout, _range: Range, body: Buffer): void {
    const loan = this.#loanByLayout.get(layout) ?? refuse('BADLAYOUT');
    const list = xdr.decode(extentList, body);
    const fault = loan.faultOf(list);
    if (fault !== undefined) {
      this.host.violation(`a commit list ${fault}`);
      refuse('INVAL');
    }
    loan.commit(list);
    this.#totals.commits++;
    this.#totals.committedExtents += list.length;
  }

  returned(layout: HeldLayout, _range: Range, body: Buffer): void {
    if (body.length > 0) this.host.violation('the return of a block layout has a body');
    this.#shrink(layout, layout.segments);
  }

  /** Nothing keeps the client from the disk, so what it wrote stays there for a lease (RFC 5663, section 2.3.8). */
  fence(layout: HeldLayout): void {
    const release = this.#loanByLayout.get(layout)?.reserveUninitialised();
    if (release !== undefined) setTimeout(release, 1000 * this.host.mds.config.leaseSeconds).unref();
    this.#shrink(layout, []);
  }

  checkHint(body: Buffer, clientId: bigint): void {
    this.#maximumIoSecondsByClient.set(clientId, xdr.decode(blockHint, body).maximumIoSeconds);
    if (this.options.hint === 'rejected') refuse('INVAL');
  }

  close(): void {
    for (const image of this.#images) image.close();
  }

  #has(habit: Habit): boolean {
    return hasHabit(this.host.mds.config, habit);
  }

  #shrink(layout: HeldLayout, held: readonly HeldSegment[]): void {
    const wasWriting = this.#loanByLayout.get(layout)?.shrinkTo(held);
    if (held.length > 0) return;
    this.#loanByLayout.delete(layout);
    if (wasWriting && this.options.autoSnapshot !== false) this.#blocksOf(layout.file).keepSnapshot();
  }

  /** A file whose bytes another layout type keeps has no blocks. */
  #blocksOf({ storage }: SandboxFile): BlockFile {
    return storage instanceof BlockFile ? storage : refuse('LAYOUTUNAVAILABLE');
  }
}

export const createProvider: ProviderFactory<BlockOptions> = async (host, options) => new BlockProvider(host, options);
