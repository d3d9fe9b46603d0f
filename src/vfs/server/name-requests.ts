/** Builds the compounds that look up, list and change names. */
import type { Attempt } from '../../handover/attempt.js';
import { hasStatus } from '../../nfs4/errors.js';
import { isChange } from '../../nfs4/once.js';
import type { NamedOpen } from '../../nfs4/state/client-state.js';
import type { Hold } from '../../nfs4/state/hold.js';
import { type Attributes, maskOf, STAT_MASK } from '../../nfs4/wire/attributes.js';
import { type Operations, op } from '../../nfs4/wire/compound.js';
import { type ArgsOf, optional, type Request, type ResultOf, type Results } from '../../nfs4/wire/operation.js';
import { ANONYMOUS_STATEID, type ChangeInfo, type FileHandle } from '../../nfs4/wire/types.js';
import type { Credential } from '../../rpc/message.js';
import { now } from '../../support/clock.js';
import { KiB } from '../../support/range.js';
import type { Inode, Place } from '../inodes/inode.js';
import { GET_ACCESS, GET_STAT, type Server } from './server.js';

/** An object that a reply has named. */
export interface Found {
  readonly fileHandle: FileHandle;
  readonly attributes: Attributes;
  /** The ACCESS bits of the caller. */
  readonly access?: number;
}

/** What a reply says of the directory that it looked in. */
export interface DirectoryView {
  readonly sentAt: number;
  readonly attributes: Attributes;
  readonly access?: number;
}

/** What a reply says of a directory that it changed. */
export interface DirectoryChange {
  readonly sentAt: number;
  readonly info: ChangeInfo;
  readonly attributes: Attributes | undefined;
}

export interface Creation {
  readonly found: Found;
  readonly directory: DirectoryChange;
}

export type NewObject = ArgsOf<Operations['create']>['object'];
export type Listing = ResultOf<Operations['readDir']>;

export interface ListingRequest {
  readonly cookie: bigint;
  readonly verifier: Buffer;
  /** False for a caller who may read the directory but not search it. */
  readonly withAttributes: boolean;
}

const PAGE_BYTES = 256 * KiB;
const ENTRY_MASK = [...STAT_MASK, ...maskOf('readError', 'fileHandle')].sort((a, b) => a - b);

const MAYBE_STAT = optional(GET_STAT);
const MAYBE_ACCESS = optional(GET_ACCESS);
const statOf = ({ fileHandle }: Inode) => [optional(op.putFh(fileHandle)), MAYBE_STAT] as const;

/** Every request about a name in a directory leaves through here. It caches nothing. */
export class NameRequests {
  /** The places at which the kernel's requests are changing something, each with its request. */
  readonly attemptsByPlace = new Map<Place, Attempt>();

  constructor(private readonly server: Server) {}

