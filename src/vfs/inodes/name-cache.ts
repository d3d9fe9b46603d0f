/** Keeps what is known of the names in one directory, and takes them back from the kernel when that changes. */
import type { ChangeInfo } from '../../nfs4/wire/types.js';
import { now } from '../../support/clock.js';
import type { Inode } from './inode.js';
import type { OpenFile } from './open-file.js';

export interface NameCacheHost {
  unpin(inode: Inode): void;
  countNames(cache: NameCache, change: number): void;
  makeRoom(names: number): void;
}

export interface NameRecord {
  /** Undefined for a name that does not exist. */
  readonly inode: Inode | undefined;
  /** Until when the kernel may use the name without asking. 0 if it was never allowed to. */
  lentUntil: number;
  /** The inode's change attribute when the server last showed it under this name. */
  change: bigint | undefined;
}

export interface PageEntry {
  readonly name: Buffer;
  readonly cookie: bigint;
  /** Undefined if the server gave no attributes for it. */
  readonly inode: Inode | undefined;
  /** The inode's change attribute in this reply. */
  readonly change: bigint | undefined;
}

/** The reply to one READDIR. */
export interface Page {
  readonly start: bigint;
  readonly entries: readonly PageEntry[];
  /** Where the next page starts: undefined after the last. */
  readonly next: bigint | undefined;
  readonly verifier: Buffer;
}

const keyOf = (name: Buffer): string => name.toString('latin1');

/** What is known of the names in one directory, as of one value of its change attribute. */
export class NameCache {
  /** Files that were unlinked while open, and are kept here under another name. */
  readonly hiddenFiles = new Set<OpenFile>();
  /** A first page that was asked for ahead of one user, who has not opened the directory yet. */
  guess: { readonly principal: string; readonly arrival: Promise<void> } | undefined;
  /** Who read the subdirectory that was opened last. Undefined if nobody did. */
  subdirectoryReader: string | undefined;
  readonly #recordsByName = new Map<string, NameRecord>();
  /** The names recorded since the last `#keepOnlyLent`, which thereby need not visit all. */
  readonly #newNames = new Set<string>();
  readonly #pagesByStart = new Map<bigint, Page>();
  #change: bigint | undefined;
  /** Replies to requests that left before this are not kept. */
  #outdatedAt = -Infinity;
  /** Every page before this cookie is kept. */
  #listedTo: bigint | 'end' = 0n;
  #listing: PageEntry[] = [];
  readonly #takingBack = new Set<Promise<void>>();

  constructor(
    private readonly host: NameCacheHost,
    private readonly directory: Inode,
  ) {
    this.#change = directory.attributes.change;
  }

  get size(): number {
    return this.#recordsByName.size;
  }

  /** The entries of the pages that are kept, from the first on. The same array grows until the listing is forgotten. */
  get listing(): readonly PageEntry[] {
    return this.#listing;
  }

  get isWhollyListed(): boolean {
    return this.#listedTo === 'end';
  }

  get isTakingBack(): boolean {
    return this.#takingBack.size > 0;
  }

  isKeptFrom(principal: string): boolean {
    return this.guess !== undefined && this.guess.principal !== principal;
  }

  /** What was listed ahead of one user is thrown away when another comes, even if it is still on its way. */
  admit(principal: string): void {
    if (!this.isKeptFrom(principal)) return;
    this.guess = undefined;
    this.#outdatedAt = now();
    this.revoke();
  }

  get(name: Buffer): NameRecord | undefined {
    return this.#recordsByName.get(keyOf(name));
  }

  page(start: bigint): Page | undefined {
    return this.#pagesByStart.get(start);
  }

  /** close(2) returns before the kernel tells us of it, so the hidden name of a closed file may not have gone yet. */
  async settled(): Promise<void> {
    for (const file of this.hiddenFiles) await file.settled();
  }

  /** Whether a reply that saw the directory at `change` still describes it. */
  isCurrent(change: bigint | undefined, sentAt: number): boolean {
    return change !== undefined && change === this.#change && sentAt > this.#outdatedAt;
  }

