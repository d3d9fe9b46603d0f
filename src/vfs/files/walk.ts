/** Follows one user's opens in one directory, and tells which files are likely to come next. */
import type { Credential } from '../../rpc/message.js';
import type { Inode } from '../inodes/inode.js';
import type { DirectoryReader } from '../names/directory-reader.js';
import { ascends, directoryAfter, ORDER_KINDS, type Order, orderOf } from './file-orders.js';

/** How many files are guessed at first, and at most. The number doubles with each open that bears the guesses out. */
const FIRST_WINDOW = 4;
export const WIDEST_WINDOW = 32;

/** A program that knows its names lists nothing. After this many that ascend, the directory is listed for it. */
const LISTS_AFTER = 8;
/** That listing costs in proportion to the opens that it may serve. */
const LISTED_PER_OPEN = 256;
const MAX_LISTED = 65_536;

export class Walk {
  /** Opens in a row that kept to an order. */
  streak = 0;
  #order: Order | undefined;
  /** Before the first file, until one is opened. */
  #position = -1;
  #window = 0;
  /** The position of the first file that has not been guessed. */
  #frontier = 0;
  #last: { inode: Inode; name: Buffer } | undefined;
  #ascending = 0;
  /** The directory of the user's last open before the first one here. */
  #cameFrom: Inode | undefined;
  #lister: { reader: Promise<DirectoryReader>; position: bigint; count: number; isBusy: boolean } | undefined;

  constructor(
    readonly directory: Inode,
    readonly credential: Credential,
    private readonly openDirectory: () => Promise<DirectoryReader>,
  ) {}

  /** `previous` is the walk of the user's last open. Whoever goes on to the first file of the next directory keeps the pace. */
  noteOpen(inode: Inode, name: Buffer, wasGuessed: boolean, previous: Walk | undefined): void {
    const last = this.#last;
    if (last?.inode === inode) return;
    this.#last = { inode, name };
    if (last === undefined) this.#cameFrom = previous?.directory;
    this.#ascending = last !== undefined && ascends(last.name, name) ? this.#ascending + 1 : 1;
    // Several processes may share the work, and overtake each other.
    const position = wasGuessed ? this.#order?.positionOf(inode) : undefined;
    if (position !== undefined) this.#position = Math.max(this.#position, position);
    else if (last !== undefined && this.#followsOn(last.inode, inode)) this.streak = Math.max(this.streak, 1);
    else if (previous !== undefined && previous !== this && previous.streak > 1 && this.#begins(inode, previous))
      [this.streak, this.#window] = [previous.streak, previous.#window];
    else [this.streak, this.#window, this.#frontier] = [0, 0, 0];
    this.streak++;
    if (this.#ascending >= LISTS_AFTER && !this.directory.names?.isWhollyListed) void this.#list();
  }

  /** Where the user is likely to go next, once the window has reached this directory's last file. */
  get nextDirectory(): Inode | undefined {
    const isAtEnd = this.#position + this.#window + 1 >= (this.#order?.entries.length ?? Infinity);
    if (this.#cameFrom === undefined || !isAtEnd || !this.directory.names?.isWhollyListed) return undefined;
    return directoryAfter(this.#cameFrom, this.directory);
  }

  /** Puts the window before the first file, for the user of `previous`, unless they have come already. */
  expect(previous: Walk): void {
    const { names } = this.directory;
    if (names === undefined || this.#last !== undefined) return;
    this.#order ??= orderOf(names, previous.#order?.kind ?? 'listed');
    [this.streak, this.#window] = [previous.streak, previous.#window];
  }

  widen(): void {
    this.#window = Math.min(Math.max(FIRST_WINDOW, 2 * this.#window), WIDEST_WINDOW);
  }

  /** Whether the walk has left the file so far behind, or gone so far back, that it will hardly come to it. */
  isFarFrom(inode: Inode): boolean {
    return Math.abs((this.#order?.positionOf(inode) ?? Infinity) - this.#position) > WIDEST_WINDOW;
  }

  /** Offers the files of the window that have not been offered before, until `accept` has no room for one. */
  guess(accept: (inode: Inode) => boolean): void {
    this.#frontier = Math.max(this.#frontier, this.#position + 1);
    for (; this.#frontier <= this.#position + this.#window; this.#frontier++) {
      const { name, inode } = this.#order?.entries[this.#frontier] ?? {};
      if (name === undefined || inode === undefined) return;
      if (this.directory.names?.get(name)?.inode === inode && !accept(inode)) return;
    }
  }

  #followsOn(last: Inode, inode: Inode): boolean {
    return this.#findOrder(inode, this, (order) => (order.positionOf(last) ?? NaN) + 1, this.#ascending > 1);
  }

  #begins(inode: Inode, previous: Walk): boolean {
    this.#frontier = 0;
    return this.#findOrder(inode, previous, () => 0, true);
  }

  /** Takes on an order that has the inode where it is expected. That of `model` is tried first. */
  #findOrder(inode: Inode, model: Walk, expected: (order: Order) => number, maySort: boolean): boolean {
    const { names } = this.directory;
    for (const kind of new Set([model.#order?.kind ?? 'listed', ...ORDER_KINDS])) {
      const order = names && (maySort || kind === 'listed') ? orderOf(names, kind) : undefined;
      if (order === undefined || order.positionOf(inode) !== expected(order)) continue;
      if (order !== this.#order) this.#frontier = 0;
      this.#order = order;
      this.#position = expected(order);
      return true;
    }
    return false;
  }

  /** Goes through the directory once. After the end, or a failure, the lister stays busy. */
  async #list(): Promise<void> {
    this.#lister ??= { reader: this.openDirectory(), position: 0n, count: 0, isBusy: false };
    const lister = this.#lister;
    if (lister.isBusy) return;
    lister.isBusy = true;
    try {
      while (lister.count < Math.min(this.#ascending * LISTED_PER_OPEN, MAX_LISTED)) {
        const { count } = lister;
        await (await lister.reader).read(lister.position, ({ next }) => {
          lister.position = next;
          return ++lister.count > 0;
        });
        if (lister.count === count) return;
      }
      lister.isBusy = false;
    } catch {
      // The user may open these files and not list them.
    }
  }
}