  /** The directory is read first, so the answer is no older than the change attribute that comes with it. */
  async lookup(place: Place, credential: Credential): Promise<{ directory: DirectoryView; found?: Found }> {
    const sentAt = now();
    const requests = [GET_STAT, GET_ACCESS, op.lookup(place.name), op.getFh(), GET_STAT, MAYBE_ACCESS] as const;
    try {
      const [parent, parentAccess, , fileHandle, attributes, access] = await this.#call(place, requests, {
        credential,
      });
      return {
        directory: { sentAt, attributes: parent, access: parentAccess.granted },
        found: { fileHandle, attributes, access: access?.granted },
      };
    } catch (error) {
      // The name can also lead to a file that is removed before the compound ends.
      if (!hasStatus(error, 'NOENT', 'STALE') || error.results.length < 3) throw error;
      const [attributes, access] = error.results.slice(1) as Results<typeof requests>;
      return { directory: { sentAt, attributes, access: access.granted } };
    }
  }

  async list(
    directory: Inode,
    { cookie, verifier, withAttributes }: ListingRequest,
    credential: Credential,
  ): Promise<{ directory: DirectoryView; listing: Listing }> {
    const sentAt = now();
    const maxBytes = Math.min(PAGE_BYTES, this.server.client.maxIo.read);
    const mask = withAttributes ? ENTRY_MASK : [];
    const request = op.readDir({ cookie, verifier, maxNameBytes: maxBytes, maxBytes, mask });
    const [attributes, listing] = await this.server.call(directory, [GET_STAT, request], { credential });
    return { directory: { sentAt, attributes }, listing };
  }

  async create(place: Place, object: NewObject, initial: Attributes, credential: Credential): Promise<Creation> {
    const sentAt = now();
    const request = op.create({ object, name: place.name, attributes: initial });
    const requests = [request, op.getFh(), MAYBE_STAT, MAYBE_ACCESS, ...statOf(place.parent)] as const;
    const [created, fileHandle, attributes, access, , parent] = await this.#call(place, requests, { credential });
    return {
      found: {
        fileHandle,
        attributes: attributes ?? (await this.#stat(fileHandle, credential)),
        access: access?.granted,
      },
      directory: { sentAt, info: created.directory, attributes: parent },
    };
  }

  /** `later` are the attributes that an exclusive creation cannot set, or overwrites with its verifier. */
  async open(
    place: Place,
    open: NamedOpen,
    getStat: Request<Attributes>,
    later: Attributes | undefined,
  ): Promise<Creation & { hold: Hold }> {
    const sentAt = now();
    const settle = later ? [optional(op.setAttr({ stateid: ANONYMOUS_STATEID, attributes: later }))] : [];
    const after = [optional(getStat), MAYBE_ACCESS, ...statOf(place.parent)] as const;
    const [opened, fileHandle, ...rest] = await this.#call(
      place,
      [open.request, op.getFh(), ...settle, ...after],
      open.options,
    );
    const hold = open.adopt(fileHandle, opened);
    const [stat, access, , parent] = rest.slice(settle.length) as Results<typeof after>;
    try {
      if (later !== undefined && rest.length === 0) {
        const again = op.setAttr({ stateid: ANONYMOUS_STATEID, attributes: { ...later, layoutHint: undefined } });
        await this.server.client.call([op.putFh(fileHandle), again], { credential: hold.credential });
      }
      const attributes = stat ?? (await this.#stat(fileHandle, hold.credential));
      const directory = { sentAt, info: opened.directory, attributes: parent };
      return { hold, found: { fileHandle, attributes, access: access?.granted }, directory };
    } catch (error) {
      hold.release();
      throw error;
    }
  }

  async remove(place: Place, credential: Credential): Promise<DirectoryChange> {
    const sentAt = now();
    const [info, attributes] = await this.#call(place, [op.remove(place.name), MAYBE_STAT], { credential });
    return { sentAt, info, attributes };
  }

  async rename(from: Place, to: Place, credential: Credential): Promise<[DirectoryChange, DirectoryChange]> {
    const sentAt = now();
    const rename = op.rename({ from: from.name, to: to.name });
    const requests = [op.saveFh(), op.putFh(to.parent.fileHandle), rename, MAYBE_STAT, ...statOf(from.parent)] as const;
    const [, , info, target, , source] = await this.#call(from, requests, { credential });
    return [
      { sentAt, info: info.from, attributes: source },
      { sentAt, info: info.to, attributes: target },
    ];
  }

  async link(
    inode: Inode,
    to: Place,
    credential: Credential,
  ): Promise<{ directory: DirectoryChange; attributes?: Attributes }> {
    const sentAt = now();
    const requests = [
      op.putFh(inode.fileHandle),
      op.saveFh(),
      op.putFh(to.parent.fileHandle),
      op.link(to.name),
      MAYBE_STAT,
      ...statOf(inode),
    ] as const;
    const [, , , info, parent, , attributes] = await this.server.watching(
      inode,
      this.#call(to, requests, { credential }),
    );
    return { directory: { sentAt, info, attributes: parent }, attributes };
  }

  /** Sends `requests`, with the directory as the current file, to the server that answers for the name. */
  #call<const Requests extends readonly Request[]>(
    place: Place,
    requests: Requests,
    { credential, gate, atMostOnce }: NamedOpen['options'],
  ): Promise<Results<Requests>> {
    const noting = this.attemptsByPlace.get(place);
    const attempt = noting && requests.some(isChange) ? noting : undefined;
    return this.server.call(place.parent, requests, { credential, gate, atMostOnce, attempt });
  }

  async #stat(fileHandle: FileHandle, credential: Credential): Promise<Attributes> {
    const [, attributes] = await this.server.client.call([op.putFh(fileHandle), GET_STAT], { credential });
    return attributes;
  }
}
