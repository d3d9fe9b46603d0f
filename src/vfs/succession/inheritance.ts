/**
 * Takes up the nodes, names, descriptors and unsafe writes of a daemon that has died.
 *
 * Their rows stay as they are until the state that they describe ends, so a daemon that dies in the middle of this
 * leaves its own successor no less than it found.
 */
import { isCreated, type Progress } from '../../handover/attempt.js';
import type { Ledger, RowOf } from '../../handover/ledger.js';
import type { Hold } from '../../nfs4/state/hold.js';
import { InheritedState } from '../../nfs4/state/inherited-state.js';
import type { InheritedWrite } from '../../pnfs/unsafe-write.js';
import { RpcError } from '../../rpc/errors.js';
import type { Credential } from '../../rpc/message.js';
import { ignore, Semaphore, sleep } from '../../support/async.js';
import { now } from '../../support/clock.js';
import { type Errno, ErrnoError } from '../../support/errors.js';
import { type HandleId, type NodeId, ROOT_NODE } from '../file-system.js';
import type { DescriptorTable } from '../files/descriptor-table.js';
import { shareOf } from '../flags.js';
import type { Inode } from '../inodes/inode.js';
import type { OpenFile } from '../inodes/open-file.js';
import { DirectoryReader } from '../names/directory-reader.js';
import type { Resolver } from '../names/resolver.js';
import type { Server } from '../server/server.js';
import { returnLayouts } from './layouts.js';

export interface Estate {
  readonly ledger: Ledger;
  /** The requests that the kernel still waits for, by their ids, and how far each had got. */
  readonly unanswered: ReadonlyMap<number, Progress | undefined>;
  /** Oldest first. */
  readonly writes: readonly InheritedWrite[];
  /** Lets the client send its calls. */
  resume(): Promise<void>;
  /** Waits a while for the end of the dead daemon's sessions. Gives false if one may still carry out a WRITE. */
  outwaitWriters(): Promise<boolean>;
}

/** All that is known of a file that was open. */
interface Remains {
  readonly descriptors: { readonly row: RowOf<'descriptors'>; readonly hold: Hold }[];
  readonly hiddenNames: RowOf<'hiddenNames'>[];
  failure?: RowOf<'failures'>;
}

const FILES_AT_ONCE = 32;
const SILENCE_PAUSE_MS = 500;

export class Inheritance {
  readonly #inodesByNode: Map<NodeId, Inode>;
  readonly #remainsByInode = new Map<Inode, Remains>();

  constructor(
    private readonly server: Server,
    private readonly names: Resolver,
    private readonly files: DescriptorTable,
    private readonly readersByHandle: Map<HandleId, DirectoryReader>,
    private readonly estate: Estate,
  ) {
    this.#inodesByNode = new Map(server.inodes.inherit(estate.ledger).map((inode) => [inode.node, inode]));
  }

