import { principalKey } from '../../nfs4/state/context.js';
import { Access } from '../../nfs4/wire/file-operations.js';
import type { Credential } from '../../rpc/message.js';
import { unpooled } from '../../support/bytes.js';
import { now } from '../../support/clock.js';
import { ErrnoError } from '../../support/errors.js';
import type { Absence, Entry } from '../file-system.js';
import type { Inode, Place } from '../inodes/inode.js';
import { cachedStat } from '../inodes/stat.js';
import type { Creation, DirectoryChange, DirectoryView, Found, NameRequests } from '../server/name-requests.js';
import type { Server } from '../server/server.js';
import type { NameCache } from './name-cache.js';

export const MAX_NAME = 255;

const SLASH = 0x2f;
const DOTS = Buffer.from('..');

/** The kernel is never told that a name is absent for any time, so that nothing needs taking back when it appears. */
const ABSENT: Absence = { node: undefined, nameValidMs: 0 };

/** One component of a path, which cannot lead out of its directory. */
export const isPlainName = (name: Buffer): boolean =>
  name.length <= MAX_NAME && !name.includes(SLASH) && !name.includes(0) && !name.equals(DOTS.subarray(0, name.length));

/** Resolves names, from the cache where that is safe, and keeps the cache in step with replies. */
export class Resolver {
  constructor(
    private readonly server: Server,
    readonly requests: NameRequests,
  ) {}

  /** The name is copied, because it may be kept. */
  place(parent: Inode, name: Buffer): Place {
    if (!parent.isDirectory) throw new ErrnoError('ENOTDIR');
    if (!isPlainName(name)) throw new ErrnoError(name.length > MAX_NAME ? 'ENAMETOOLONG' : 'EINVAL');
    return { parent, name: unpooled(name) };
  }

  cacheOf(directory: Inode): NameCache {
    return this.server.inodes.namesOf(directory);
  }

  async lookup(place: Place, credential: Credential, thread: number | undefined): Promise<Entry | Absence> {
    this.cacheOf(place.parent).noteLookup(thread);
    const cached = this.#cached(place, credential);
    if (cached === 'absent') return ABSENT;
    if (cached !== undefined) cached.pins++;
    const inode = cached ?? (await this.fetch(place, credential));
    return inode === undefined ? ABSENT : this.handOver(place, inode);
  }

  /** Asks the server. The inode comes pinned. */
  async fetch(place: Place, credential: Credential): Promise<Inode | undefined> {
    const { directory, found } = await this.requests.lookup(place, credential);
    const isCurrent = this.observe(place.parent, directory, credential);
    const inode = found && this.#intern(place, found, directory.sentAt, credential);
    if (isCurrent) this.#record(place, inode);
    return inode;
  }

  /** Whether a name that the kernel may still use for the inode has become another file's, as when a log is rotated. */
  async hasMoved(inode: Inode, credential: Credential): Promise<boolean> {
    const { place } = inode;
    if (!inode.mayHaveMoved || place?.parent.names?.get(place.name)?.inode !== inode) return false;
    try {
      const found = await this.fetch(place, credential);
      if (found !== undefined) this.server.inodes.unpin(found);
      return found !== inode;
    } catch {
      // The caller may have come by another of its names, and have no right to this one.
      return false;
    }
  }

  /** Gives whether what came with the view may be cached. */
  observe(directory: Inode, view: DirectoryView, credential: Credential): boolean {
    directory.observe(view);
    if (view.access !== undefined) directory.noteAccess(principalKey(credential), view.access, view.sentAt);
    return this.cacheOf(directory).isCurrent(view.attributes.change, view.sentAt);
  }

  /** We have made `place` name `inode`, or nothing. */
  noteChange(place: Place, change: DirectoryChange, inode: Inode | undefined): void {
    this.cacheOf(place.parent).advance(change.info, inode !== undefined);
    this.#record(place, inode);
    place.parent.observeOwnChange(change.attributes, change.sentAt);
  }

