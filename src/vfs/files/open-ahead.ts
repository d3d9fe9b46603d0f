/**
 * Reads ahead across files: opens and reads those that a user who goes through a directory will want next.
 *
 * A guess decides nothing. It leaves what any open leaves: attributes, that user's permissions, the contents, and a read
 * delegation if the server gives one. The real open then goes its usual way, and needs no request only if the delegation
 * still stands. So close-to-open holds as it does without guesses. Only under `nocto` is a guess's own open handed over.
 */
import { principalKey } from '../../nfs4/state/context.js';
import type { Hold } from '../../nfs4/state/hold.js';
import type { Credential } from '../../rpc/message.js';
import { ignore } from '../../support/async.js';
import { KiB, MiB } from '../../support/range.js';
import type { Inode } from '../inodes/inode.js';
import { DirectoryReader } from '../names/directory-reader.js';
import type { Resolver } from '../names/resolver.js';
import type { Server } from '../server/server.js';
import { directoryAfter } from './file-orders.js';
import { isPlainRead, type Opening, openUnasked } from './open-requests.js';
import { Walk, WIDEST_WINDOW } from './walk.js';

/** A larger file takes long enough to read that its open matters little. */
const MAX_FILE = 512 * KiB;

/** For all users together. The rest of the session's slots is left to what has been asked for. */
const MAX_BYTES = 4 * MiB;
const MAX_IN_FLIGHT = 24;
const SHARE_OF_SLOTS = 0.8;
const MAX_WALKS = 32;
const MAX_USERS = 256;

/** Guessing starts at this many opens in order. The number doubles each time that a user's guesses are mostly wasted. */
const SHORTEST_STREAK = 3;
const LONGEST_STREAK = 384;

const MAX_IDLE_MS = 5000;

/** After this many opens in a row without a delegation, the server is taken to give none. */
const REFUSALS = 2;

interface User {
  neededStreak: number;
  latest: Walk | undefined;
}

/** A walk, and how its guesses have fared. */
interface Account {
  readonly key: string;
  readonly user: User;
  readonly walk: Walk;
  readonly guesses: Set<Guess>;
  readonly idleTimer: NodeJS.Timeout;
  used: number;
  wasted: number;
}

interface Guess {
  readonly account: Account;
  readonly inode: Inode;
  readonly bytes: number;
  arrival: Promise<void>;
  isWasted: boolean;
  /** What it brought, and under `nocto` its open. */
  contents?: Buffer;
  hold?: Hold;
}

export class OpenAhead {
  /** Least recently used first. */
  readonly #accountsByKey = new Map<string, Account>();
  readonly #usersByPrincipal = new Map<string, User>();
  readonly #guessesByInode = new Map<Inode, Guess>();
  readonly #inFlight = new Set<Promise<void>>();
  #bytes = 0;
  #refusals = 0;
  #isStopped = false;

  constructor(
    private readonly server: Server,
    private readonly names: Resolver,
  ) {}

  /**
   * Runs an application's open, after the guess at it has arrived, and guesses on from there.
   * `open` must keep or release the hold that it is given.
   */
  async around(
    inode: Inode,
    flags: number,
    credential: Credential,
    open: (early: Hold | undefined) => Promise<Opening>,
  ): Promise<Opening> {
    const guess = this.#claim(inode, flags, credential);
    if (guess !== undefined) await guess.arrival;
    const opening = open(guess?.hold);
    if (!isPlainRead(flags)) return opening;
    this.#noteOpen(inode, credential, guess !== undefined);
    const { hold, contents } = await opening;
    if (guess === undefined) this.#noteAnswer(inode);
    return { hold, contents: contents ?? (guess?.contents === inode.contents ? inode.contents : undefined) };
  }

