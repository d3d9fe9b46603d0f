/**
 * Remembers the names by which the kernel knows each inode.
 *
 * The kernel opens a file by its inode, and does not say by which name it came. Yet that name must be checked if the
 * file has changed, and kept if it is unlinked. So the kernel may not cache the names of a file that it knows by more
 * than one: then the opening thread has just looked up the one that it used.
 */
import type { Inode, Place } from '../inodes/inode.js';

/** It stays the same object when this mount renames it. */
export interface KernelName {
  place: Place;
  readonly inode: Inode;
  /** The inode's change attribute when the server last showed it under this name. */
  change: bigint | undefined;
  /** The last thread to look the name up, unless it has since looked up another of the inode's. */
  finder: number | undefined;
}

/** The kernel drops a name without a word, so the oldest of an inode's are taken to have gone. */
const MAX_NAMES_OF_INODE = 16;

const keyOf = ({ parent, name }: Place): string => `${parent.node}/${name.toString('latin1')}`;

export class KernelNames {
  readonly #byPlace = new Map<string, KernelName>();
  readonly #byInode = new Map<Inode, readonly KernelName[]>();

  at(place: Place): KernelName | undefined {
    return this.#byPlace.get(keyOf(place));
  }

  of(inode: Inode): readonly KernelName[] {
    return this.#byInode.get(inode) ?? [];
  }

  /** Those by which `thread` may have come to the inode. */
  usedBy(thread: number | undefined, inode: Inode): readonly KernelName[] {
    const all = this.of(inode);
    const found = all.find(({ finder }) => finder !== undefined && finder === thread);
    return found === undefined ? all : [found];
  }

  /** The kernel is being told that `place` names `inode`. */
  add(place: Place, inode: Inode, change: bigint | undefined, finder: number | undefined): void {
    let name = this.at(place);
    if (name?.inode !== inode) {
      if (name !== undefined) this.remove(place);
      const older = this.of(inode);
      if (older[0] !== undefined && older.length === MAX_NAMES_OF_INODE) this.remove(older[0].place);
      name = { place, inode, change, finder };
      this.#byPlace.set(keyOf(place), name);
      this.#byInode.set(inode, this.of(inode).concat(name));
    }
    name.change = change;
    if (finder === undefined) return;
    for (const other of this.of(inode)) if (other.finder === finder) other.finder = undefined;
    name.finder = finder;
  }

  move(from: Place, to: Place): void {
    const name = this.at(from);
    this.remove(to);
    if (name === undefined) return;
    this.#byPlace.delete(keyOf(from));
    this.#byPlace.set(keyOf(to), name);
    name.place = to;
  }

  remove(place: Place): void {
    const name = this.at(place);
    if (name === undefined) return;
    this.#byPlace.delete(keyOf(place));
    const rest = this.of(name.inode).filter((other) => other !== name);
    if (rest.length > 0) this.#byInode.set(name.inode, rest);
    else this.#byInode.delete(name.inode);
  }

  /** The kernel has forgotten the inode. */
  removeAll(inode: Inode): void {
    for (const { place } of this.of(inode)) this.#byPlace.delete(keyOf(place));
    this.#byInode.delete(inode);
  }
}
