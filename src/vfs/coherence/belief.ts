/**
 * What we believe of one inode, and for how long: its attributes, what each user may do to it, and the contents of a
 * small file.
 *
 * Every reply that carries attributes ends here. This decides whether they are newer than those in hand, and whether a
 * change is our own or another client's. It drops what depended on the old ones, and tells the KernelCopy.
 */
import type { Attributes } from '../../nfs4/wire/attributes.js';
import type { FileIo } from '../../pnfs/file-io.js';
import { now } from '../../support/clock.js';
import type { KernelCaches, NodeId } from '../file-system.js';
import type { CacheTime } from '../options.js';
import { KernelCopy, type Original } from './kernel-copy.js';

/** Attributes, and when the request for them left. */
export interface Observation {
  readonly attributes: Attributes;
  readonly sentAt: number;
}

const MAX_PRINCIPALS = 64;

const havePermissionsChanged = (a: Attributes, b: Attributes): boolean =>
  a.mode !== b.mode || a.owner !== b.owner || a.group !== b.group;

export abstract class Belief implements Original {
  abstract readonly node: NodeId;
  abstract readonly isDirectory: boolean;
  /** The server has promised that nobody else is changing it. */
  abstract readonly isDelegated: boolean;
  /** The same, while we write it. So our writes hide nobody's. */
  abstract readonly isWriteDelegated: boolean;
  abstract readonly kernelCaches: KernelCaches | undefined;
  /** While it is open. */
  abstract readonly file: { readonly io: FileIo; dropReadAhead(): void } | undefined;
  /** The cached names of a directory. */
  abstract readonly names: { confirm(change: bigint | undefined, arePermissionsNew: boolean): void } | undefined;

  readonly kernel = new KernelCopy(this);
  attributes: Attributes;
  /** The whole of a small file, as of `attributes`. */
  contents: Buffer | undefined;

  /** When the latest request left whose reply agreed with `attributes`. */
  #confirmedAt: number;
  /** When `attributes` arrived. */
  #updatedAt = now();
  #changedByUsAt = -Infinity;
  #writtenAt = -Infinity;
  #expiredAt = -Infinity;
  #trustMs: number;
  #accessByPrincipal: Map<string, number> | undefined;
  #accessClearedAt = -Infinity;

  constructor(
    private readonly cacheTime: CacheTime,
    { attributes, sentAt }: Observation,
  ) {
    this.attributes = attributes;
    this.#confirmedAt = sentAt;
    this.#trustMs = cacheTime.minMs;
  }

  get size(): number {
    return this.file?.io.size ?? this.attributes.size ?? 0;
  }

  get isOpen(): boolean {
    return this.file !== undefined;
  }

