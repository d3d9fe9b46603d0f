/** Tells the server's file systems apart, and keeps what each can do. */
import { type AttributeName, type Attributes, bitOf, maskOf } from '../../nfs4/wire/attributes.js';
import type { FileHandle, Fsid } from '../../nfs4/wire/types.js';
import { FILE_SYSTEM_IO_MASK, type FileSystemTraits } from '../../pnfs/host.js';

export type VolumeTraits = Attributes & FileSystemTraits;

export function traitsMask(minorVersion: number): readonly number[] {
  const names: AttributeName[] = [
    'supported',
    'aclSupport',
    'isCaseInsensitive',
    'maxFileSize',
    'exclusiveCreateAttributes',
  ];
  return [...FILE_SYSTEM_IO_MASK, ...maskOf(...names), ...(minorVersion >= 2 ? maskOf('hasXattrs') : [])].sort(
    (a, b) => a - b,
  );
}

export const supports = (traits: VolumeTraits, name: AttributeName): boolean =>
  traits.supported?.includes(bitOf(name)) === true;

/** One of the server's file systems. A mount may span several, and the kernel sees them as one device. */
export class Volume {
  /** Undefined until something needs them. */
  traits: VolumeTraits | undefined;
  /** Its topmost object in the mount, which is the first to be met. */
  root: FileHandle | undefined;
  /** A successor has been told of it. */
  isKept = false;
  readonly #tag: bigint;

  /** `index` counts the file systems in the order in which they were met. */
  constructor(
    readonly fsid: Fsid,
    readonly index: number,
  ) {
    this.#tag = BigInt.asUintN(64, BigInt(-index) << 48n);
  }

  /** File ids repeat from one file system to the next, so all but the first have their top 16 bits changed. */
  inodeNumberOf(fileId: bigint): bigint {
    return fileId ^ this.#tag;
  }
}
