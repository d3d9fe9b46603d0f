/** Keeps one inode for each object in use, and bounds the names that all directories cache. */
import type { Ledger } from '../../handover/ledger.js';
import type { ClientState } from '../../nfs4/state/client-state.js';
import { handleKey } from '../../nfs4/state/context.js';
import type { WriteDelegation } from '../../nfs4/state/write-delegation.js';
import type { Attributes } from '../../nfs4/wire/attributes.js';
import { type FileHandle, type FileType, fsidKey } from '../../nfs4/wire/types.js';
import { unpooled } from '../../support/bytes.js';
import { ErrnoError } from '../../support/errors.js';
import type { Observation } from '../coherence/belief.js';
import { type KernelCaches, type NodeId, ROOT_NODE } from '../file-system.js';
import type { CacheTime, FileSystemOptions } from '../options.js';
import { Inode, type InodeHost } from './inode.js';
import { NameCache, type NameCacheHost } from './name-cache.js';
import { Volume } from './volume.js';

/** In all directories together. */
const MAX_NAMES = 200_000;

/** The most that inode numbers can tell apart. */
const MAX_VOLUMES = 65_536;

/** As they are numbered for a successor. */
const TYPES: readonly FileType[] = [
  'file',
  'directory',
  'block',
  'character',
  'symlink',
  'socket',
  'fifo',
  'attributeDirectory',
  'namedAttribute',
];

const NO_FSID = { major: 0n, minor: 0n };

/** The inodes that the kernel or a cached name refers to. */
export class InodeTable implements InodeHost, NameCacheHost {
  /** Undefined under a front end that cannot invalidate. */
  kernelCaches: KernelCaches | undefined;
  /** On a mount that can outlive its daemon. */
  ledger: Ledger | undefined;
  readonly #inodesByNode = new Map<NodeId, Inode>();
  readonly #inodesByKey = new Map<string, Inode>();
  readonly #volumesByFsid = new Map<string, Volume>();
  /** Least recently filled first. */
  readonly #nameCaches = new Set<NameCache>();
  #names = 0;
  #nextNode = ROOT_NODE;

  constructor(
    private readonly options: FileSystemOptions,
    private readonly state: ClientState,
  ) {}

  get size(): number {
    return this.#inodesByNode.size;
  }

  get(node: NodeId): Inode {
    const inode = this.#inodesByNode.get(node);
    if (inode === undefined) throw new ErrnoError('ESTALE', `node ${node} is not known`);
    return inode;
  }

  find(key: string): Inode | undefined {
    return this.#inodesByKey.get(key);
  }

  /** The inode of an object that a reply has named, pinned for the caller. The first is the root. */
  intern(fileHandle: FileHandle, observation: Observation): Inode {
    const key = handleKey(fileHandle);
    const { type, fileId } = observation.attributes;
    let inode = this.#inodesByKey.get(key);
    // Some servers give the handle of a removed file to a new one.
    if (inode !== undefined && inode.type === type && inode.attributes.fileId === fileId) {
      inode.observe(observation);
    } else {
      if (type === undefined) throw new ErrnoError('EIO', 'the server did not say what type a file has');
      inode = new Inode(
        this,
        this.#nextNode++,
        key,
        unpooled(fileHandle),
        this.volumeOf(observation.attributes),
        observation,
      );
      inode.volume.root ??= inode.fileHandle;
      this.#inodesByNode.set(inode.node, inode);
      this.#inodesByKey.set(key, inode);
    }
    inode.pins++;
    return inode;
  }

  /** The kernel is about to be given a reference. */
  refer(inode: Inode): void {
    inode.references++;
    this.keep(inode);
  }

  /** Records the inode and its references for a successor. */
  keep(inode: Inode): void {
    const { ledger } = this;
    if (ledger === undefined) return;
    const { node, fileHandle, volume, references } = inode;
    if (!volume.isKept) ledger.volumes.add({ ...volume.fsid, index: volume.index });
    volume.isKept = true;
    if (inode.cell !== undefined) ledger.listed.cells.setMark(inode.cell, 0, references);
    else {
      const { type, attributes } = inode;
      const record = { node, fileHandle, type: TYPES.indexOf(type), fileId: attributes.fileId, volume: volume.index };
      inode.cell = ledger.listed.addNode(record, references);
    }
  }

