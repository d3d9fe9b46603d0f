/** Resolves names, from the cache where that is safe, and keeps the cache in step with replies. */
import { posix } from 'node:path';
import { hasStatus } from '../../nfs4/errors.js';
import { principalKey } from '../../nfs4/state/context.js';
import { Access } from '../../nfs4/wire/file-operations.js';
import type { Credential } from '../../rpc/message.js';
import { unpooled } from '../../support/bytes.js';
import { now } from '../../support/clock.js';
import { type Errno, ErrnoError } from '../../support/errors.js';
import {
  type Absence,
  type Caller,
  type Entry,
  HeldNameRefused,
  type NodeId,
  type Purpose,
  ROOT_NODE,
} from '../file-system.js';
import type { Inode, Place } from '../inodes/inode.js';
import type { NameCache } from '../inodes/name-cache.js';
import type { Creation, DirectoryChange, DirectoryView, Found, NameRequests } from '../server/name-requests.js';
import { credentialOf, type Server } from '../server/server.js';
import { cachedStat } from '../server/stat.js';
import { type KernelName, KernelNames } from './kernel-names.js';

export const MAX_NAME = 255;

const SLASH = 0x2f;
const DOTS = Buffer.from('..');

/** The kernel is never told that a name is absent for any time, so that nothing needs taking back when it appears. */
const ABSENT: Absence = { node: undefined, nameValidMs: 0 };

const MAY_FAIL_IF_EXISTS: readonly (Purpose | undefined)[] = ['create', 'unknown'];
const MAY_OPEN: readonly (Purpose | undefined)[] = ['open', 'unknown', undefined];

/** Failures that concern only the caller, such as one who has no Kerberos ticket. */
const REFUSALS: readonly Errno[] = ['EACCES', 'EPERM', 'EKEYEXPIRED'];

/** One component of a path, which cannot lead out of its directory. */
export const isPlainName = (name: Buffer): boolean =>
  name.length <= MAX_NAME && !name.includes(SLASH) && !name.includes(0) && !name.equals(DOTS.subarray(0, name.length));

export class Resolver {
  readonly kernelNames = new KernelNames();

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

  async lookup(place: Place, caller: Caller): Promise<Entry | Absence> {
    const credential = credentialOf(caller);
    const cached = this.#cached(place, credential);
    // The kernel itself answers EEXIST for a name that it is given, so only the server may vouch for that.
    const isTrusted = typeof cached === 'object' && !MAY_FAIL_IF_EXISTS.includes(caller.purpose);
    if (isTrusted) cached.pins++;
    const inode = isTrusted ? cached : cached === 'absent' ? undefined : await this.#fetchForKernel(place, credential);
    if (inode === undefined) {
      this.kernelNames.remove(place);
      return ABSENT;
    }
    const entry = await this.handOver(place, inode, caller.pid);
    if (this.kernelNames.of(inode).length > 1 && !MAY_OPEN.includes(caller.purpose))
      this.kernelNames.forgetFinder(caller.pid, inode);
    return entry;
  }

  /** The kernel gives back references. */
  forget(node: NodeId, references: number): void {
    const inode = this.server.inodes.forget(node, references);
    if (inode !== undefined) this.kernelNames.removeAll(inode);
  }

  /** Asks the server. The inode comes pinned. */
  async fetch(place: Place, credential: Credential): Promise<Inode | undefined> {
    const { directory, found } = await this.requests.lookup(place, credential);
    const isCurrent = this.observe(place.parent, directory, credential);
    const inode = found && this.#intern(place, found, directory.sentAt, credential);
    if (isCurrent) this.#record(place, inode, found?.attributes.change);
    return inode;
  }

