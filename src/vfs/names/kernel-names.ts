/**
 * Remembers the names by which the kernel knows each inode.
 *
 * The kernel opens a file by its inode, and does not say by which name it came. Yet that name must be checked if the
 * file has changed, and kept if it is unlinked. So the kernel may not cache the names of a file that it knows by more
 * than one: then the opening thread has just looked up the one that it used. Taking a name back takes a moment, so only
 * a lookup by the very call that opens is believed.
 */
import type { Cell } from '../../handover/cells.js';
import type { Ledger } from '../../handover/ledger.js';
import type { Inode, Place } from '../inodes/inode.js';

/** It stays the same object when this mount renames it. */
export interface KernelName {
  place: Place;
  readonly inode: Inode;
  /** The inode's change attribute when the server last showed it under this name. */
  change: bigint | undefined;
  /** The last thread to look the name up, unless it has since opened the inode or looked up another of its names. */
  finder: number | undefined;
  /** Its record for a successor, until it is removed. */
  cell: Cell | undefined;
}

/** The kernel drops a name without a word, so the oldest of an inode's are taken to have gone. */
const MAX_NAMES_OF_INODE = 16;

const keyOf = ({ parent, name }: Place): string => `${parent.node}/${name.toString('latin1')}`;

export class KernelNames {
  /** On a mount that can outlive its daemon. */
  ledger: Ledger | undefined;
  readonly #byPlace = new Map<string, KernelName>();
  readonly #byInode = new Map<Inode, readonly KernelName[]>();

  at(place: Place): KernelName | undefined {
    return this.#byPlace.get(keyOf(place));
  }

  of(inode: Inode): readonly KernelName[] {
    return this.#byInode.get(inode) ?? [];
  }

  /** Those by which `thread` may have come to the inode that it is opening. */
  usedBy(thread: number | undefined, inode: Inode): readonly KernelName[] {
    const all = this.of(inode);
    const found = all.find(({ finder }) => finder !== undefined && finder === thread);
    this.forgetFinder(thread, inode);
    return found === undefined ? all : [found];
  }

  forgetFinder(thread: number | undefined, inode: Inode): void {
    for (const name of this.of(inode)) if (name.finder === thread) name.finder = undefined;
  }

  /** The kernel is being told that `place` names `inode`. Or it was by an earlier daemon, which left `cell`. */
  add(place: Place, inode: Inode, change: bigint | undefined, finder: number | undefined, cell?: Cell): KernelName {
    let name = this.at(place);
    if (name?.inode !== inode) {
      if (name !== undefined) this.remove(place);
      const older = this.of(inode);
      if (older[0] !== undefined && older.length === MAX_NAMES_OF_INODE) this.remove(older[0].place);
      name = {
        place,
        inode,
        change,
        finder,
        cell: cell ?? this.ledger?.listed.addName(place.parent.node, place.name, inode.node),
      };
      this.#byPlace.set(keyOf(place), name);
      this.#byInode.set(inode, this.of(inode).concat(name));
    }
    name.change = change;
    if (finder === undefined) return name;
    this.forgetFinder(finder, inode);
    name.finder = finder;
    return name;
  }

  move(from: Place, to: Place): void {
    const name = this.at(from);
    this.remove(to);
    if (name === undefined) return;
    this.#byPlace.delete(keyOf(from));
    this.#byPlace.set(keyOf(to), name);
    name.place = to;
    name.cell &&= this.ledger?.listed.addName(to.parent.node, to.name, name.inode.node, name.cell);
  }

  /** The kernel may use the name for so long without asking. */
  noteLent({ cell }: KernelName, ms: number): void {
    if (cell !== undefined) this.ledger?.listed.cells.setMark(cell, 0, Date.now() + ms);
  }

  remove(place: Place): void {
    const name = this.at(place);
    if (name === undefined) return;
    this.#byPlace.delete(keyOf(place));
    this.#erase(name);
    const rest = this.of(name.inode).filter((other) => other !== name);
    if (rest.length > 0) this.#byInode.set(name.inode, rest);
    else this.#byInode.delete(name.inode);
  }

  /** The kernel has forgotten the inode. */
  removeAll(inode: Inode): void {
    for (const name of this.of(inode)) {
      this.#byPlace.delete(keyOf(name.place));
      this.#erase(name);
    }
    this.#byInode.delete(inode);
  }

  #erase(name: KernelName): void {
    if (name.cell !== undefined) this.ledger?.listed.cells.free(name.cell);
    name.cell = undefined;
  }
}
