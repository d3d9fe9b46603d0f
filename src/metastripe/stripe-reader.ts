/** Reads one stripe of a directory in the order of its cookies, whatever order the server keeps. */
import { hasStatus } from '../nfs4/errors.js';
import type { Attributes } from '../nfs4/wire/attributes.js';
import { ErrnoError } from '../support/errors.js';
import type { DirectoryEntry } from './wire.js';

/** Above every cookie. */
export const END = 2n ** 64n;

/** Of a directory whose cookies are out of order, one pass over it yields this many entries. */
export const SORTED_ENTRIES = 65_536;
const MAX_PAGES = 65_536;

export interface StripePage {
  /** The directory's, read before the entries. */
  readonly directory: Attributes;
  readonly verifier: Buffer;
  readonly entries: readonly DirectoryEntry[];
  readonly eof: boolean;
}

/** A cookie that this stripe's server gave, or 0: no other may be shown to it (section 5.4.3.2). */
export interface Bookmark {
  readonly cookie: bigint;
  readonly verifier: Buffer;
}

export const START: Bookmark = { cookie: 0n, verifier: Buffer.alloc(8) };

export type Fetch = (from: Bookmark) => Promise<StripePage>;

/** All of the stripe's entries from a position up to and including `horizon`, in order. */
export interface Run {
  readonly directory: Attributes;
  readonly from: Bookmark;
  readonly entries: readonly DirectoryEntry[];
  readonly horizon: bigint;
}

export class Disorder extends ErrnoError {
  /** `isLate` if entries may have been passed over on the strength of the order. */
  constructor(readonly isLate: boolean) {
    super('EIO', 'the cookies of a directory have stopped rising: list it again');
  }
}

export const byCookie = (a: DirectoryEntry, b: DirectoryEntry): number => Number(a.cookie - b.cookie);

function after({ entries, verifier }: StripePage): Bookmark {
  const last = entries.at(-1);
  if (last === undefined) throw new ErrnoError('EIO', 'the server gave a listing that cannot be continued');
  return { cookie: last.cookie, verifier };
}

/** For a server whose cookies rise: one page is enough, once `position` has been reached. */
export async function readRising(fetch: Fetch, bookmark: Bookmark, position: bigint): Promise<Run> {
  try {
    for (let from = bookmark, pages = 0; pages < MAX_PAGES; pages++) {
      const page = await fetch(from);
      if (page.entries.some(({ cookie }, index) => cookie <= (page.entries[index - 1] ?? from).cookie))
        throw new Disorder(bookmark.cookie !== 0n);
      const horizon = page.eof ? END : after(page).cookie;
      const entries = page.entries.filter(({ cookie }) => cookie > position);
      if (horizon > position)
        return { directory: page.directory, from: { ...from, verifier: page.verifier }, entries, horizon };
      from = after(page);
    }
  } catch (error) {
    if (bookmark.cookie === 0n || !hasStatus(error, 'NOT_SAME', 'BAD_COOKIE')) throw error;
    return readRising(fetch, START, position);
  }
  throw endless();
}

/** For any other server: reads the whole stripe, and keeps the `most` entries that come next. */
export async function readSorting(fetch: Fetch, position: bigint, most: number): Promise<Run> {
  const starts = new Set<bigint>();
  let entries: DirectoryEntry[] = [];
  let horizon = END;
  let directory: Attributes | undefined;
  for (let from = START; !starts.has(from.cookie) && starts.size < MAX_PAGES; ) {
    starts.add(from.cookie);
    const page = await fetch(from);
    directory ??= page.directory;
    entries = entries.concat(page.entries.filter(({ cookie }) => cookie > position && cookie <= horizon));
    if (page.eof || entries.length > 2 * most) {
      const [firstDropped] = entries.sort(byCookie).splice(most);
      if (firstDropped !== undefined) horizon = firstDropped.cookie - 1n;
    }
    if (page.eof) return { directory, from: START, entries, horizon };
    from = after(page);
  }
  throw endless();
}

const endless = (): ErrnoError => new ErrnoError('ELOOP', 'the server lists a directory without end');
