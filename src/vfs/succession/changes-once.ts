/**
 * Makes the changes to directories that the kernel asks for, unless an earlier daemon has made them for the same request.
 * Then only the answer is still owed. nfs4/once.ts says how that is known.
 */
import { type Attempt, isCreated } from '../../handover/attempt.js';
import { holdOfCreated } from '../../nfs4/state/inherited-state.js';
import { op } from '../../nfs4/wire/compound.js';
import { now } from '../../support/clock.js';
import { ErrnoError } from '../../support/errors.js';
import type { Caller, Entry, Opened } from '../file-system.js';
import type { DescriptorTable } from '../files/descriptor-table.js';
import { shareOf } from '../flags.js';
import type { Inode, Place } from '../inodes/inode.js';
import type { DirectoryWriter } from '../names/directory-writer.js';
import type { Resolver } from '../names/resolver.js';
import type { NewObject } from '../server/name-requests.js';
import type { NewMode } from '../server/new-mode.js';
import { credentialOf, GET_STAT, type Server } from '../server/server.js';

const isDone = ({ attempt }: Caller): boolean => attempt?.progress?.kind === 'done';

export class ChangesOnce {
  constructor(
    private readonly server: Server,
    private readonly names: Resolver,
    private readonly writer: DirectoryWriter,
    private readonly files: DescriptorTable,
  ) {}

  make(caller: Caller, place: Place, object: NewObject, mode: NewMode): Promise<Entry> {
    if (isDone(caller)) return this.#entryAt(place, caller);
    return this.#noting(caller.attempt, place, () => this.writer.make(place, object, mode, credentialOf(caller)));
  }

  link(caller: Caller, inode: Inode, place: Place): Promise<Entry> {
    if (isDone(caller)) return this.#entryAt(place, caller);
    return this.#noting(caller.attempt, place, () => this.writer.link(inode, place, credentialOf(caller)));
  }

  async remove(caller: Caller, place: Place): Promise<void> {
    if (!isDone(caller) && !(caller.attempt?.isInDoubt && (await this.#hasLeft(caller, place))))
      return this.#noting(caller.attempt, place, () => this.writer.remove(place, credentialOf(caller)));
    this.#doubt(place);
    this.names.kernelNames.remove(place);
  }

  async rename(caller: Caller, from: Place, to: Place): Promise<void> {
    if (!isDone(caller) && !(caller.attempt?.isInDoubt && (await this.#hasLeft(caller, from, to))))
      return this.#noting(caller.attempt, from, () => this.writer.rename(from, to, credentialOf(caller)));
    const { names } = this;
    const lentUntil = names.cacheOf(from.parent).get(from.name)?.lentUntil;
    const moved = names.kernelNames.at(from)?.inode;
    this.#doubt(from);
    // Otherwise the earlier daemon had got as far as this, too.
    if (moved === undefined) return;
    this.#doubt(to);
    names.kernelNames.move(from, to);
    names.cacheOf(to.parent).set(to.name, moved, lentUntil);
  }

  async create(caller: Caller, place: Place, mode: NewMode, flags: number): Promise<Entry & Opened> {
    const { server, files } = this;
    const credential = credentialOf(caller);
    const { attempt } = caller;
    const created = attempt?.progress;
    if (!isCreated(created)) {
      // With a witness, the file was there and its truncation has been sent. A second OPEN must not make that forgotten.
      const opening = attempt?.witness === 0 ? attempt : undefined;
      return this.#noting(opening, place, () => files.create(place, mode, flags, credential, attempt));
    }
    const hold = holdOfCreated(server.state, created, credential, shareOf(flags));
    const sentAt = now();
    const [, attributes] = await server.client
      .call([op.putFh(created.fileHandle), GET_STAT], { credential })
      .catch((error: unknown) => {
        hold.release();
        throw error;
      });
    const inode = server.inodes.intern(created.fileHandle, { attributes, sentAt });
    this.#doubt(place);
    inode.place = place;
    return files.create(place, mode, flags, credential, attempt, {
      inode,
      hold,
      wasEmpty: created.kind === 'createdEmpty',
    });
  }

  /** The one change that is sent for `place` is the request's. Those for hidden names do no harm if made twice. */
  async #noting<T>(attempt: Attempt | undefined, place: Place, change: () => Promise<T>): Promise<T> {
    const { attemptsByPlace } = this.names.requests;
    if (attempt !== undefined) attemptsByPlace.set(place, attempt);
    try {
      return await change();
    } finally {
      attemptsByPlace.delete(place);
    }
  }

  /**
   * For a change of which the server can tell nothing: whether the file that the kernel meant has left `from`, and come to
   * `to` if there is one. To send the change again would then fail, or take a file that has been given the name since.
   */
  async #hasLeft(caller: Caller, from: Place, to?: Place): Promise<boolean> {
    const meant = this.names.kernelNames.at(from)?.inode;
    const isAt = async (place: Place): Promise<boolean> => {
      const found = await this.names.fetch(place, credentialOf(caller));
      if (found !== undefined) this.server.inodes.unpin(found);
      return found === meant;
    };
    if (meant === undefined || (await isAt(from))) return false;
    if (to === undefined || (await isAt(to))) return true;
    throw new ErrnoError('EIO', 'a rename of an earlier daemon cannot be told from what others have done since');
  }

  async #entryAt(place: Place, caller: Caller): Promise<Entry> {
    this.#doubt(place);
    const inode = await this.names.fetch(place, credentialOf(caller));
    if (inode === undefined) throw new ErrnoError('EIO', 'what an earlier daemon made has been removed since');
    return this.names.handOver(place, inode);
  }

  #doubt({ parent, name }: Place): void {
    parent.names?.forget(name);
    parent.expire();
  }
}
