/** One object on the server: who it is, where it was seen, and who refers to it. What we believe of it is in Belief. */
import type { Cell } from '../../handover/cells.js';
import type { CachedFile } from '../../nfs4/state/context.js';
import type { WriteDelegation } from '../../nfs4/state/write-delegation.js';
import type { FileHandle, FileType } from '../../nfs4/wire/types.js';
import { Belief, type Observation } from '../coherence/belief.js';
import { type KernelCaches, type NodeId, ROOT_NODE } from '../file-system.js';
import type { CacheTime } from '../options.js';
import type { NameCache } from './name-cache.js';
import type { OpenFile } from './open-file.js';
import type { Volume } from './volume.js';

export interface Place {
  readonly parent: Inode;
  readonly name: Buffer;
}

export interface InodeHost {
  readonly kernelCaches: KernelCaches | undefined;
  cacheTimeOf(type: FileType): CacheTime;
  isDelegated(inode: Inode): boolean;
  writeDelegationOf(inode: Inode): WriteDelegation | undefined;
}

const MAX_DEPTH = 2048;

export class Inode extends Belief implements CachedFile {
  readonly type: FileType;
  /** The kernel's, given back through `forget`. */
  references = 0;
  /** Ours: cached names and open files. */
  pins = 0;
  /** Where it was last seen. */
  place: Place | undefined;
  names: NameCache | undefined;
  file: OpenFile | undefined;
  linkTarget: Buffer | undefined;
  /** For a successor, once the kernel has been told of the inode. */
  cell: Cell | undefined;
  /** While it has been opened ahead of a user who has not come for it: undoes that. */
  dropGuess: (() => void) | undefined;

  constructor(
    private readonly host: InodeHost,
    readonly node: NodeId,
    readonly key: string,
    readonly fileHandle: FileHandle,
    readonly volume: Volume,
    observation: Observation,
  ) {
    const { type = 'file' } = observation.attributes;
    super(host.cacheTimeOf(type), observation);
    this.type = type;
  }

  get isDirectory(): boolean {
    return this.type === 'directory';
  }

  get isDelegated(): boolean {
    return this.host.isDelegated(this);
  }

  get writeDelegation(): WriteDelegation | undefined {
    return this.host.writeDelegationOf(this);
  }

  get isWriteDelegated(): boolean {
    return this.writeDelegation !== undefined;
  }

  get hasUnsafeWrites(): boolean {
    return this.file?.io.hasUnsafeWrites === true;
  }

  async save(): Promise<void> {
    await this.file?.io.flushForOnlooker();
  }

  get kernelCaches(): KernelCaches | undefined {
    return this.references > 0 || this.node === ROOT_NODE ? this.host.kernelCaches : undefined;
  }

  get number(): bigint {
    return this.volume.inodeNumberOf(this.attributes.fileId ?? BigInt(this.node));
  }

  /** From the root of the mount, for messages. */
  get path(): string {
    const names: string[] = [];
    for (let place = this.place; place !== undefined && names.length < MAX_DEPTH; place = place.parent.place)
      names.unshift(place.name.toString());
    return names.join('/');
  }
}