  noteRename(from: Place, source: DirectoryChange, to: Place, target: DirectoryChange, inode: Inode | undefined): void {
    const [origin, destination] = [this.cacheOf(from.parent), this.cacheOf(to.parent)];
    const lentUntil = origin.get(from.name)?.lentUntil;
    origin.advance(source.info, false);
    if (destination !== origin) destination.advance(target.info, false);
    this.#record(from, undefined);
    // The kernel moves its entry, with the time that it has left.
    if (inode === undefined) destination.forget(to.name);
    else destination.set(to.name, inode, lentUntil);
    from.parent.observeOwnChange(source.attributes, source.sentAt);
    to.parent.observeOwnChange(target.attributes, target.sentAt);
  }

  /** The inode comes pinned. */
  noteCreation(place: Place, { found, directory }: Creation, credential: Credential): Inode {
    const inode = this.#intern(place, found, directory.sentAt, credential);
    this.noteChange(place, directory, inode);
    return inode;
  }

  /** A change that fails shows that the cache was wrong about these names, or leaves their fate unknown. */
  async changing<T>(places: readonly Place[], change: () => Promise<T>): Promise<T> {
    this.server.requireWritable();
    try {
      return await change();
    } catch (error) {
      for (const { parent, name } of places) {
        parent.names?.forget(name);
        parent.expire();
      }
      throw error;
    }
  }

  /** Turns the caller's pin into a reference of the kernel's. */
  async handOver(place: Place, inode: Inode): Promise<Entry> {
    const { ids, inodes } = this.server;
    if (!ids.knows(inode.attributes)) await ids.learn(inode.attributes);
    const entry = this.lend(place, inode);
    inodes.unpin(inode);
    return entry;
  }

  /** Gives the kernel a reference, and leave to use the name for a while. */
  lend({ parent, name }: Place, inode: Inode): Entry {
    const { allowOther, lookupCache, fileCacheTime } = this.server.options;
    const record = this.cacheOf(parent).get(name);
    let nameValidMs = 0;
    // The kernel lets any user walk the names that it has cached.
    if (record?.inode === inode && !allowOther && lookupCache !== 'none' && this.server.inodes.kernel.isAttached) {
      nameValidMs = inode.isDirectory ? Math.min(parent.freshMs, fileCacheTime.minMs) : parent.freshMs;
      if (nameValidMs > 0) record.lentUntil = now() + nameValidMs;
    }
    inode.references++;
    return { node: inode.node, nameValidMs, ...cachedStat(this.server, inode) };
  }

  #cached({ parent, name }: Place, credential: Credential): Inode | 'absent' | undefined {
    const { lookupCache, fileCacheTime } = this.server.options;
    const maySearch = ((parent.accessOf(principalKey(credential)) ?? 0) & Access.lookup) !== 0;
    if (lookupCache === 'none' || !maySearch) return undefined;
    const cache = this.cacheOf(parent);
    const record = cache.get(name);
    const isRecent = parent.ageMs < fileCacheTime.minMs;

    if (record?.inode === undefined) {
      const isExact = parent.volume.traits !== undefined && !parent.volume.traits.isCaseInsensitive;
      if (lookupCache !== 'all' || !isRecent || !isExact) return undefined;
      return record !== undefined || cache.guessIsAbsent(name) ? 'absent' : undefined;
    }
    if (record.inode.freshMs === 0) return undefined;
    // The kernel asks again for a name that it holds when it must be sure, as before an exclusive creation.
    return (isRecent && record.lentUntil === 0) || this.server.inodes.isDelegated(record.inode)
      ? record.inode
      : undefined;
  }

  #intern(place: Place, found: Found, sentAt: number, credential: Credential): Inode {
    const inode = this.server.inodes.intern(found.fileHandle, { attributes: found.attributes, sentAt });
    inode.place = place;
    if (found.access !== undefined) inode.noteAccess(principalKey(credential), found.access, sentAt);
    return inode;
  }

  #record({ parent, name }: Place, inode: Inode | undefined): void {
    this.server.inodes.makeRoom(1);
    this.cacheOf(parent).set(name, inode);
  }
}
