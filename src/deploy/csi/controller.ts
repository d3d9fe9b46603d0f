/**
 * CSI's Controller service: makes a directory in a share for each claim, and deletes, keeps or archives it afterwards.
 *
 * It deletes a directory only if its record says that the controller made it, it still has the file handle that it had
 * then, and nothing of another volume lies in it. Each step can be repeated, so a call that was cut short is made again.
 */
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { status } from '@grpc/grpc-js';
import { parseOptions } from '../../mount/options/parse.js';
import { ownRuntimeDirectory } from '../../mount/runtime-directory.js';
import type { FileHandle } from '../../nfs4/wire/types.js';
import { Mutex, Semaphore } from '../../support/async.js';
import { messageOf } from '../../support/errors.js';
import type { Logger } from '../../support/log.js';
import { StatusError } from '../grpc.js';
import { readAttributes, type VolumeAttributes } from './attributes.js';
import {
  type CreateRequest,
  type DeleteRequest,
  invalid,
  PendingCalls,
  readCapability,
  requireFields,
  type TextMap,
  type ValidateRequest,
} from './requests.js';
import { SecretFiles } from './secrets.js';
import { Share } from './share.js';
import { formatVolumeId, parseVolumeId, type VolumeId, volumeIdFor } from './volume-id.js';
import { fingerprintOf, MAX_PATH_BYTES, RECORDS_FOLDER, type VolumeRecord, VolumeRecords } from './volume-records.js';

const SESSIONS_AT_ONCE = 32;
const DIRECTORY_MODE = 0o755;

/** A new directory's name until its record exists. A repeated call could not tell it from one that was always there. */
const draftName = (key: string): string => `${RECORDS_FOLDER}-making-${key}`;

/** A volume's name while it is being deleted, so that a new claim for the old name gets a new directory. */
const trashName = (key: string): string => `${RECORDS_FOLDER}-deleting-${key}`;

function pathFor(name: string, { subdirectory }: VolumeAttributes): readonly string[] {
  const isPlain = /^[\w-][\w.-]{0,127}$/.test(name);
  const path = subdirectory.length > 0 ? subdirectory : [isPlain ? name : `volume-${fingerprintOf(name)}`];
  if (path.some((each) => each.startsWith(RECORDS_FOLDER))) throw invalid(`${RECORDS_FOLDER} is the controller's own`);
  if (Buffer.byteLength(JSON.stringify(path)) > MAX_PATH_BYTES) throw invalid('subDir is too long');
  return path;
}

function checkCreateRequest(request: CreateRequest): void {
  const { name, volumeCapabilities, capacityRange } = request;
  requireFields({ name, volume_capabilities: volumeCapabilities.length });
  if (request.volumeContentSource) throw invalid('a volume cannot be made from a snapshot or another volume');
  if (Object.keys(request.mutableParameters).length > 0) throw invalid('there are no mutable_parameters');
  const { requiredBytes = 0, limitBytes = 0 } = capacityRange ?? {};
  if (requiredBytes < 0 || limitBytes < 0 || (limitBytes > 0 && limitBytes < requiredBytes)) {
    throw new StatusError(status.OUT_OF_RANGE, 'capacity_range holds no size');
  }
}

export class Controller {
  readonly #pending = new PendingCalls();
  readonly #sessions = new Semaphore(SESSIONS_AT_ONCE);
  /** By the server's own name for itself. Held while it is decided whose a directory is. */
  readonly #deciding = new Map<string, Mutex>();

  constructor(private readonly log: Logger) {}

