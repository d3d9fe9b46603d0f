/**
 * Merges the stripes of a directory into one listing, in the order of the cookies. These are unique in the whole directory
 * (section 2.4), so a cookie alone says which entries are still to come, even after the directory has been restriped.
 */
import type { Attributes } from '../nfs4/wire/attributes.js';
import { allEnded, Semaphore } from '../support/async.js';
import { ErrnoError } from '../support/errors.js';
import {
  type Bookmark,
  byCookie,
  END,
  type Fetch,
  type Run,
  readRising,
  readSorting,
  SORTED_ENTRIES,
  START,
} from './stripe-reader.js';
import type { DirectoryEntry } from './wire.js';

const STRIPES_AT_ONCE = 32;

export interface StripeCursor extends Bookmark {
  /** The stripe has nothing more up to and including this cookie, and so need not be asked until that is reached. */
  readonly emptyTo?: bigint;
}

export interface Merged {
  /** The oldest that any stripe gave, so that no entry is older. */
  readonly directory: Attributes;
  readonly entries: readonly DirectoryEntry[];
  readonly eof: boolean;
  /** For going on after the last entry. */
  readonly cursors: readonly StripeCursor[];
}

function least(cookies: readonly bigint[]): bigint {
  let found = END;
  for (const cookie of cookies) if (cookie < found) found = cookie;
  return found;
}

/** Entries beyond what all stripes have reached are dropped, not kept: their attributes would grow old unseen. */
function cursorAfter({ from, entries, horizon }: Run, limit: bigint): StripeCursor {
  const last = entries.findLast(({ cookie }) => cookie <= limit);
  const bookmark = { cookie: (last ?? from).cookie, verifier: from.verifier };
  const [first] = entries;
  if (first !== undefined && last === undefined) return { ...bookmark, emptyTo: first.cookie - 1n };
  return horizon === END && last === entries.at(-1) ? { ...bookmark, emptyTo: END } : bookmark;
}

/** The entries that follow `position`: at least one, unless there are none. */
export async function merge(
  stripes: readonly Fetch[],
  position: bigint,
  { cursors = [], mustSort }: { cursors?: readonly StripeCursor[]; mustSort: boolean },
): Promise<Merged> {
  const turns = new Semaphore(STRIPES_AT_ONCE);
  const cursorOf = (stripe: number): StripeCursor => cursors[stripe] ?? START;
  const emptyTo = stripes.map((_, stripe) => cursorOf(stripe).emptyTo ?? position);
  const nearest = least(emptyTo);
  const read = (fetch: Fetch, stripe: number): Promise<Run> =>
    mustSort
      ? readSorting(fetch, position, Math.ceil(SORTED_ENTRIES / stripes.length))
      : readRising(fetch, cursorOf(stripe), position);
  const isWanted = (stripe: number): boolean => cursorOf(stripe).emptyTo === undefined || emptyTo[stripe] === nearest;
  const runs = await allEnded(
    stripes.map(async (fetch, stripe) => (isWanted(stripe) ? turns.run(() => read(fetch, stripe)) : undefined)),
  );

  const horizons = runs.map((run, stripe) => run?.horizon ?? (emptyTo[stripe] as bigint));
  const limit = least(horizons);
  const made = runs.filter((run) => run !== undefined);
  const entries = made.flatMap((run) => run.entries.filter(({ cookie }) => cookie <= limit)).sort(byCookie);
  if (entries.some(({ cookie }, index) => cookie === entries[index - 1]?.cookie))
    throw new ErrnoError('EIO', 'two entries of a directory have one cookie');
  const next = runs.map((run, stripe) => (run ? cursorAfter(run, limit) : cursorOf(stripe)));
  if (entries.length === 0 && limit < END) return merge(stripes, limit, { cursors: next, mustSort });

  const directories = made.map(({ directory }) => directory);
  const directory = directories.reduce((oldest, other) =>
    (other.change ?? 0n) < (oldest.change ?? 0n) ? other : oldest,
  );
  return { directory, entries, eof: limit === END, cursors: next };
}