  /** Takes up the inodes of an earlier daemon, each pinned for the caller. Nothing is known of their attributes. */
  inherit(ledger: Ledger): Inode[] {
    this.ledger = ledger;
    const volumes = new Map<number, Volume>();
    for (const {
      value: { index, ...fsid },
    } of ledger.volumes.takeInherited()) {
      const volume = Object.assign(new Volume(fsid, index), { isKept: true });
      volumes.set(index, volume);
      this.#volumesByFsid.set(fsidKey(fsid), volume);
      const counter = this.options.volumeCounter;
      if (counter !== undefined) counter.count = Math.max(counter.count, index + 1);
    }
    const inodes = ledger.nodes.takeInherited().map((row) => {
      const { node, fileHandle, type, fileId, volume: index } = row.value;
      const volume = volumes.get(index) as Volume;
      const unknown = { attributes: { type: TYPES[type], fileId, fsid: volume.fsid }, sentAt: -Infinity };
      const inode = new Inode(this, node, handleKey(fileHandle), unpooled(fileHandle), volume, unknown);
      inode.cell = row.cell;
      inode.references = row.mark;
      inode.pins = 1;
      this.#inodesByNode.set(node, inode);
      if (node > (this.find(inode.key)?.node ?? 0)) this.#inodesByKey.set(inode.key, inode);
      this.#nextNode = Math.max(this.#nextNode, node + 1);
      return inode;
    });
    // Rows come in any order. But the kernel keeps a file system's root for as long as anything beneath it.
    for (const { volume, fileHandle } of [...inodes].sort((a, b) => a.node - b.node)) volume.root ??= fileHandle;
    return inodes;
  }

  get volumes(): Iterable<Volume> {
    return this.#volumesByFsid.values();
  }

  volumeOf({ fsid = NO_FSID }: Attributes): Volume {
    let volume = this.#volumesByFsid.get(fsidKey(fsid));
    if (volume === undefined) {
      const counter = this.options.volumeCounter ?? { count: this.#volumesByFsid.size };
      if (counter.count === MAX_VOLUMES) throw new ErrnoError('EOVERFLOW', 'too many file systems');
      volume = new Volume(fsid, counter.count++);
      this.#volumesByFsid.set(fsidKey(fsid), volume);
    }
    return volume;
  }

  namesOf(directory: Inode): NameCache {
    if (!directory.isDirectory) throw new ErrnoError('ENOTDIR');
    directory.names ??= new NameCache(this, directory);
    return directory.names;
  }

  unpin(inode: Inode): void {
    inode.pins--;
    this.#dropIfUnused(inode);
  }

  /** Gives the inode if that was the kernel's last reference. */
  forget(node: NodeId, references: number): Inode | undefined {
    const inode = this.#inodesByNode.get(node);
    if (inode === undefined) return undefined;
    inode.references = Math.max(0, inode.references - references);
    if (inode.cell !== undefined) this.ledger?.listed.cells.setMark(inode.cell, 0, inode.references);
    if (inode.references > 0) return undefined;
    inode.kernel.noteForgotten();
    inode.dropData();
    void this.state.returnDelegation(inode.key, 'soon');
    this.#dropIfUnused(inode);
    return inode;
  }

  /** The server has disowned the handle. The kernel walks the path once more, and must then learn the truth. */
  noteStale(inode: Inode): void {
    inode.place?.parent.names?.forget(inode.place.name);
    const seen = new Set<Inode>();
    for (let next: Inode | undefined = inode; next !== undefined && !seen.has(next); next = next.place?.parent) {
      seen.add(next);
      next.expire();
    }
  }

  cacheTimeOf(type: FileType): CacheTime {
    return type === 'directory' ? this.options.directoryCacheTime : this.options.fileCacheTime;
  }

  isDelegated(inode: Inode): boolean {
    return this.state.isDelegated(inode.key);
  }

  writeDelegationOf(inode: Inode): WriteDelegation | undefined {
    return this.state.writeDelegationOf(inode.key);
  }

  countNames(cache: NameCache, change: number): void {
    this.#names += change;
    if (change > 0 || cache.size === 0) this.#nameCaches.delete(cache);
    if (change > 0) this.#nameCaches.add(cache);
  }

  makeRoom(names: number): void {
    for (const oldest of this.#nameCaches) {
      if (this.#names + names <= MAX_NAMES) return;
      oldest.revoke();
    }
  }

  #dropIfUnused(inode: Inode): void {
    if (inode.references > 0 || inode.pins > 0) return;
    if (inode.cell !== undefined) this.ledger?.listed.cells.free(inode.cell);
    inode.cell = undefined;
    this.#inodesByNode.delete(inode.node);
    if (this.#inodesByKey.get(inode.key) === inode) {
      this.#inodesByKey.delete(inode.key);
      // The file's next inode may be made from a reply that is older than the delegation.
      if (inode.isDelegated) void this.state.returnDelegation(inode.key, 'soon');
    }
    inode.names?.clear();
  }
}