  /** Whether one of these names of the inode has gone or become another file's, as when a log is rotated. */
  async hasMoved(inode: Inode, names: readonly KernelName[], credential: Credential): Promise<boolean> {
    // A rename changes the file, or else has recalled its write delegation.
    // The kernel has no name in a directory that it has forgotten.
    const since = inode.writeDelegation?.since;
    const isSure = (change: bigint | undefined): boolean =>
      change === inode.attributes.change || (change !== undefined && since !== undefined && change >= since);
    const doubtful = names.filter(
      ({ change, place: { parent } }) => !isSure(change) && (parent.references > 0 || parent.node === ROOT_NODE),
    );
    if (doubtful.length === 0) return false;
    return (await Promise.all(doubtful.map((name) => this.#isStillRight(name, credential)))).includes(false);
  }

  /** Gives whether what came with the view may be cached. */
  observe(directory: Inode, view: DirectoryView, credential: Credential): boolean {
    directory.observe(view);
    if (view.access !== undefined) directory.noteAccess(principalKey(credential), view.access, view.sentAt);
    return this.cacheOf(directory).isCurrent(view.attributes.change, view.sentAt);
  }

  /** We have made `place` name `inode`, or nothing. */
  noteChange(place: Place, change: DirectoryChange, inode: Inode | undefined): void {
    this.cacheOf(place.parent).advance(change.info);
    if (inode === undefined) this.kernelNames.remove(place);
    this.#record(place, inode);
    place.parent.observeOwnChange(change.attributes, change.sentAt);
  }

  noteRename(from: Place, source: DirectoryChange, to: Place, target: DirectoryChange, inode: Inode | undefined): void {
    const [origin, destination] = [this.cacheOf(from.parent), this.cacheOf(to.parent)];
    const lentUntil = origin.get(from.name)?.lentUntil;
    const wasUndisturbed = origin.advance(source.info);
    if (destination !== origin) destination.advance(target.info);
    this.kernelNames.move(from, to);
    this.#record(from, undefined);
    // The kernel moves its entry, with the time that it has left.
    if (inode !== undefined) destination.set(to.name, inode, lentUntil);
    // Another client may have given the old name to another file, which is then the one that has moved.
    if (inode === undefined || !wasUndisturbed) destination.forget(to.name);
    // What is being taken back waits for the rename's lock, and will then find nothing under the old name.
    if (origin.isTakingBack) destination.takeBackMoved(to.name);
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
  async handOver(place: Place, inode: Inode, finder?: number): Promise<Entry> {
    const { ids, inodes } = this.server;
    if (!ids.knows(inode.attributes)) await ids.learn(inode.attributes);
    if (inode.isOpen) await inode.kernel.beforeAttributes();
    const entry = this.lend(place, inode, finder);
    inodes.unpin(inode);
    return entry;
  }

  /** Gives the kernel a reference, and leave to use the name for a while. `finder` is the thread that looked it up. */
  lend(place: Place, inode: Inode, finder?: number): Entry {
    const record = this.cacheOf(place.parent).get(place.name);
    const isRecorded = record?.inode === inode;
    const given = this.kernelNames.add(place, inode, isRecorded ? record.change : inode.attributes.change, finder);
    const isSole = this.#takeBackOtherNames(inode, place);
    const nameValidMs = isRecorded && isSole ? this.#lendingMs(place.parent, inode) : 0;
    if (isRecorded && nameValidMs > 0) record.lentUntil = now() + nameValidMs;
    if (nameValidMs > 0) this.kernelNames.noteLent(given, nameValidMs);
    this.server.inodes.refer(inode);
    return { node: inode.node, nameValidMs, ...cachedStat(this.server, inode) };
  }

  #lendingMs(parent: Inode, inode: Inode): number {
    const { allowOther, kernelChecksModes, lookupCache, fileCacheTime } = this.server.options;
    // Unless it checks modes, the kernel lets any user walk the names that it has cached.
    if ((allowOther && !kernelChecksModes) || lookupCache === 'none' || !this.server.inodes.kernelCaches) return 0;
    return inode.isDirectory ? Math.min(parent.freshMs, fileCacheTime.minMs) : parent.freshMs;
  }

  /** Gives whether `place` is the only true name that the kernel knows for the inode. See KernelNames. */
  #takeBackOtherNames(inode: Inode, place: Place): boolean {
    const names = this.kernelNames.of(inode);
    if (names.length === 1) return true;
    const given = this.kernelNames.at(place);
    for (const name of names) if (name !== given) name.place.parent.names?.takeBack(name.place.name);
    return inode.isDirectory || inode.attributes.links === 1;
  }

  async #fetchForKernel(place: Place, credential: Credential): Promise<Inode | undefined> {
    try {
      return await this.fetch(place, credential);
    } catch (error) {
      const held = this.kernelNames.at(place)?.inode;
      const isNameIntact = error instanceof ErrnoError && error.errno !== 'ESTALE' && !hasStatus(error, 'MOVED');
      if (held === undefined || !isNameIntact) throw error;
      const isOthersDirectory = held.isDirectory && this.server.options.allowOther && REFUSALS.includes(error.errno);
      throw new HeldNameRefused(posix.join('/', place.parent.path, place.name.toString()), error, isOthersDirectory);
    }
  }

  async #isStillRight(name: KernelName, credential: Credential): Promise<boolean> {
    const { place, inode } = name;
    const found = await this.fetch(place, credential).catch((error: unknown) => {
      // The name has gone with its directory.
      if (error instanceof ErrnoError && error.errno === 'ESTALE') return undefined;
      // The caller may have come by another of its names, and have no right to this one.
      if (error instanceof ErrnoError && REFUSALS.includes(error.errno)) return 'unknown' as const;
      throw error;
    });
    if (found === 'unknown') return true;
    if (found !== undefined) this.server.inodes.unpin(found);
    if (found === inode) name.change = inode.attributes.change;
    // This mount may have renamed or removed it meanwhile, and the kernel knows of that.
    else if (this.kernelNames.at(place) !== name) return true;
    else this.kernelNames.remove(place);
    return found === inode;
  }

  #cached({ parent, name }: Place, credential: Credential): Inode | 'absent' | undefined {
    const { lookupCache, fileCacheTime } = this.server.options;
    const principal = principalKey(credential);
    parent.names?.admit(principal);
    const maySearch = ((parent.accessOf(principal) ?? 0) & Access.lookup) !== 0;
    if (lookupCache === 'none' || !maySearch) return undefined;
    const record = this.cacheOf(parent).get(name);
    const isRecent = parent.ageMs < fileCacheTime.minMs;

    if (record?.inode === undefined) {
      const isExact = parent.volume.traits !== undefined && !parent.volume.traits.isCaseInsensitive;
      if (lookupCache !== 'all' || !isRecent || !isExact) return undefined;
      return record !== undefined ? 'absent' : undefined;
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

  #record({ parent, name }: Place, inode: Inode | undefined, change?: bigint): void {
    this.server.inodes.makeRoom(1);
    this.cacheOf(parent).set(name, inode, 0, change);
  }
}
