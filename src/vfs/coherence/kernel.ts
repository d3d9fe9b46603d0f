import { isDeepStrictEqual } from 'node:util';
import type { Attributes } from '../../nfs4/wire/attributes.js';
import { type KernelCaches, ROOT_NODE } from '../file-system.js';
import type { Inode } from '../inodes/inode.js';

/** On seeing either change, the kernel drops a file's pages by itself. */
const differInSizeOrTime = (a: Attributes, b: Attributes): boolean =>
  a.size !== b.size || !isDeepStrictEqual(a.modifyTime, b.modifyTime);

/**
 * Tells the kernel what it must forget. The kernel ignores the attributes in any reply that an invalidation has
 * overtaken, and would then read with an old size. A reply can be overtaken until its caller next runs, which nothing
 * reports. So a change that the kernel is about to hear of goes without an invalidation, and an open or a lock waits for
 * every invalidation of its file.
 */
export class Kernel {
  #caches: KernelCaches | undefined;
  readonly #scheduled = new Map<Inode, NodeJS.Immediate>();
  readonly #underWay = new Map<Inode, Promise<unknown>>();

  get isAttached(): boolean {
    return this.#caches !== undefined;
  }

  attach(caches: KernelCaches): void {
    this.#caches = caches;
  }

  get sparesNamesInUse(): boolean {
    return this.#caches?.sparesNamesInUse === true;
  }

  async invalidateName(directory: Inode, name: Buffer): Promise<void> {
    await this.#caches?.invalidateName(directory.node, name);
  }

  invalidateStat(inode: Inode): Promise<void> {
    return this.#send(inode, 'invalidateStat');
  }

  /** What we have read ahead or kept goes too. */
  invalidateData(inode: Inode): Promise<void> {
    inode.file?.dropReadAhead();
    inode.contents = undefined;
    this.#unschedule(inode);
    return this.#dropPages(inode);
  }

  /** The pages of a file that is not open are left to its next open. */
  invalidateAfterReply(inode: Inode): void {
    inode.file?.dropReadAhead();
    if (!this.#scheduled.has(inode))
      this.#scheduled.set(
        inode,
        setImmediate(() => this.#sendScheduled(inode)),
      );
  }

  /**
   * The kernel will get the attributes that have just replaced `before` ahead of its next read. Calls off the
   * invalidation for that change, unless the kernel would keep stale pages without it. Gives whether none is due.
   */
  leaveToStat(inode: Inode, before: Attributes): boolean {
    const hasPagesInUse = inode.file !== undefined && inode.hasPages;
    if (!hasPagesInUse || differInSizeOrTime(before, inode.attributes)) this.#unschedule(inode);
    return !this.#scheduled.has(inode);
  }

  /** Resolves when no invalidation of the inode that has been asked for is still to come. */
  async settled(inode: Inode): Promise<void> {
    this.#sendScheduled(inode);
    await this.#underWay.get(inode);
  }

  #sendScheduled(inode: Inode): void {
    if (this.#unschedule(inode)) void (inode.file ? this.#dropPages(inode) : this.invalidateStat(inode));
  }

  #dropPages(inode: Inode): Promise<void> {
    const { hasPages } = inode;
    inode.hasPages = false;
    return this.#send(inode, hasPages ? 'invalidateData' : 'invalidateStat');
  }

  #unschedule(inode: Inode): boolean {
    clearImmediate(this.#scheduled.get(inode));
    return this.#scheduled.delete(inode);
  }

  async #send(inode: Inode, what: 'invalidateStat' | 'invalidateData'): Promise<void> {
    if (this.#caches === undefined || (inode.references === 0 && inode.node !== ROOT_NODE)) return;
    const sent = this.#caches[what](inode.node);
    const all = Promise.all([this.#underWay.get(inode), sent]).then(() => {
      if (this.#underWay.get(inode) === all) this.#underWay.delete(inode);
    });
    this.#underWay.set(inode, all);
    await sent;
  }
}