  /** Resolves once requests can be served. The unsafe writes are then on their way again. */
  async takeUp(): Promise<void> {
    const { server, estate } = this;
    this.#takeUpNames();
    this.#takeUpDirectories();
    const state = this.#takeUpState();
    await estate.resume();
    const root = server.inodes.get(ROOT_NODE);
    // Files below the root may be within reach when the root itself no longer is.
    await this.#patiently(() => server.traitsOf(root, server.client.options.identity.credential)).catch(ignore);
    const turns = new Semaphore(FILES_AT_ONCE);
    const reopening = [...this.#remainsByInode].map(([inode, remains]) =>
      turns.run(() => this.#reopen(inode, remains)),
    );
    const [files] = await Promise.all([Promise.all(reopening), state.giveBackTheRest()]);
    await returnLayouts(server, root, [...this.#remainsByInode.keys()], await estate.outwaitWriters());
    const writes = estate.writes.map((write) => ({ write, by: this.files.get(write.row.value.handle) }));
    for (const { write, by } of writes) by.file.io.inheritArrears(by.hold, write);
    for (const { write, by } of writes) await by.file.io.inherit(by.hold, write);
    for (const file of files) void file.leave();
    for (const { value: path } of estate.ledger.lostPaths.takeInherited()) this.files.noteLost(path, true);
    for (const inode of this.#inodesByNode.values()) if (inode !== root) server.inodes.unpin(inode);
  }

  /** Once the kernel can be told. The last daemon may have known of changes that it never passed on. */
  distrustKernel(): void {
    for (const inode of this.#inodesByNode.values()) {
      if (inode.type === 'file') inode.kernel.noteInherited();
      if (inode.isOpen) void inode.kernel.distrust();
    }
  }

  /** Those that the kernel may use without asking are taken back when their directory is next heard of. */
  #takeUpNames(): void {
    const { names, estate } = this;
    names.kernelNames.ledger = estate.ledger;
    const [wallClock, clock] = [Date.now(), now()];
    for (const row of estate.ledger.names.takeInherited()) {
      const { parent: parentNode, name, node } = row.value;
      const [parent, inode] = [this.#inodesByNode.get(parentNode), this.#inodesByNode.get(node)];
      const place = parent && names.place(parent, name);
      if (place === undefined || !inode?.references || names.kernelNames.at(place) !== undefined) {
        row.remove();
        continue;
      }
      inode.place = place;
      const lentMs = row.mark - wallClock;
      names.kernelNames.add(place, inode, undefined, undefined, row.cell);
      if (lentMs > 0) names.cacheOf(place.parent).set(place.name, inode, clock + lentMs);
    }
  }

  #takeUpDirectories(): void {
    for (const row of this.estate.ledger.directories.takeInherited()) {
      const { handle, node, credential, maySearch } = row.value;
      const directory = this.#inodeOpenedBy(row, node);
      if (directory === undefined) continue;
      const reader = new DirectoryReader(this.server, this.names, directory, credential, maySearch);
      reader.row = row;
      this.readersByHandle.set(handle, reader);
    }
  }

  #takeUpState(): InheritedState {
    const { ledger, unanswered } = this.estate;
    const created = [...unanswered.values()].filter(isCreated);
    const state = new InheritedState(this.server.state, ledger, created);
    for (const row of ledger.descriptors.takeInherited()) {
      const { handle, node, flags, credential, openOwner } = row.value;
      const inode = this.#inodeOpenedBy(row, node);
      if (inode === undefined) continue;
      const hold = state.hold(handle, inode.fileHandle, credential, openOwner, shareOf(flags));
      this.#remainsOf(inode).descriptors.push({ row, hold });
    }
    state.takeUpLocks();
    for (const row of ledger.hiddenNames.takeInherited()) {
      const inode = this.#inodesByNode.get(row.value.node);
      if (inode === undefined || !this.#inodesByNode.has(row.value.parent)) row.remove();
      else this.#remainsOf(inode).hiddenNames.push(row);
    }
    for (const row of ledger.failures.takeInherited()) {
      const inode = this.#inodesByNode.get(row.value.node);
      if (inode === undefined) row.remove();
      else this.#remainsOf(inode).failure = row;
    }
    return state;
  }

  /** Undefined if the kernel never got the handle: its request is served again, and gets another. */
  #inodeOpenedBy(row: RowOf<'descriptors'> | RowOf<'directories'>, node: NodeId): Inode | undefined {
    const inode = this.estate.unanswered.has(row.mark) ? undefined : this.#inodesByNode.get(node);
    if (inode === undefined) row.remove();
    return inode;
  }

  #remainsOf(inode: Inode): Remains {
    const remains = this.#remainsByInode.get(inode) ?? { descriptors: [], hiddenNames: [] };
    this.#remainsByInode.set(inode, remains);
    return remains;
  }

  /** The caller leaves the file. */
  async #reopen(inode: Inode, { descriptors, hiddenNames, failure }: Remains): Promise<OpenFile> {
    const { server, files } = this;
    const machine = server.client.options.identity.credential;
    const learn = (credential: Credential): Promise<unknown> =>
      this.#patiently(() => Promise.all([server.traitsOf(inode, credential), server.refresh(inode, credential)]));
    // A user's ticket may have run out. And without its size, a file would read as empty.
    await learn(descriptors[0]?.hold.credential ?? machine)
      .catch(() => learn(machine))
      .catch((cause: unknown) => {
        const errno = cause instanceof ErrnoError && cause.errno === 'ESTALE' ? 'ESTALE' : 'EIO';
        for (const { hold } of descriptors)
          hold.open.loss = new ErrnoError(errno, 'an open file could not be taken up', { cause });
      });
    const file = files.inheritFile(inode, inode.volume.traits ?? { fsid: inode.volume.fsid });
    for (const { row, hold } of descriptors) {
      const { handle, flags, ofdOwner } = row.value;
      Object.assign(files.inherit(file, hold, flags, handle), { row, ofdOwner });
    }
    for (const row of hiddenNames) {
      const { parent: node, name, credential } = row.value;
      const parent = this.#inodesByNode.get(node) as Inode;
      file.hiddenNames.push({ parent, name, credential, row });
      this.names.cacheOf(parent).hiddenFiles.add(file);
    }
    file.failureRow = failure;
    if (failure !== undefined)
      file.io.noteFailure(
        new ErrnoError(failure.value.errno as Errno, 'an earlier daemon could not save written data'),
      );
    return file;
  }

  /** Even on a soft mount: there is no application to give the error to, and no second try. */
  async #patiently<T>(ask: () => Promise<T>): Promise<T> {
    for (; ; await sleep(SILENCE_PAUSE_MS)) {
      try {
        return await ask();
      } catch (error) {
        if (!(error instanceof RpcError) || !['timeout', 'unreachable', 'disconnected'].includes(error.code))
          throw error;
      }
    }
  }
}
