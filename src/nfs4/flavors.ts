/**
 * Chooses the security flavour of each compound, and follows NFS4ERR_WRONGSEC where it changes (RFC 5661, section 2.6).
 *
 * Files take the mount's flavour unless their handle is marked with another. A mark passes to each handle that is
 * reached through that one. So a file's data never goes out under a weaker flavour, only to be refused.
 */
import { KerberosError } from '../rpc/gss/errors.js';
import type { Credential } from '../rpc/message.js';
import { FLAVORS, type FlavorName } from '../rpc/protection.js';
import type { Link, Security } from './link.js';
import type { Session, SessionCall } from './session.js';
import { op, type Reply } from './wire/compound.js';
import type { Request } from './wire/operation.js';
import type { FileHandle } from './wire/types.js';

const STRONGEST_FIRST = FLAVORS.toReversed();
const stronger = (a: FlavorName, b: FlavorName): FlavorName => (FLAVORS.indexOf(a) < FLAVORS.indexOf(b) ? b : a);

/** Others wait for a reclaim or a clean-up, so it waits no longer than this for one user's KDC. */
const SHARED_WAIT_MS = 5000;

/** How often the flavour may change within one compound. */
const MAX_CHANGES = 8;

/** A mark that is lost costs one refusal, at the file's next OPEN or GETATTR. */
const MAX_RECENT_MARKS = 16_384;

const PUTS = ['putFh', 'putRootFh'];
const STEPS = ['lookup', 'lookupParent'];
const MOVES = [...PUTS, ...STEPS, 'saveFh', 'restoreFh'];
/** These change the current file in a way that cannot be repeated. */
const MAKERS = ['open', 'create'];

/** These only give state back, which the machine may do for a user whose ticket has gone (section 18.35.3). */
export const CLEAN_UPS = [
  'close',
  'downgradeOpen',
  'unlock',
  'returnDelegation',
  'layoutReturn',
  'freeStateid',
] as const;

const among =
  (names: readonly string[]) =>
  ({ name }: Request): boolean =>
    names.includes(name);

export class Flavors {
  /** What the server last offered instead of a flavour that it refused, if it would say. */
  offered: readonly FlavorName[] | undefined;
  /** By the handle's bytes, the newest last. */
  readonly #recentMarks = new Map<string, FlavorName>();
  /** Once a buffer has been asked about, its mark lasts as long as it does. */
  readonly #marks = new WeakMap<FileHandle, FlavorName>();
  readonly #named: readonly FlavorName[] | undefined;
  #usual: FlavorName;
  #inForce: FlavorName[];
  #hasMarks = false;
  /** Until `settle`: the flavour under which a file was last reached. */
  #onTheWay: FlavorName | undefined;

  constructor(
    private readonly link: Link,
    private readonly machine: Credential,
  ) {
    this.#usual = this.#onTheWay = link.security?.flavor ?? 'sys';
    this.#named = link.security === undefined ? ['sys'] : link.security.named;
    this.#inForce = [this.#usual];
  }

  /** The export's own first, then those of the parts of it that have been visited. */
  get inForce(): readonly FlavorName[] {
    return this.#inForce;
  }

  get strongest(): FlavorName {
    return this.#inForce.reduce(stronger);
  }

  /** For a data server or a further MDS, whose handles say nothing of the flavour that their file needs. */
  get forPeers(): Security | undefined {
    const { security } = this.link;
    return security && { ...security, flavor: this.strongest, named: [this.strongest] };
  }

  /** The export has been reached, and its flavour is the mount's. A successor knows it without going there. */
  settle(flavor = this.#onTheWay): void {
    this.#usual = flavor ?? this.#usual;
    this.#inForce = [this.#usual];
    this.#onTheWay = undefined;
  }

