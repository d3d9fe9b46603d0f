/**
 * Keeps a clone from being taken for the server's disk. A clone has the same signature, and may have the same
 * designators, so a match proves something only if no other disk that might be meant has it too.
 */
import type { Candidate } from './candidate.js';
import { StorageError } from './disk.js';

/** What one search for a disk has found. */
export interface Search {
  /** The signature or designator, in words. */
  readonly wanted: string;
  readonly matches: readonly Candidate[];
  /** The names of the disks that were looked at, matches included. */
  readonly examined: readonly string[];
  /** Those of the disks that were named or are there, but could not be looked at. */
  readonly unexamined: readonly string[];
  readonly problems: readonly string[];
}

/** What is known of the others, from the searches in which one disk matched. */
interface History {
  /** By name: whether that disk was a different one that matched too, when it was last looked at. */
  readonly isRivalByName: Map<string, boolean>;
  wasSoleMatch: boolean;
}

export class CloneWatch {
  readonly #historyByName = new Map<string, History>();

  /** Throws unless `match` can only be the disk that is meant. */
  requireSole(match: Candidate, search: Search): void {
    const { wanted, matches, examined, unexamined, problems } = search;
    for (const one of matches) this.#note(one, search);
    const history = this.#historyOf(match);
    // A clone does not become the right disk because the right one has stopped answering, or has gone.
    const stillCounts = (name: string): boolean =>
      examined.includes(name) || !history.wasSoleMatch || problems.some((problem) => problem.includes(name));
    const rivals = [...history.isRivalByName].flatMap(([name, isRival]) =>
      isRival && stillCounts(name) ? [name] : [],
    );
    if (rivals.length > 0) {
      const names = [match.name, ...rivals].join(' and ');
      const remedy = 'name only the right one with device= or iscsi=';
      throw new StorageError('unreachable', `${names} are different disks with ${wanted}: ${remedy}`);
    }
    const unknown = unexamined.find((name) => !history.isRivalByName.has(name));
    if (unknown !== undefined) {
      const why = problems.find((problem) => problem.includes(unknown)) ?? unknown;
      const doubt = `may be the clone of a disk that cannot be looked at (${why})`;
      throw new StorageError('unreachable', `${match.name} has ${wanted}, but ${doubt}`);
    }
    history.wasSoleMatch = true;
  }

  #note(match: Candidate, { matches, examined }: Search): void {
    const { isRivalByName } = this.#historyOf(match);
    for (const name of examined) isRivalByName.set(name, false);
    for (const { name, identity } of matches) isRivalByName.set(name, identity !== match.identity);
  }

  #historyOf({ name }: Candidate): History {
    const history = this.#historyByName.get(name) ?? { isRivalByName: new Map(), wasSoleMatch: false };
    this.#historyByName.set(name, history);
    return history;
  }
}