  /** How long ago the server last vouched for the attributes. Infinity if they are known to be out of date. */
  get ageMs(): number {
    return this.hasExpiredSince(this.#confirmedAt) ? Infinity : now() - this.#confirmedAt;
  }

  /** For how much longer the attributes may be used without asking. */
  get freshMs(): number {
    const { ageMs } = this;
    if (ageMs !== Infinity && this.isDelegated) return this.#trustMs;
    return Math.max(0, this.#trustMs - ageMs);
  }

  expire(): void {
    this.#expiredAt = now();
  }

  hasExpiredSince(time: number): boolean {
    return time <= this.#expiredAt;
  }

  /** A delegation, an open or a lock has gone, and other clients may have been let in. */
  noteExposed(what: 'attributes' | 'data'): void {
    this.expire();
    if (what === 'data') void this.kernel.distrust();
    // With unsafe writes the kernel caches no attributes. It may be asking for the size, and would ignore the answer.
    else if (!this.file?.io.hasUnsafeWrites) void this.kernel.dropAttributes();
  }

  dropData(): void {
    this.contents = undefined;
    this.file?.dropReadAhead();
  }

  /** Takes in attributes that came with a reply which changed nothing. */
  observe({ attributes, sentAt }: Observation): void {
    if (this.#isOvertaken(attributes, sentAt)) {
      if (attributes.change === this.attributes.change) this.#confirmedAt = Math.max(this.#confirmedAt, sentAt);
      return;
    }
    const sizeBefore = this.size;
    if (!this.#take(this.#withLaterWrites(attributes, sentAt), sentAt)) return;
    if (this.file?.io.hasUnsafeWrites && this.size === sizeBefore) this.kernel.noteOwnWrite();
    else this.#noteForeignChange(this.size - sizeBefore, sentAt);
  }

  /**
   * Takes in the attributes that followed a change of our own, if they came.
   * After one that `keepsSize`, a new size is another client's doing.
   */
  observeOwnChange(attributes: Attributes | undefined, sentAt: number, keepsSize = false): void {
    const sizeBefore = this.size;
    if (attributes === undefined) this.expire();
    else this.#takeAfterOwnChange(attributes, sentAt);
    this.contents = undefined;
    this.#changedByUsAt = now();
    const growth = this.size - sizeBefore;
    if (keepsSize && growth !== 0) this.#noteForeignChange(growth, sentAt);
    else this.kernel.noteOwnChange(growth);
  }

  /** Writes of ours up to `end` have reached the server. */
  observeWrite(end: number, attributes: Attributes | undefined): void {
    const known = this.attributes;
    const expected = Math.max(end, this.size);
    const isNewer = attributes !== undefined && (attributes.change ?? 0n) >= (known.change ?? 0n);
    const latest = isNewer ? attributes : known;
    const size = Math.max(end, latest.size ?? 0, known.size ?? 0);
    this.#take({ ...latest, size }, isNewer ? now() : this.#confirmedAt);
    // A smaller size is either behind our other writes, or shows a truncation. Only a request of its own can tell.
    if (attributes === undefined || size > (latest.size ?? 0)) this.expire();
    this.contents = undefined;
    this.#changedByUsAt = this.#writtenAt = now();
    if (size > expected) this.#noteForeignChange(size - expected, this.#writtenAt);
    else if (!this.isWriteDelegated) this.kernel.noteOwnWrite();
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

  /**
   * Replies that were under way together may arrive in either order. A change attribute that is made from a clock can
   * stay the same across a write, so between equals the later request wins.
   */
  #isOvertaken({ change = 0n }: Attributes, sentAt: number): boolean {
    const known = this.attributes.change ?? 0n;
    if (sentAt >= this.#updatedAt || change > known) return false;
    return change < known || sentAt <= Math.max(this.#confirmedAt, this.#changedByUsAt);
  }

  /** A write of ours that ended after the request left may be missing from its reply. */
  #withLaterWrites(attributes: Attributes, sentAt: number): Attributes {
    if (sentAt >= this.#writtenAt) return attributes;
    return { ...attributes, size: Math.max(attributes.size ?? 0, this.attributes.size ?? 0) };
  }

  /** A late reply must not bring back an old size, at which the next append would overwrite what came since. */
  #takeAfterOwnChange(attributes: Attributes, sentAt: number): void {
    const [change = 0n, known = 0n] = [attributes.change, this.attributes.change];
    const hasRival = sentAt < this.#updatedAt;
    if (hasRival && change < known) {
      this.names?.confirm(known, false);
      return;
    }
    const isOrderUnknown = hasRival && change === known && attributes.size !== this.attributes.size;
    this.#take(this.#withLaterWrites(attributes, sentAt), sentAt);
    if (isOrderUnknown) this.expire();
  }

  #noteForeignChange(growth: number, sentAt: number): void {
    this.forgetAccess(sentAt);
    if (growth !== 0) void this.file?.io.releaseLayout();
    this.kernel.noteForeignChange(growth);
  }

  /** Gives whether anything has changed. */
  #take(attributes: Attributes, sentAt: number): boolean {
    const before = this.attributes;
    const { minMs, maxMs } = this.cacheTime;
    const arePermissionsNew = havePermissionsChanged(attributes, before);
    const hasChanged = attributes.change !== before.change || attributes.size !== before.size || arePermissionsNew;
    if (hasChanged) this.#trustMs = minMs;
    else if (this.ageMs >= this.#trustMs) this.#trustMs = Math.min(2 * this.#trustMs, maxMs);
    if (hasChanged) this.contents = undefined;
    // A change of our own may hide another client's change to the ACL. For a directory, its name cache can tell.
    if (arePermissionsNew || (hasChanged && !this.isDirectory && !this.isWriteDelegated)) this.forgetAccess(sentAt);

    // The threshold is asked for only at an open.
    const { mdsThreshold } = before;
    this.attributes = mdsThreshold ? { mdsThreshold, ...attributes } : attributes;
    this.#confirmedAt = Math.max(this.#confirmedAt, sentAt);
    this.#updatedAt = now();
    this.names?.confirm(attributes.change, arePermissionsNew);
    return hasChanged;
  }
}
