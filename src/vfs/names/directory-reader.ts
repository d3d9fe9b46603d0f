/** Lists a directory page by page, from the cache or the server. */
import type { RowOf } from '../../handover/ledger.js';
import { hasStatus } from '../../nfs4/errors.js';
import { principalKey } from '../../nfs4/state/context.js';
import { Access } from '../../nfs4/wire/file-operations.js';
import type { Credential } from '../../rpc/message.js';
import { ignore } from '../../support/async.js';
import { ErrnoError } from '../../support/errors.js';
import type { DirectoryEntry } from '../file-system.js';
import type { Inode } from '../inodes/inode.js';
import type { Page, PageEntry } from '../inodes/name-cache.js';
import type { Listing } from '../server/name-requests.js';
import type { Server } from '../server/server.js';
import { MODE_BY_TYPE } from '../server/stat.js';
import { isPlainName, type Resolver } from './resolver.js';

/** Positions are the server's cookies. It never uses 1 and 2, which stand for `.` and `..` (RFC 5661, section 18.23.3). */
const AFTER_DOTS = 2n;

const NO_VERIFIER = Buffer.alloc(8);

/** What libfuse shows when it does not know. With 0, readdir(3) would skip the entry. */
const UNKNOWN_INODE = 0xffff_ffffn;

/** A directory that is read in more pages than this without a seek is checked for loops afresh. */
const MAX_REMEMBERED_PAGES = 65_536;

/** One open directory. */
export class DirectoryReader {
  /** The page being read. It is kept when the directory changes, so that no entry is skipped or shown twice. */
  #page: Page | undefined;
  readonly #pageStarts = new Set<bigint>();

  /** For a successor. */
  row: RowOf<'directories'> | undefined;

  /** By itself only for a directory that an earlier daemon opened. */
  constructor(
    private readonly server: Server,
    private readonly names: Resolver,
    private readonly directory: Inode,
    readonly credential: Credential,
    readonly maySearch: boolean,
  ) {}

  static async open(
    server: Server,
    names: Resolver,
    directory: Inode,
    credential: Credential,
  ): Promise<DirectoryReader> {
    const cache = names.cacheOf(directory);
    const principal = principalKey(credential);
    await cache.settled();
    cache.admit(principal);
    const revalidation = server.options.closeToOpen
      ? server.refresh(directory, credential)
      : server.accessOf(directory, credential, Access.read | Access.lookup);
    // Whoever has just read a neighbour will read this one too, so its first page travels with the revalidation.
    // It goes second: on XFS a READDIR that moves the access time also moves the change attribute.
    const siblings = directory.place?.parent.names;
    if (siblings?.subdirectoryReader === principal)
      void DirectoryReader.listAhead(server, names, directory, credential);
    if (siblings !== undefined) siblings.subdirectoryReader = undefined;
    const [access] = await Promise.all([revalidation, cache.guess?.arrival]);
    if (!cache.isKeptFrom(principal)) cache.guess = undefined;
    // Programs open a directory, and read nothing, so that their next lookup in it sees what other clients have done.
    await Promise.all([directory.kernel.admitLister(), cache.takenBack()]);
    if (!(access & Access.read)) throw new ErrnoError('EACCES');
    return new DirectoryReader(server, names, directory, credential, (access & Access.lookup) !== 0);
  }

