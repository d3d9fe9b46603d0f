/** Makes, links, renames and removes names. */
import { randomBytes } from 'node:crypto';
import { hasStatus, mayBeOwnDoing, Nfs4Error } from '../../nfs4/errors.js';
import type { Credential } from '../../rpc/message.js';
import { ignore } from '../../support/async.js';
import { ErrnoError, messageOf } from '../../support/errors.js';
import type { Entry } from '../file-system.js';
import type { Inode, Place } from '../inodes/inode.js';
import type { HiddenName, OpenFile } from '../inodes/open-file.js';
import type { NewObject } from '../server/name-requests.js';
import { modeAttributes, type NewMode } from '../server/new-mode.js';
import type { Server } from '../server/server.js';
import type { Resolver } from './resolver.js';

/** The prefix is the one that other clients use, and that administrators and their scripts know. */
const hiddenBeside = ({ parent }: Place): Place => ({
  parent,
  name: Buffer.from(`.nfs${randomBytes(12).toString('hex')}`),
});

const isSamePlace = (a: Place, b: Place): boolean => a.parent === b.parent && a.name.equals(b.name);

/** Changes to directories. A file that loses its name while it is open is kept under a hidden one until it is closed. */
export class DirectoryWriter {
  constructor(
    private readonly server: Server,
    private readonly names: Resolver,
  ) {}

  async make(place: Place, object: NewObject, mode: NewMode, credential: Credential): Promise<Entry> {
    const { names, server } = this;
    const traits = await server.traitsOf(place.parent, credential);
    const attributes = modeAttributes(mode, traits, server.client.registration.minorVersion);
    const creation = await names.changing([place], () => names.requests.create(place, object, attributes, credential));
    const inode = names.noteCreation(place, creation, credential);
    return names.handOver(place, inode);
  }