  async create(request: CreateRequest): Promise<object> {
    checkCreateRequest(request);
    const attributes = readAttributes(request.parameters, 'parameters');
    const { share: source, mountOptions, permissions, onDelete } = attributes;
    const lists = [...request.volumeCapabilities.flatMap((each) => readCapability(each).mountFlags), mountOptions];
    const id = volumeIdFor(request.name, source, lists);
    const path = pathFor(request.name, attributes);
    const { requiredBytes = 0, limitBytes = 0 } = request.capacityRange ?? {};
    const asked = fingerprintOf(JSON.stringify([path, permissions, onDelete, mountOptions]));
    const wanted = { version: 1, path, onDelete, capacityBytes: requiredBytes || limitBytes, asked } as const;

    const { capacityBytes } = await this.#change(id, lists, request.secrets, async (share) => {
      const record = await this.#decide(share, () => this.#register(share, id.key, wanted));
      if (
        record.asked !== asked ||
        record.capacityBytes < requiredBytes ||
        record.capacityBytes > (limitBytes || Infinity)
      ) {
        throw new StatusError(status.ALREADY_EXISTS, 'a volume of this name exists, with other parameters or size');
      }
      await share.setPermissions(path, permissions);
      return record;
    });
    const volumeId = formatVolumeId(id);
    this.log.info({ volumeId, directory: path.join('/') }, 'created');
    const volumeContext = { source: source.text, subDir: path.join('/'), ...(mountOptions && { mountOptions }) };
    return { volume: { capacityBytes, volumeId, volumeContext } };
  }

  /** To delete what does not exist, or what was not made here, succeeds and changes nothing. */
  async delete({ volumeId, secrets }: DeleteRequest): Promise<void> {
    requireFields({ volume_id: volumeId });
    const id = parseVolumeId(volumeId);
    if (id === undefined) return;
    await this.#change(id, [id.connection], secrets, async (share) => {
      const records = await VolumeRecords.find(share);
      const record = await records?.get(id.key);
      if (records === undefined || record === undefined) return;
      const parent = await share.walk(record.path.slice(0, -1));
      const outcome =
        parent && (await this.#decide(share, () => this.#setAside(share, records, id.key, record, parent)));
      if (parent !== undefined) {
        await this.#emptyTrash(share, parent, id.key, record);
        if (await share.find(parent, draftName(id.key))) await share.remove(parent, draftName(id.key));
      }
      await records.remove(id.key);
      this.log.info({ volumeId, directory: record.path.join('/'), outcome: outcome ?? 'gone' }, 'released');
    });
  }

  async validate({ volumeId, volumeCapabilities, volumeContext, secrets }: ValidateRequest): Promise<object> {
    requireFields({ volume_id: volumeId, volume_capabilities: volumeCapabilities.length });
    if (!(await this.#exists(volumeId, volumeContext, secrets))) {
      throw new StatusError(status.NOT_FOUND, `there is no volume ${volumeId}`);
    }
    try {
      for (const capability of volumeCapabilities) parseOptions(readCapability(capability).mountFlags);
      return { confirmed: { volumeContext, volumeCapabilities } };
    } catch (error) {
      return { message: messageOf(error) };
    }
  }

  /** A volume that was not made here is known by its attributes. */
  async #exists(volumeId: string, context: TextMap, secrets: TextMap): Promise<boolean> {
    const id = parseVolumeId(volumeId);
    if (id !== undefined) {
      const recordIn = async (share: Share) => (await VolumeRecords.find(share))?.get(id.key);
      return (await this.#connect(id, [id.connection], secrets, recordIn)) !== undefined;
    }
    if (Object.keys(context).length === 0) return false;
    const attributes = readAttributes(context, 'volume_context');
    const walk = (share: Share) => share.walk(attributes.subdirectory);
    return (await this.#connect(attributes, [attributes.mountOptions], secrets, walk)) !== undefined;
  }

  async #register(share: Share, key: string, wanted: VolumeRecord): Promise<VolumeRecord> {
    const records = await VolumeRecords.make(share);
    const known = await records.get(key);
    const { path } = known ?? wanted;
    const [above, name] = [path.slice(0, -1), path.at(-1) as string];
    const parent = await share.makePath(above, DIRECTORY_MODE);
    const isFree = (await share.find(parent, name)) === undefined;
    let record = known;
    if (record === undefined) {
      const handle = await share.makePath(isFree ? [...above, draftName(key)] : path, DIRECTORY_MODE);
      record = { ...wanted, made: isFree ? fingerprintOf(handle) : undefined };
      if (record.onDelete !== 'delete') await records.spareThoseAround(path);
      await records.add(key, record);
    }
    if (isFree) await share.rename(parent, draftName(key), name);
    return record;
  }

  /** Renames the volume's directory for the archive or for deletion. Gives what became of it, for the log. */
  async #setAside(share: Share, records: VolumeRecords, key: string, record: VolumeRecord, parent: FileHandle) {
    if (record.onDelete === 'retain') return 'left as it is';
    const name = record.path.at(-1) as string;
    const found = await share.find(parent, name);
    if (found === undefined) return 'gone';
    if (fingerprintOf(found.handle) !== record.made) return 'kept, because it was not made for this volume';
    if (await records.hasAnotherWithin(record.path, key)) return 'kept, because another volume lies in it';
    if (await records.isSpared(key)) return 'kept, because a volume that is retained or archived was made in it';
    if (await share.find(found.handle, RECORDS_FOLDER)) return 'kept, because it is the share of other volumes';
    if (record.onDelete === 'delete') return share.rename(parent, name, trashName(key)).then(() => 'deleted');
    const usual = `archived-${name}`;
    const isFree = Buffer.byteLength(usual) <= 255 && !(await share.find(parent, usual));
    const archive = isFree ? usual : `archived-${name.slice(0, 48)}-${randomUUID()}`;
    await share.rename(parent, name, archive);
    return `renamed to ${archive}`;
  }

  async #emptyTrash(share: Share, parent: FileHandle, key: string, { made }: VolumeRecord): Promise<void> {
    const trash = await share.find(parent, trashName(key));
    if (trash === undefined || fingerprintOf(trash.handle) !== made) return;
    await share.empty(trash);
    await share.remove(parent, trashName(key));
  }

  async #decide<T>(share: Share, work: () => Promise<T>): Promise<T> {
    const mutex = this.#deciding.get(share.serverName) ?? new Mutex();
    this.#deciding.set(share.serverName, mutex);
    return mutex.run(work).finally(() => mutex.used === 0 && this.#deciding.delete(share.serverName));
  }

  #change<T>(id: VolumeId, lists: readonly string[], secrets: TextMap, work: (share: Share) => Promise<T>): Promise<T> {
    return this.#pending.alone(`the volume ${id.key}`, () => this.#connect(id, lists, secrets, work));
  }

  async #connect<T>(
    { share }: Pick<VolumeId, 'share'>,
    lists: readonly string[],
    secrets: TextMap,
    work: (share: Share) => Promise<T>,
  ): Promise<T> {
    const files = new SecretFiles(secrets, () => join(ownRuntimeDirectory(), `secrets-${randomUUID()}`));
    try {
      const options = parseOptions([...files.options, ...lists]);
      files.write();
      return await this.#sessions.run(() => Share.use(share, options, this.log, work));
    } finally {
      files.remove();
    }
  }
}