  /**
   * Caches the first page of a directory of which no name is known. Like any cached page, it is dropped if opening the
   * directory shows a change. Where the READDIR itself is that change, `confirms` lists again now, before any file is
   * read: a later listing would show the files changed by their READs. Never rejects.
   */
  static async listAhead(
    server: Server,
    names: Resolver,
    directory: Inode,
    credential: Credential,
    { confirms = false } = {},
  ): Promise<void> {
    const { fileCacheTime, directoryCacheTime } = server.options;
    const cache = names.cacheOf(directory);
    const principal = principalKey(credential);
    const isUnknown = cache.guess === undefined && cache.size === 0 && !cache.isWhollyListed;
    if (isUnknown && fileCacheTime.minMs > 0 && directoryCacheTime.minMs > 0) {
      const reader = new DirectoryReader(server, names, directory, credential, true);
      const page = reader.#fetch(0n).then(async () => {
        if (!confirms) return;
        await server.refresh(directory, credential);
        if (cache.size === 0 && !cache.isWhollyListed && cache.guess?.principal === principal) await reader.#fetch(0n);
      });
      directory.pins++;
      cache.guess = { principal, arrival: page.catch(ignore).then(() => server.inodes.unpin(directory)) };
    }
    if (!cache.isKeptFrom(principal)) await cache.guess?.arrival;
  }

  async read(position: bigint, accept: (entry: DirectoryEntry) => boolean): Promise<void> {
    const siblings = this.directory.place?.parent.names;
    if (siblings !== undefined) siblings.subdirectoryReader = principalKey(this.credential);
    const isAtStart = position <= AFTER_DOTS;
    // rewinddir(3) shows the directory as it is now.
    if (position === 0n && this.#page !== undefined) this.directory.expire();
    let page = isAtStart ? undefined : this.#page;
    let index = (page?.entries.findIndex(({ cookie }) => cookie === position) ?? -1) + 1;
    if (page === undefined || (index === 0 && page.start !== position)) {
      this.#pageStarts.clear();
      page = await this.#turnTo(isAtStart ? 0n : position);
    }
    while (index === page.entries.length && page.next !== undefined) {
      page = await this.#turnTo(page.next);
      index = 0;
    }

    if (position === 0n && !accept(this.#dots('.', this.directory, 1n))) return;
    const parent = this.directory.place?.parent ?? this.directory;
    if (position < AFTER_DOTS && !accept(this.#dots('..', parent, AFTER_DOTS))) return;
    for (; index < page.entries.length; index++) if (!accept(this.#offer(page.entries[index] as PageEntry))) return;
  }

  #dots(name: string, inode: Inode, next: bigint): DirectoryEntry {
    return { name: Buffer.from(name), ino: inode.number, type: MODE_BY_TYPE.directory, next, claim: () => undefined };
  }

  #offer({ name, cookie, inode }: PageEntry): DirectoryEntry {
    const { names, directory: parent } = this;
    const claim: DirectoryEntry['claim'] = () => {
      const isStillThere = inode !== undefined && names.cacheOf(parent).get(name)?.inode === inode;
      if (!isStillThere || (inode.isOpen && inode.kernel.isCatchingUp)) return undefined;
      return this.server.ids.knows(inode.attributes) ? names.lend({ parent, name }, inode) : undefined;
    };
    return {
      name,
      ino: inode?.number ?? UNKNOWN_INODE,
      type: inode ? MODE_BY_TYPE[inode.type] : 0,
      next: cookie,
      claim,
    };
  }

  async #turnTo(start: bigint): Promise<Page> {
    if (this.#pageStarts.has(start)) throw new ErrnoError('ELOOP', 'the server lists a directory in a loop');
    const page = this.#cached(start) ?? (await this.#fetch(start));
    if (this.#pageStarts.size === MAX_REMEMBERED_PAGES) this.#pageStarts.clear();
    this.#pageStarts.add(start);
    this.#page = page;
    return page;
  }

  /** One READDIR costs less than a GETATTR for each entry whose attributes have run out. */
  #cached(start: bigint): Page | undefined {
    this.directory.names?.admit(principalKey(this.credential));
    const page = this.maySearch && this.directory.freshMs > 0 ? this.directory.names?.page(start) : undefined;
    return page?.entries.every(({ inode }) => inode !== undefined && inode.freshMs > 0) ? page : undefined;
  }

  async #fetch(start: bigint): Promise<Page> {
    const { server, names, directory } = this;
    const { directory: view, listing } = await this.#list(start);
    const last = listing.entries.at(-1);
    if (listing.entries.some(({ cookie }) => cookie <= AFTER_DOTS) || (last === undefined && !listing.eof))
      throw new ErrnoError('EIO', 'the server gave a listing that cannot be continued');
    for (const { attributes } of listing.entries) if (!server.ids.knows(attributes)) await server.ids.learn(attributes);

    const isCurrent = names.observe(directory, view, this.credential);
    server.inodes.makeRoom(listing.entries.length);
    const entries = listing.entries.flatMap((entry) => this.#entryOf(entry, view.sentAt));
    const page = { start, entries, next: listing.eof ? undefined : last?.cookie, verifier: listing.verifier };
    if (isCurrent) names.cacheOf(directory).addPage(page);
    for (const { inode } of entries) if (inode !== undefined) server.inodes.unpin(inode);
    return page;
  }

  async #list(cookie: bigint): ReturnType<Resolver['requests']['list']> {
    const list = (cookie: bigint, verifier: Buffer): ReturnType<Resolver['requests']['list']> =>
      this.names.requests.list(this.directory, { cookie, verifier, withAttributes: this.maySearch }, this.credential);
    if (cookie === 0n) return list(cookie, NO_VERIFIER);
    return list(cookie, this.#page?.verifier ?? NO_VERIFIER).catch(async (error: unknown) => {
      if (!hasStatus(error, 'NOT_SAME', 'BAD_COOKIE')) throw error;
      // The verifier has moved on with the directory, but the cookie may well be good.
      return list(cookie, (await list(0n, NO_VERIFIER)).listing.verifier);
    });
  }

  #entryOf({ name, cookie, attributes: all }: Listing['entries'][number], sentAt: number): PageEntry[] {
    if (!isPlainName(name)) {
      this.server.log.debug({ directory: this.directory.path }, 'the server listed a name that no file can have');
      return [];
    }
    const { fileHandle, readError, ...attributes } = all;
    const isUsable = fileHandle !== undefined && !readError && attributes.type !== undefined;
    const inode = isUsable ? this.server.inodes.intern(fileHandle, { attributes, sentAt }) : undefined;
    return [{ name, cookie, inode, change: attributes.change }];
  }
}