  async link(inode: Inode, place: Place, credential: Credential): Promise<Entry> {
    await this.names.changing([place], () => this.#link(inode, place, credential));
    if (inode.ageMs === Infinity) await this.server.refresh(inode, credential);
    inode.pins++;
    return this.names.handOver(place, inode);
  }

  remove(place: Place, credential: Credential): Promise<void> {
    return this.names.changing([place], () =>
      this.#withOccupant(place, credential, async (inode) => {
        const file = await this.#prepareToUnname(inode, place, credential);
        if (file === undefined) return this.#remove(place, inode, credential);
        const hidden = hiddenBeside(place);
        await this.#hiding(file, { ...hidden, credential }, () => this.#rename(place, hidden, inode, credential));
      }),
    );
  }

  rename(from: Place, to: Place, credential: Credential): Promise<void> {
    return this.names.changing([from, to], () =>
      this.#withOccupant(from, credential, (moved) =>
        this.#withOccupant(to, credential, async (replaced) => {
          if (moved !== undefined && moved === replaced) return;
          if (moved?.file?.hiddenNames.some((hidden) => isSamePlace(hidden, from))) throw new ErrnoError('EBUSY');
          const rename = (): Promise<void> => this.#rename(from, to, moved, credential);
          const file = await this.#prepareToUnname(replaced, to, credential);
          await (file === undefined ? rename() : this.#replaceOpen(file, to, credential, rename));
          replaced?.expire();
        }),
      ),
    );
  }

  /** After the last close. Never rejects. */
  async removeHidden(file: OpenFile, hidden: HiddenName): Promise<void> {
    const { inode } = file;
    await this.#giveBack(inode);
    await this.#remove(hidden, inode, hidden.credential).catch((error: unknown) => {
      if (hasStatus(error, 'NOENT', 'STALE')) return;
      this.server.log.warn({ path: inode.path, reason: messageOf(error) }, 'an unlinked file could not be removed');
    });
    hidden.parent.names?.hiddenFiles.delete(file);
    hidden.row?.remove();
  }

  /** Runs `use` with what the name stands for, which the kernel knows but does not tell. */
  async #withOccupant(
    place: Place,
    credential: Credential,
    use: (inode: Inode | undefined) => Promise<void>,
  ): Promise<void> {
    const record = this.names.cacheOf(place.parent).get(place.name);
    if (record?.inode !== undefined) record.inode.pins++;
    const inode = record === undefined ? await this.names.fetch(place, credential) : record.inode;
    try {
      await use(inode);
    } finally {
      if (inode !== undefined) this.server.inodes.unpin(inode);
    }
  }

  /** Gives the file if it may be open by this name, or is open and has no other. It must then keep a hidden one. */
  async #prepareToUnname(
    inode: Inode | undefined,
    place: Place,
    credential: Credential,
  ): Promise<OpenFile | undefined> {
    if (inode === undefined) return undefined;
    await inode.names?.settled();
    // The count of links must be the server's before a name of an open file is let go.
    if (inode.file !== undefined && !this.#needsName(inode.file, place))
      await this.server.refresh(inode, credential).catch(ignore);
    while (inode.file?.isClosing) await inode.file.settled();
    if (inode.file?.hiddenNames.some((hidden) => isSamePlace(hidden, place))) throw new ErrnoError('EBUSY');
    if (inode.file !== undefined && this.#needsName(inode.file, place)) return inode.file;
    await this.#giveBack(inode);
    return undefined;
  }

  #needsName({ inode, descriptors }: OpenFile, place: Place): boolean {
    const name = this.names.kernelNames.at(place);
    if (name === undefined || descriptors.size === 0 || (inode.attributes.links ?? 1) <= 1) return true;
    return [...descriptors].some(({ openedBy }) => openedBy.length === 0 || openedBy.includes(name));
  }

  /** Some servers remove no file that is open, and none frees its space. */
  async #giveBack(inode: Inode): Promise<void> {
    const { state } = this.server;
    inode.dropGuess?.();
    await Promise.all([state.returnDelegation(inode.key), state.returns.hurry(inode.fileHandle)]);
  }

  /** A second link keeps the replacement atomic for other clients. Where links are refused, the file is moved aside. */
  async #replaceOpen(
    file: OpenFile,
    place: Place,
    credential: Credential,
    replace: () => Promise<void>,
  ): Promise<void> {
    const { inode } = file;
    const hidden = hiddenBeside(place);
    await this.#hiding(file, { ...hidden, credential }, async () => {
      let undo = (): Promise<void> => this.#remove(hidden, inode, credential);
      await this.#link(inode, hidden, credential).catch(async (error: unknown) => {
        if (!(error instanceof Nfs4Error)) throw error;
        // A file that somebody else has removed has no name left to save.
        if (error.errno === 'ESTALE' || error.errno === 'ENOENT') return;
        await this.#rename(place, hidden, inode, credential);
        undo = () => this.#rename(hidden, place, inode, credential);
      });
      await replace().catch(async (error: unknown) => {
        await undo().catch(ignore);
        throw error;
      });
    });
  }

  /** The file counts as open until `hide` has ended, so that a close meanwhile still removes the hidden name. */
  async #hiding(file: OpenFile, hidden: HiddenName, hide: () => Promise<void>): Promise<void> {
    const { parent, name, credential } = hidden;
    hidden.row = this.server.inodes.ledger?.hiddenNames.add({
      parent: parent.node,
      name,
      node: file.inode.node,
      credential,
    });
    file.enter();
    try {
      await hide().catch((error: unknown) => {
        hidden.row?.remove();
        throw error;
      });
      file.hiddenNames.push(hidden);
      this.names.cacheOf(hidden.parent).hiddenFiles.add(file);
    } finally {
      await file.leave();
    }
  }

  async #link(inode: Inode, place: Place, credential: Credential): Promise<void> {
    await this.server.state.returnDelegation(inode.key);
    try {
      const { directory, attributes } = await this.names.requests.link(inode, place, credential);
      inode.observeOwnChange(attributes, directory.sentAt, true);
      this.names.noteChange(place, directory, inode);
    } catch (error) {
      if (!mayBeOwnDoing(error, 'EXIST') || !(await this.#holds(place, inode, credential))) throw error;
    }
  }

  async #remove(place: Place, inode: Inode | undefined, credential: Credential): Promise<void> {
    try {
      this.names.noteChange(place, await this.names.requests.remove(place, credential), undefined);
    } catch (error) {
      if (!mayBeOwnDoing(error, 'NOENT') || !(await this.#holds(place, undefined, credential))) throw error;
    }
    inode?.expire();
  }

  async #rename(from: Place, to: Place, inode: Inode | undefined, credential: Credential): Promise<void> {
    const { names } = this;
    if (inode !== undefined) await this.server.state.returnDelegation(inode.key);
    try {
      const [source, target] = await names.requests.rename(from, to, credential);
      names.noteRename(from, source, to, target, inode);
    } catch (error) {
      const mayBeDone = inode !== undefined && mayBeOwnDoing(error, 'NOENT');
      if (!mayBeDone || !(await this.#holds(to, inode, credential))) throw error;
      await this.#holds(from, undefined, credential);
    }
    inode?.expire();
  }

  /** Asks the server whether the name stands for this inode, or for none, and brings the cache in line. */
  async #holds(place: Place, expected: Inode | undefined, credential: Credential): Promise<boolean> {
    const found = await this.names.fetch(place, credential);
    if (found !== undefined) this.server.inodes.unpin(found);
    return found === expected;
  }
}
