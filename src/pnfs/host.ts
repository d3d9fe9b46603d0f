/** What the data path needs to know of a file and its file system. */
import type { Attributes } from '../nfs4/wire/attributes.js';
import { maskOf } from '../nfs4/wire/attributes.js';
import type { FileHandle, Fsid } from '../nfs4/wire/types.js';
import type { Errno } from '../support/errors.js';
import type { UnsafeWrite } from './unsafe-write.js';

/** Ask for these once in each file system. */
export const FILE_SYSTEM_IO_MASK = maskOf('maxRead', 'maxWrite', 'layoutTypes', 'layoutBlockSize');

export interface FileSystemTraits
  extends Readonly<Pick<Attributes, 'maxRead' | 'maxWrite' | 'layoutTypes' | 'layoutBlockSize'>> {
  readonly fsid: Fsid;
}

/** What the core needs to know of a regular file, from the layer that caches its attributes. */
export interface FileHost {
  readonly fileHandle: FileHandle;
  readonly fileSystem: FileSystemTraits;
  /** The size at the MDS, as last seen. It does not count writes that are not yet safe. */
  readonly size: number;
  /** The change attribute, as last seen. */
  readonly change?: bigint;
  /** Some application has the file open, so its last CLOSE is not about to be sent. */
  readonly isInUse?: boolean;
  /** The file's `mdsthreshold` attribute, if the server has it. */
  readonly mdsThreshold?: Attributes['mdsThreshold'];

  /**
   * Our writes up to `end` have reached the MDS's view of the file: from here on, `size` must be at least `end`.
   * `attributes` (those of STAT_MASK) were read just afterwards, unless that failed.
   */
  onWritten(end: number, attributes: Attributes | undefined): void;
  /** Writes have begun to wait for a Kerberos ticket. */
  onTicketWait?(): void;

  /** For a successor, if there can be one: records a write that has been accepted, and that bytes are about to be dropped. */
  keepWrite?(write: UnsafeWrite): UnsafeWrite['row'];
  keepFailure?(errno: Errno): void;
}
