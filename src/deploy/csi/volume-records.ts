/**
 * What the controller remembers of each volume. It is kept in the share, so the controller has no state of its own.
 * A record is JSON in the target of a symbolic link, because a link appears whole or not at all.
 */
import { createHash } from 'node:crypto';
import { status } from '@grpc/grpc-js';
import type { FileHandle } from '../../nfs4/wire/types.js';
import { StatusError } from '../grpc.js';
import { DELETE_POLICIES, type DeletePolicy } from './attributes.js';
import type { Share } from './share.js';

export const RECORDS_FOLDER = '.pnfs-mount-volumes';

/** With the other fields, a record then fits the 1,024 bytes that XFS allows a link. */
export const MAX_PATH_BYTES = 760;

export interface VolumeRecord {
  readonly version: 1;
  /** The names that lead from the share to the volume. */
  readonly path: readonly string[];
  /** The fingerprint of the directory, if the controller made it. One that was already there is never deleted. */
  readonly made?: string;
  readonly onDelete: DeletePolicy;
  readonly capacityBytes: number;
  /** The fingerprint of the parameters. */
  readonly asked: string;
}

/** A file handle names one directory for good: another of the same name, or inode number, has another. */
export const fingerprintOf = (bytes: FileHandle | string): string =>
  createHash('sha256').update(bytes).digest('hex').slice(0, 32);

function parse(key: string, text: string): VolumeRecord {
  try {
    const record = JSON.parse(text) as VolumeRecord;
    const isName = (name: string): boolean => typeof name === 'string' && !/^\.{0,2}$|[/\0]/.test(name);
    const isPath = record.path.length > 0 && record.path.every(isName);
    if (record.version === 1 && isPath && DELETE_POLICIES.includes(record.onDelete)) return record;
  } catch {
    // Reported below, as for a record of the wrong shape.
  }
  const problem = `${RECORDS_FOLDER}/${key} in the share is damaged, or was written by a later version`;
  throw new StatusError(status.FAILED_PRECONDITION, problem);
}

export class VolumeRecords {
  private constructor(
    private readonly share: Share,
    private readonly folder: FileHandle,
  ) {}

  static async make(share: Share): Promise<VolumeRecords> {
    return new VolumeRecords(share, (await share.makePath([RECORDS_FOLDER], 0o700)).handle);
  }

  static async find(share: Share): Promise<VolumeRecords | undefined> {
    const folder = await share.walk([RECORDS_FOLDER]);
    return folder && new VolumeRecords(share, folder);
  }

  async get(key: string): Promise<VolumeRecord | undefined> {
    const text = await this.share.readLink(this.folder, key);
    return text === undefined ? undefined : parse(key, text);
  }

  add(key: string, record: VolumeRecord): Promise<void> {
    return this.share.makeLink(this.folder, key, JSON.stringify(record));
  }

  remove(key: string): Promise<void> {
    return this.share.remove(this.folder, key);
  }

  /** Whether a volume other than `key` lies at or below `path`. */
  async hasAnotherWithin(path: readonly string[], key: string): Promise<boolean> {
    for await (const entries of this.share.pages(this.folder)) {
      const keys = entries.filter(({ attributes }) => attributes.type === 'symlink').map(({ name }) => String(name));
      const others = await Promise.all(keys.filter((other) => other !== key).map((other) => this.get(other)));
      if (others.some((other) => path.every((name, depth) => other?.path[depth] === name))) return true;
    }
    return false;
  }
}
