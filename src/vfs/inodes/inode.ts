import type { Attributes } from '../../nfs4/wire/attributes.js';
import type { FileHandle, FileType } from '../../nfs4/wire/types.js';
import { now } from '../../support/clock.js';
import type { NodeId } from '../file-system.js';
import type { OpenFile } from '../files/open-file.js';
import type { NameCache } from '../names/name-cache.js';
import type { CacheTime } from '../options.js';
import type { Volume } from './volume.js';

/** Attributes, and when the request for them left. */
export interface Observation {
  readonly attributes: Attributes;
  readonly sentAt: number;
}

export interface Place {
  readonly parent: Inode;
  readonly name: Buffer;
}

export interface InodeHost {
  cacheTimeOf(inode: Inode): CacheTime;
  isDelegated(inode: Inode): boolean;
  /** Somebody else has changed it. */
  onForeignChange(inode: Inode, before: Attributes): void;
}

const MAX_PRINCIPALS = 64;
const MAX_DEPTH = 2048;

const havePermissionsChanged = (a: Attributes, b: Attributes): boolean =>
  a.mode !== b.mode || a.owner !== b.owner || a.group !== b.group;

/** What is cached of one object on the server. */
export class Inode {
  readonly type: FileType;
  attributes: Attributes;
  /** The kernel's, given back through `forget`. */
  references = 0;
  /** Ours: cached names and open files. */
  pins = 0;
  /** Where it was last seen. */
  place: Place | undefined;
  names: NameCache | undefined;
  file: OpenFile | undefined;
  linkTarget: Buffer | undefined;
  /** The whole of a small file, as of `attributes`. */
  contents: Buffer | undefined;
  /** The kernel may hold pages of it. */
  hasPages = false;
  /** What the kernel held at the last open, pages or size, may no longer be right. */
  hasChangedSinceOpen = false;

  #confirmedAt: number;
  #updatedAt = now();
  #writtenAt = -Infinity;
  #expiredAt = -Infinity;
  #trustMs: number;
  #accessByPrincipal: Map<string, number> | undefined;
  #accessClearedAt = -Infinity;

  constructor(
    private readonly host: InodeHost,
    readonly node: NodeId,
    readonly key: string,
    readonly fileHandle: FileHandle,
    readonly volume: Volume,
    { attributes, sentAt }: Observation,
  ) {
    this.type = attributes.type ?? 'file';
    this.attributes = attributes;
    this.#confirmedAt = sentAt;
    this.#trustMs = host.cacheTimeOf(this).minMs;
  }

  get isDirectory(): boolean {
    return this.type === 'directory';
  }

  get number(): bigint {
    return this.volume.inodeNumberOf(this.attributes.fileId ?? BigInt(this.node));
  }

  /** How long ago the server last vouched for the attributes. Infinity if they are known to be out of date. */
  get ageMs(): number {
    return this.#confirmedAt > this.#expiredAt ? now() - this.#confirmedAt : Infinity;
  }

  /** For how much longer the attributes may be used without asking. */
  get freshMs(): number {
    const { ageMs } = this;
    if (ageMs !== Infinity && this.host.isDelegated(this)) return this.#trustMs;
    return Math.max(0, this.#trustMs - ageMs);
  }

  /** From the root of the mount, for messages. */
  get path(): string {
    const names: string[] = [];
    for (let place = this.place; place !== undefined && names.length < MAX_DEPTH; place = place.parent.place)
      names.unshift(place.name.toString());
    return names.join('/');
  }

  expire(): void {
    this.#expiredAt = now();
  }

  /** Takes in attributes that came with a reply which changed nothing. */
  observe({ attributes, sentAt }: Observation): void {
    const before = this.attributes;
    // Replies that were under way together may arrive in either order.
    if (sentAt < this.#updatedAt && (attributes.change ?? 0n) <= (before.change ?? 0n)) {
      if (attributes.change === before.change) this.#confirmedAt = Math.max(this.#confirmedAt, sentAt);
      return;
    }
    const size = sentAt < this.#writtenAt ? Math.max(attributes.size ?? 0, before.size ?? 0) : attributes.size;
    const hasChanged = this.#take({ ...attributes, size }, sentAt);
    if (!hasChanged || this.file?.io.hasUnsafeWrites) return;
    this.forgetAccess(sentAt);
    this.host.onForeignChange(this, before);
  }

  /** Takes in the attributes that followed a change of our own, if they came. */
  observeOwnChange(attributes: Attributes | undefined, sentAt: number): void {
    this.#noteChange();
    if (attributes === undefined) this.expire();
    else this.#take(attributes, sentAt);
  }

  /** Writes of ours up to `end` have reached the server. */
  observeWrite(end: number, attributes: Attributes | undefined): void {
    const known = this.attributes;
    const isNewer = attributes !== undefined && (attributes.change ?? 0n) >= (known.change ?? 0n);
    const size = Math.max(end, attributes?.size ?? 0, known.size ?? 0);
    this.#take({ ...(isNewer ? attributes : known), size }, isNewer ? now() : this.#confirmedAt);
    if (attributes === undefined) this.expire();
    this.#noteChange();
    this.#writtenAt = now();
  }

  /** The ACCESS bits that the server granted, if that can still be relied on. */
  accessOf(principal: string): number | undefined {
    return this.freshMs > 0 ? this.#accessByPrincipal?.get(principal) : undefined;
  }

  noteAccess(principal: string, granted: number, sentAt: number): void {
    if (sentAt < this.#accessClearedAt) return;
    if (this.#accessByPrincipal === undefined || this.#accessByPrincipal.size >= MAX_PRINCIPALS)
      this.#accessByPrincipal = new Map();
    this.#accessByPrincipal.set(principal, granted);
  }

  /** Answers to requests that left before `since` are not kept either. */
  forgetAccess(since: number): void {
    this.#accessByPrincipal = undefined;
    this.#accessClearedAt = Math.max(this.#accessClearedAt, since);
  }

  #noteChange(): void {
    this.contents = undefined;
    this.hasChangedSinceOpen = true;
  }

  /** Gives whether anything has changed. */
  #take(attributes: Attributes, sentAt: number): boolean {
    const before = this.attributes;
    const { minMs, maxMs } = this.host.cacheTimeOf(this);
    const arePermissionsNew = havePermissionsChanged(attributes, before);
    const hasChanged = attributes.change !== before.change || attributes.size !== before.size || arePermissionsNew;
    if (hasChanged) this.#trustMs = minMs;
    else if (this.ageMs >= this.#trustMs) this.#trustMs = Math.min(2 * this.#trustMs, maxMs);
    if (hasChanged) this.#noteChange();
    // A change of our own may hide another client's change to the ACL. For a directory, its name cache can tell.
    if (arePermissionsNew || (hasChanged && !this.isDirectory)) this.forgetAccess(sentAt);

    // The threshold is asked for only at an open.
    const { mdsThreshold } = before;
    this.attributes = mdsThreshold ? { mdsThreshold, ...attributes } : attributes;
    this.#confirmedAt = Math.max(this.#confirmedAt, sentAt);
    this.#updatedAt = now();
    this.names?.confirm(attributes.change, arePermissionsNew);
    return hasChanged;
  }
}