  ofFile(handle: FileHandle): FlavorName {
    if (!this.#hasMarks) return this.#usual;
    const mark = this.#marks.get(handle) ?? this.#recentMarks.get(handle.toString('latin1'));
    if (mark !== undefined) this.#marks.set(handle, mark);
    return mark ?? this.#usual;
  }

  /** Undefined for a compound about no file, which goes under the flavour of the lease. */
  of(requests: readonly Request[]): FlavorName | undefined {
    if (!this.#hasMarks) return requests.some(among(PUTS)) ? this.#usual : undefined;
    const flavors = requests
      .filter(among(PUTS))
      .map(({ name, args }) => (name === 'putFh' ? this.ofFile(args as FileHandle) : this.#usual));
    return flavors.length === 0 ? undefined : flavors.reduce(stronger);
  }

  /** Undefined if the user is ready. Otherwise it waits for their ticket, and gives whose credential to use. */
  admit(
    credential: Credential,
    flavor: FlavorName | undefined,
    requests: readonly Request[],
    isRecovery: boolean,
  ): Promise<Credential> | undefined {
    if ((flavor ?? this.link.leaseFlavor) === 'sys') return undefined;
    const isOwn = credential.uid === this.machine.uid;
    const isCleanUp = !isOwn && requests.some(among(CLEAN_UPS)) && requests.every(among(['putFh', ...CLEAN_UPS]));
    const limitMs = isCleanUp || (isRecovery && !isOwn) ? SHARED_WAIT_MS : Infinity;
    const admitted = this.link.admit(credential, flavor, limitMs)?.then(() => credential);
    return isCleanUp ? admitted?.catch(() => this.machine) : admitted;
  }

  /** As `Session.send`, but the rest of a compound that is refused goes on under a flavour that the server takes. */
  async send(session: Session, call: SessionCall, changes = 0): Promise<Reply | undefined> {
    const reply = await session.send(call);
    const { flavor, requests } = call;
    if (reply === undefined || flavor === undefined) return reply;
    if (flavor !== this.#usual || this.#onTheWay !== undefined) this.#note(flavor, requests, reply);
    const isRefused = reply.status === 'WRONGSEC' && reply.results.length < requests.length && changes < MAX_CHANGES;
    if (!isRefused) return reply;
    try {
      return await this.#follow(session, call, reply, changes);
    } catch (error) {
      if (error instanceof KerberosError && requests[reply.results.length]?.isOptional) return reply;
      throw error;
    }
  }

  async #follow(session: Session, call: SessionCall, refusal: Reply, changes: number): Promise<Reply | undefined> {
    const { requests, credential } = call;
    const ask = (questions: readonly Request[]): Promise<Reply | undefined> =>
      session.send({ ...call, requests: questions, into: undefined, cacheReply: false, gate: undefined });
    const rest = requests.slice(refusal.results.length);
    const refused = rest[0] as Request;
    const way = await wayBack(requests.slice(0, refusal.results.length), refused, ask);
    if (way === undefined) return refusal;

    const offered = await offerFor(way, refused, ask);
    this.offered = offered;
    // With the flavour on its list, the server misses something else, such as TLS.
    if (offered?.includes(call.flavor as FlavorName)) return refusal;
    // The mount starts again instead, so that the client id has Kerberos too.
    if (this.#onTheWay !== undefined && this.#usual === 'sys') return refusal;

    let failure: unknown;
    for (const flavor of offered ?? STRONGEST_FIRST) {
      if (flavor === call.flavor || !this.#mayUse(flavor)) continue;
      try {
        await this.link.admit(credential, flavor);
      } catch (error) {
        if (offered !== undefined) failure ??= error;
        continue;
      }
      // Where the server would not say, each guess gets one try.
      const next = offered === undefined ? MAX_CHANGES : changes + 1;
      call.onTurnedAway?.();
      const reply = await this.send(session, { ...call, flavor, requests: [...way, ...rest] }, next);
      if (reply === undefined) return undefined;
      const results = reply.results.slice(way.length);
      if (reply.status === 'WRONGSEC' && results.length === 0) continue;
      const put = [refused, ...way.toReversed()].find(among(PUTS));
      if (put?.name === 'putFh' && !among(STEPS)(refused) && refused.name !== 'open')
        this.#mark(put.args as FileHandle, flavor);
      const joined = { ...reply, results: [...refusal.results, ...results] };
      // The server may have passed over the refused step and then stopped at a further change.
      return reply.status === 'WRONGSEC' && offered === undefined
        ? this.#follow(session, { ...call, flavor }, joined, changes + 1)
        : joined;
    }
    if (failure !== undefined) throw failure;
    return refusal;
  }

  /** The export must take a flavour that the user named. Inside it, a stronger one will do too. */
  #mayUse(flavor: FlavorName): boolean {
    const isEnough = (named: FlavorName): boolean =>
      this.#onTheWay === undefined ? stronger(named, flavor) === flavor : named === flavor;
    return this.#named?.some(isEnough) ?? true;
  }

  /** Marks the handles that a reply has brought. */
  #note(flavor: FlavorName, requests: readonly Request[], { results }: Reply): void {
    results.forEach((result, index) => {
      const { name, isOptional } = requests[index] as Request;
      if (this.#onTheWay !== undefined && !isOptional) this.#onTheWay = flavor;
      if (name === 'getFh') this.#mark(result as FileHandle, flavor);
      else if (name === 'readDir') for (const handle of handlesIn(result)) this.#mark(handle, flavor);
    });
  }

  #mark(handle: FileHandle, flavor: FlavorName): void {
    if (flavor === this.#usual && !this.#hasMarks) return;
    const key = handle.toString('latin1');
    this.#recentMarks.delete(key);
    const [oldest = ''] = this.#recentMarks.keys();
    if (this.#recentMarks.size >= MAX_RECENT_MARKS) this.#recentMarks.delete(oldest);
    this.#recentMarks.set(key, flavor);
    this.#marks.set(handle, flavor);
    this.#hasMarks = true;
    if (!this.#inForce.includes(flavor)) this.#inForce.push(flavor);
  }
}

type Ask = (requests: readonly Request[]) => Promise<Reply | undefined>;

function handlesIn(listing: unknown): FileHandle[] {
  const { entries } = listing as { entries: readonly { attributes: { fileHandle?: FileHandle } }[] };
  return entries.flatMap(({ attributes }) => (attributes.fileHandle ? [attributes.fileHandle] : []));
}

/** The operations that bring a new compound to where `done` had come, or undefined if there are none. */
async function wayBack(done: readonly Request[], refused: Request, ask: Ask): Promise<Request[] | undefined> {
  const moves = done.filter(among(MOVES));
  const needsSaved = moves.some(({ name }) => name === 'saveFh');
  if (among(PUTS)(refused) && !needsSaved) return [];
  if (done.some(among(MAKERS))) return undefined;
  if (needsSaved) return moves;
  const way = moves.slice(moves.findLastIndex(among(PUTS)));
  if (way.length === 1) return way;
  // The directories on the way need not take the new flavour.
  const found = await ask([...way, op.getFh()]);
  return found?.status === 'OK' ? [op.putFh(found.results.at(-1) as FileHandle)] : way;
}

/** Linux's server refuses SECINFO in a directory that refuses the flavour, and then it is the directory that counts. */
async function offerFor(way: readonly Request[], refused: Request, ask: Ask): Promise<FlavorName[] | undefined> {
  const { name, args } = refused;
  const child = name === 'open' ? (args as { claim: { name?: Buffer } }).claim.name : name === 'lookup' && args;
  const questions = [
    ...(Buffer.isBuffer(child) ? [[op.securityOfName(child)]] : []),
    ...(name === 'lookupParent' ? [[op.securityOfFile('parent')]] : []),
    [...(among(PUTS)(refused) ? [refused] : []), op.securityOfFile('current')],
  ];
  for (const question of questions) {
    const reply = await ask([...way, ...question]);
    if (reply?.status !== 'OK') continue;
    return (reply.results.at(-1) as (FlavorName | undefined)[]).filter((flavor) => flavor !== undefined);
  }
  return undefined;
}