  /** For good. Resolves when no guess holds an open. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    for (const account of this.#accountsByKey.values()) this.#close(account);
    await Promise.all(this.#inFlight);
  }

  /** What was guessed for one user is thrown away when another comes for the file. */
  #claim(inode: Inode, flags: number, credential: Credential): Guess | undefined {
    const guess = this.#guessesByInode.get(inode);
    if (guess === undefined) return undefined;
    if (!isPlainRead(flags) || principalKey(credential) !== principalKey(guess.account.walk.credential))
      return void this.#waste(guess);
    guess.account.used++;
    this.#remove(guess);
    return guess;
  }

  #noteOpen(inode: Inode, credential: Credential, wasGuessed: boolean): void {
    const { place } = inode;
    // Without a cache of attributes, nothing that a guess brings may be used.
    if (place === undefined || this.#isStopped || this.server.options.fileCacheTime.minMs === 0) return;
    const account = this.#accountOf(place.parent, credential);
    const { walk, user, guesses } = account;
    walk.noteOpen(inode, place.name, wasGuessed, user.latest);
    user.latest = walk;
    for (const guess of guesses) if (walk.isFarFrom(guess.inode)) this.#waste(guess);
    if (account.wasted > account.used + WIDEST_WINDOW / 4) this.#close(account);
    else if (walk.streak >= user.neededStreak) {
      walk.widen();
      this.#fill(account);
      const next = walk.nextDirectory;
      if (next !== undefined) void this.#prepare(this.#accountOf(next, credential), walk);
    }
  }

  /** Reads the next directory's first files, and lists the one beyond, so that its files need not wait for that. */
  async #prepare(account: Account, previous: Walk): Promise<void> {
    const { directory, credential } = account.walk;
    const beyond = directoryAfter(previous.directory, directory);
    const list = (inode: Inode): Promise<void> =>
      DirectoryReader.listAhead(this.server, this.names, inode, credential, { confirms: true });
    const listed = list(directory);
    if (beyond !== undefined) void list(beyond);
    await listed;
    if (this.#accountsByKey.get(account.key) !== account || directory.names?.isKeptFrom(principalKey(credential)))
      return;
    account.walk.expect(previous);
    this.#fill(account);
  }

  #noteAnswer(inode: Inode): void {
    this.#refusals = inode.isDelegated ? 0 : this.#refusals + 1;
  }

  #accountOf(directory: Inode, credential: Credential): Account {
    const principal = principalKey(credential);
    const key = `${principal}/${directory.node}`;
    const account: Account = this.#accountsByKey.get(key) ?? {
      key,
      user: this.#userOf(principal),
      walk: new Walk(directory, credential, () => DirectoryReader.open(this.server, this.names, directory, credential)),
      guesses: new Set(),
      idleTimer: setTimeout(() => this.#close(account), MAX_IDLE_MS).unref(),
      used: 0,
      wasted: 0,
    };
    account.idleTimer.refresh();
    this.#accountsByKey.delete(key);
    const [oldest] = this.#accountsByKey.set(key, account).values();
    if (oldest !== undefined && this.#accountsByKey.size > MAX_WALKS) this.#close(oldest);
    return account;
  }

  #userOf(principal: string): User {
    const user = this.#usersByPrincipal.get(principal) ?? { neededStreak: SHORTEST_STREAK, latest: undefined };
    if (this.#usersByPrincipal.size === MAX_USERS) this.#usersByPrincipal.clear();
    this.#usersByPrincipal.set(principal, user);
    return user;
  }

  #close(account: Account): void {
    const { user, guesses } = account;
    clearTimeout(account.idleTimer);
    this.#accountsByKey.delete(account.key);
    for (const guess of guesses) this.#waste(guess);
    if (user.latest === account.walk) user.latest = undefined;
    if (account.wasted > account.used) user.neededStreak = Math.min(2 * user.neededStreak, LONGEST_STREAK);
    else if (account.used > 0) user.neededStreak = SHORTEST_STREAK;
  }

  #fill(account: Account): void {
    const slots = Math.min(MAX_IN_FLIGHT, Math.floor(this.server.client.limits.slots * SHARE_OF_SLOTS));
    account.walk.guess((inode) => {
      const { size = 0 } = inode.attributes;
      if (size > MAX_FILE || !this.#isWorthOpening(inode, account.walk.credential)) return true;
      if (this.#inFlight.size >= slots || this.#bytes + size > MAX_BYTES) return false;
      this.#start({ account, inode, bytes: size, arrival: Promise.resolve(), isWasted: false });
      return true;
    });
  }

  #isWorthOpening(inode: Inode, credential: Credential): boolean {
    const { smallFiles, options } = this.server;
    const { traits } = inode.volume;
    if (traits === undefined || inode.isOpen || this.#guessesByInode.has(inode)) return false;
    const wouldRead = smallFiles.requestFor(inode, traits, MAX_FILE).length > 0;
    if (inode.isDelegated) return wouldRead || inode.accessOf(principalKey(credential)) === undefined;
    if (this.#refusals < REFUSALS || !options.closeToOpen) return true;
    // The real OPEN has to be sent all the same, and takes the READ of the smallest files along.
    return wouldRead && smallFiles.requestFor(inode, traits).length === 0;
  }

  #start(guess: Guess): void {
    const { account, inode } = guess;
    account.guesses.add(guess);
    this.#guessesByInode.set(inode, guess);
    this.#bytes += guess.bytes;
    inode.dropGuess = () => this.#waste(guess);
    // What it brings must outlast the directory's names, which opening the directory may drop.
    inode.pins++;
    // Were the file to get a new inode meanwhile, the delegation would vouch for attributes from before it.
    inode.pins++;
    // A failure is not the application's: only its own open can tell.
    guess.arrival = this.#fetch(guess)
      .catch(ignore)
      .then(() => {
        this.server.inodes.unpin(inode);
        this.#inFlight.delete(guess.arrival);
        for (const waiting of this.#accountsByKey.values()) this.#fill(waiting);
      });
    this.#inFlight.add(guess.arrival);
  }

  async #fetch(guess: Guess): Promise<void> {
    const { server } = this;
    const { inode } = guess;
    const { hold, contents } = await openUnasked(server, inode, guess.account.walk.credential, MAX_FILE);
    this.#noteAnswer(inode);
    if (guess.isWasted || inode.isDelegated || server.options.closeToOpen) hold.release();
    else guess.hold = hold;
    if (guess.isWasted) return this.#giveBack(inode);
    guess.contents = contents();
    if (guess.contents !== undefined) server.smallFiles.keep(inode, guess.contents);
  }

  #waste(guess: Guess): void {
    const { inode } = guess;
    guess.isWasted = true;
    guess.account.wasted++;
    this.#remove(guess);
    guess.hold?.release();
    if (guess.contents !== undefined) inode.contents = undefined;
    this.#giveBack(inode);
  }

  #giveBack(inode: Inode): void {
    if (!inode.isOpen) void this.server.state.returnDelegation(inode.key, 'soon');
  }

  #remove(guess: Guess): void {
    guess.account.guesses.delete(guess);
    this.#guessesByInode.delete(guess.inode);
    guess.inode.dropGuess = undefined;
    this.#bytes -= guess.bytes;
    this.server.inodes.unpin(guess.inode);
  }
}