  /** `change` is from the reply that showed the name. The inode's own may be from after a rename. */
  set(name: Buffer, inode: Inode | undefined, lentUntil = 0, change = inode?.attributes.change): void {
    const key = keyOf(name);
    const old = this.#recordsByName.get(key);
    if (inode !== undefined) inode.place = { parent: this.directory, name };
    if (old !== undefined && old.inode === inode) {
      old.change = change;
      return;
    }
    if (inode !== undefined) inode.pins++;
    this.#recordsByName.set(key, { inode, lentUntil, change });
    this.#newNames.add(key);
    if (old === undefined) this.host.countNames(this, 1);
    else if (old.inode !== undefined) this.host.unpin(old.inode);
  }

  /** Nothing is known of the name any more. It is taken back now, because without its record it never would be. */
  forget(name: Buffer): void {
    this.takeBack(name);
    this.#forgetListing();
    this.#delete(keyOf(name));
  }

  addPage(page: Page): void {
    for (const { name, inode, change } of page.entries) if (inode !== undefined) this.set(name, inode, 0, change);
    if (page.entries.some(({ inode }) => inode === undefined)) return;
    // A page that starts anywhere else would only repeat the entries of those in the chain.
    if (page.start === 0n || page.start === this.#listedTo || this.#pagesByStart.has(page.start))
      this.#pagesByStart.set(page.start, page);
    if (page.start !== this.#listedTo) return;
    this.#listedTo = page.next ?? 'end';
    for (const entry of page.entries) this.#listing.push(entry);
  }

  /** The server has shown the directory's attributes. */
  confirm(change: bigint | undefined, arePermissionsNew: boolean): void {
    if (change !== this.#change || arePermissionsNew) this.revoke();
    this.#change = change;
  }

  /**
   * We have changed the directory. What is cached survives if nobody else did (RFC 5661, section 10.8.2).
   * Gives false if somebody did.
   */
  advance({ atomic, before, after }: ChangeInfo): boolean {
    const wasDisturbed = before !== this.#change && after !== this.#change;
    if (wasDisturbed) {
      this.directory.forgetAccess(now());
      this.revoke();
    } else if (!atomic || before !== this.#change) {
      this.#keepOnlyLent();
    }
    this.#forgetListing();
    this.#change = after;
    this.#outdatedAt = now();
    return !wasDisturbed;
  }

  clear(): void {
    this.#forgetListing();
    for (const key of this.#recordsByName.keys()) this.#delete(key);
  }

  /** Forgets every name, and takes back those that the kernel may use without asking. */
  revoke(): void {
    for (const [key, record] of this.#recordsByName) this.#takeBack(key, record);
    this.clear();
  }

  /** The kernel must ask before it next uses the name. */
  takeBack(name: Buffer): void {
    const record = this.get(name);
    if (record !== undefined && this.directory.kernelCaches?.sparesNamesInUse) this.#takeBack(keyOf(name), record);
  }

  /** The same for the new name of a rename, to which the kernel gives the time that the old one had left. */
  takeBackMoved(name: Buffer): void {
    if (this.directory.kernelCaches?.sparesNamesInUse) this.#drop(name);
  }

  /** Resolves once the kernel has let go of every name that has been taken back. Not under the directory's lock. */
  takenBack(): Promise<unknown> {
    return Promise.all(this.#takingBack);
  }

  /** On older kernels, taking a directory back would break getcwd(3) within it. So those are lent only briefly. */
  #takeBack(key: string, record: NameRecord): void {
    const { kernelCaches } = this.directory;
    if (record.lentUntil <= now() || (record.inode?.isDirectory && !kernelCaches?.sparesNamesInUse)) return;
    record.lentUntil = 0;
    this.#drop(Buffer.from(key, 'latin1'));
  }

  #drop(name: Buffer): void {
    const sent = this.directory.kernel.dropName(name);
    this.#takingBack.add(sent);
    void sent.then(() => this.#takingBack.delete(sent));
  }

  /** Another change may have slipped in beside ours. Lent names are checked when the kernel next asks for them. */
  #keepOnlyLent(): void {
    for (const key of this.#newNames) if (this.#recordsByName.get(key)?.lentUntil === 0) this.#delete(key);
    this.#newNames.clear();
  }

  #forgetListing(): void {
    this.#pagesByStart.clear();
    this.#listedTo = 0n;
    this.#listing = [];
  }

  #delete(key: string): void {
    const record = this.#recordsByName.get(key);
    if (record === undefined) return;
    this.#recordsByName.delete(key);
    this.#newNames.delete(key);
    this.host.countNames(this, -1);
    if (record.inode !== undefined) this.host.unpin(record.inode);
  }
}
