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

/** A link of this name marks a volume that holds another's files, which are to outlast that one's record. */
const SPARED = 'spared-';

const isWithin = (path: readonly string[], outer: readonly string[]): boolean =>
  outer.every((name, depth) => path[depth] === name);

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
    return new VolumeRecords(share, await share.makePath([RECORDS_FOLDER], 0o700));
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

  async remove(key: string): Promise<void> {
    await this.share.remove(this.folder, key);
    await this.share.remove(this.folder, SPARED + key);
  }

  /** Whether a volume other than `key` lies at or below `path`. */
  async hasAnotherWithin(path: readonly string[], key: string): Promise<boolean> {
    for await (const [other, record] of this.#all()) if (other !== key && isWithin(record.path, path)) return true;
    return false;
  }

  /** Marks the volumes that lie at or above `path`. */
  async spareThoseAround(path: readonly string[]): Promise<void> {
    for await (const [key, record] of this.#all()) {
      if (record.onDelete === 'retain' || !isWithin(path, record.path) || (await this.isSpared(key))) continue;
      await this.share.makeLink(this.folder, SPARED + key, key);
    }
  }

  async isSpared(key: string): Promise<boolean> {
    return (await this.share.find(this.folder, SPARED + key)) !== undefined;
  }

  async *#all(): AsyncGenerator<[key: string, record: VolumeRecord]> {
    for await (const entries of this.share.pages(this.folder)) {
      const links = entries.filter(({ attributes }) => attributes.type === 'symlink').map(({ name }) => String(name));
      const keys = links.filter((name) => !name.startsWith(SPARED));
      const records = await Promise.all(keys.map((key) => this.get(key)));
      for (const [index, record] of records.entries()) if (record) yield [keys[index] as string, record];
    }
  }
}
