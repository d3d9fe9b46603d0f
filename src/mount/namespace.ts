/**
 * All the servers of one mount: the one that was mounted, and those that its referrals have led to. Each has one session,
 * its own layouts and its own bound on unsaved writes, so that one that is down holds up no other. They share the disks.
 */

import type { RowOf } from '../handover/ledger.js';
import { timedOut } from '../nfs4/link.js';
import { JoinedFileSystem } from '../referrals/joined-file-system.js';
import type { Route } from '../referrals/junction.js';
import type { Guide } from '../referrals/junctions.js';
import { follow, formatLocation, type Location } from '../referrals/locations.js';
import { Member, type Target } from '../referrals/members.js';
import { type Endpoint, formatEndpoint } from '../rpc/address.js';
import { RpcError } from '../rpc/errors.js';
import { endsWithin, ignore, within } from '../support/async.js';
import { now } from '../support/clock.js';
import { type Errno, ErrnoError, type FailureKind, messageOf, UserError } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import type { Caller, NodeId } from '../vfs/file-system.js';
import type { SaveScope } from '../vfs/files/descriptor-table.js';
import { Referral } from '../vfs/server/referral.js';
import type { Bequest } from './bequest.js';
import { ServerUnavailable } from './explain.js';
import {
  callMsOf,
  fileSystemOptions,
  type OpenExport,
  openLocation,
  reopenExport,
  type Shared,
  stepMsOf,
} from './export.js';
import type { Heir } from './heir.js';
import { asNamed, isServerOf, type Place, relocate } from './relocation.js';
import { keepExport, referredRecordOf } from './succession.js';

const MAX_SERVERS = 64;
const MAX_FAILURES = 64;

const ERRNO_BY_KIND: Readonly<Record<FailureKind, Errno>> = {
  missing: 'ENOENT',
  refused: 'EACCES',
  unavailable: 'EHOSTUNREACH',
};

export interface JoinedServer {
  readonly member: Member;
  readonly place: Place;
  /** Undefined while `heir` waits for the server. */
  opened: OpenExport | undefined;
  readonly opening: Promise<OpenExport>;
  readonly heir?: Heir;
  /** For a successor. */
  readonly row?: RowOf<'referredServers'> | undefined;
  /** The `fs_layout_type` of the file systems that referrals have led to. */
  readonly layoutTypes: Set<number>;
}

const isSilence = (error: unknown): boolean =>
  error instanceof RpcError && ['unreachable', 'disconnected', 'timeout'].includes(error.code);

/** What an application meets, for what would have been told to the person who mounts. */
function asErrno(error: unknown): unknown {
  if (error instanceof ServerUnavailable) return new RpcError('unreachable', error.message);
  if (!(error instanceof UserError)) return error;
  return new ErrnoError(error.kind ? ERRNO_BY_KIND[error.kind] : 'EIO', `${error.message} ${error.remedy}`);
}

function joined(number: number, opened: OpenExport, row?: JoinedServer['row']): JoinedServer {
  const member = new Member(number, opened.fileSystem);
  return { member, place: opened.place, opened, opening: Promise.resolve(opened), row, layoutTypes: new Set() };
}

/** `onFailure` decides what the calls meet if the export cannot be opened for another reason than silence. */
function expected(
  heir: Heir,
  opening: Promise<OpenExport>,
  onFailure: (error: unknown) => Promise<never>,
): JoinedServer {
  const { number, referral } = heir.server;
  const place = asNamed(heir.server.place);
  const arrival = opening.then((opened) => {
    server.opened = opened;
    return opened.fileSystem;
  }, onFailure);
  const member = new Member(number, { server: heir.name, arrival, patienceMs: callMsOf(place.options) });
  const layoutTypes = new Set(referral?.layoutTypes);
  const server: JoinedServer = { member, place, opened: undefined, opening, heir, row: referral?.row, layoutTypes };
  return server;
}

export class Namespace {
  readonly fileSystem: JoinedFileSystem;
  /** The mounted server is the first. */
  readonly #servers: JoinedServer[];
  readonly #joiningByAddress = new Map<string, Promise<JoinedServer>>();
  /** Of the referred servers, and of those that are being joined. */
  readonly #numbers = new Set<number>();
  readonly #failuresByPath = new Map<string, string>();
  #isClosed = false;

  private constructor(
    private readonly first: JoinedServer,
    private readonly shared: Shared,
    private readonly log: Logger,
  ) {
    const options = fileSystemOptions(first.place.options);
    const guide: Guide = (...referral) => this.#routeOf(...referral);
    this.fileSystem = new JoinedFileSystem(first.member, guide, options, shared.ledger);
    this.#servers = [first];
  }

  static of(mounted: OpenExport, log: Logger): Namespace {
    return new Namespace(joined(0, mounted), mounted.shared, log);
  }

  /**
   * Takes up all the servers of a dead daemon at once. Requests may be served from the start: each waits for its own
   * server. `onTakenUp` is called just before the first reaches the mounted one.
   */
  static inherit(bequest: Bequest, shared: Shared, log: Logger, onTakenUp: () => void): Namespace {
    const [mounted, ...referred] = bequest.heirs as [Heir, ...Heir[]];
    const opening = reopenExport(mounted, log, shared).then((opened) => {
      onTakenUp();
      return opened;
    });
    // That ends this daemon, and the calls are left to the next.
    const first = expected(mounted, opening, () => new Promise(ignore));
    const namespace = new Namespace(first, shared, log);
    for (const heir of referred) {
      const refuse = async (cause: unknown): Promise<never> => {
        log.error({ server: heir.name, reason: messageOf(cause) }, 'a referred server cannot be taken up');
        throw new ErrnoError('EIO', `${heir.name} could not be taken up`, { cause });
      };
      namespace.#add(expected(heir, reopenExport(heir, log, shared), refuse));
    }
    namespace.fileSystem.inherit(new Set(bequest.leftovers.map(({ id }) => id)));
    return namespace;
  }

  /** A successor has it only after `takenUp`. */
  get mounted(): OpenExport {
    return this.first.opened as OpenExport;
  }

  /** Resolves once the mounted server's export is open. */
  async takenUp(): Promise<void> {
    await this.first.opening;
  }

  /** Waits for the referred servers too, but for all of them together no longer than `limitMs`. */
  async mostlyTakenUp(limitMs: number): Promise<void> {
    const all = Promise.all([this.takenUp(), ...this.referred.map(({ opening }) => opening.catch(ignore))]);
    await endsWithin(limitMs, all);
  }

  get referred(): readonly JoinedServer[] {
    return this.#servers.slice(1);
  }

  /** Why referrals could not be followed when last tried, by their paths in the mount. */
  get failures(): Record<string, string> {
    return Object.fromEntries(this.#failuresByPath);
  }

  /** Gives `use` the server that has the object at `path`, and its node there. */
  withPath<T>(caller: Caller, path: Buffer, use: (opened: OpenExport, node: NodeId) => Promise<T>): Promise<T> {
    return this.fileSystem.withTargetAt(caller, path, async ({ member, inner }) =>
      use(await this.#exportOf(this.#serverOf(member)), inner),
    );
  }

  /** As for one export, on all the servers at once. */
  saveAll(limitMs: number, scope?: SaveScope): Promise<string[]> {
    return this.#unsavedAfter(limitMs, ({ fileSystem }, leftMs) => fileSystem.saveAll(leftMs, scope));
  }

  /** As for one export, on all the servers at once. A server that is not taken up yet gets `awayMs` to come back. */
  close(awayMs = this.first.place.options.stopTimeoutMs): Promise<string[]> {
    this.#isClosed = true;
    const { stopTimeoutMs } = this.first.place.options;
    return this.#unsavedAfter(stopTimeoutMs, (opened, leftMs) => opened.close(leftMs), awayMs);
  }

  async #unsavedAfter(
    limitMs: number,
    save: (opened: OpenExport, leftMs: number) => Promise<string[]>,
    awayMs = limitMs,
  ): Promise<string[]> {
    const deadline = now() + limitMs;
    const lists = this.#servers.map(async (server) => {
      const { heir, opening } = server;
      // State runs out with the lease, so only data is worth waiting for a silent server.
      if (server.opened === undefined && heir?.unsafeBytes) await endsWithin(awayMs, opening).catch(ignore);
      const { opened } = server;
      const paths = opened ? await save(opened, Math.max(0, deadline - now())) : (heir?.unsavedPaths ?? []);
      return paths.map((path) => (server === this.first ? path : `${path} (on ${opened?.client.name ?? heir?.name})`));
    });
    return (await Promise.all(lists)).flat();
  }

  #exportOf({ opened, opening, place }: JoinedServer): OpenExport | Promise<OpenExport> {
    return opened ?? within(stepMsOf(place.options), opening, () => timedOut(formatEndpoint(place.endpoint)));
  }

  #add(server: JoinedServer): JoinedServer {
    this.#numbers.add(server.member.number);
    this.#servers.push(server);
    this.fileSystem.join(server.member);
    return server;
  }

  #serverOf(member: Member): JoinedServer {
    return this.#servers.find((server) => server.member === member) as JoinedServer;
  }

  #routeOf(referral: Referral, from: Member, path: string): Route {
    const { endpoint, options } = this.#serverOf(from).place;
    const follower = { enter: (location: Location) => this.#enter(location), mayPass: isSilence };
    return {
      mayPass: (error) => isSilence(error) && !options.soft && !this.#isClosed,
      follow: () =>
        follow(referral, endpoint, follower).then(
          (target) => {
            this.#failuresByPath.delete(path);
            return target;
          },
          (error: unknown) => {
            this.#noteFailure(path, messageOf(error));
            throw error;
          },
        ),
    };
  }

  #noteFailure(path: string, reason: string): void {
    const earlier = this.#failuresByPath.get(path);
    if (earlier === reason || (earlier === undefined && this.#failuresByPath.size === MAX_FAILURES)) return;
    this.#failuresByPath.set(path, reason);
    this.log.warn({ path, reason }, 'a referral cannot be followed');
  }

  async #enter(location: Location): Promise<Target> {
    const server = await this.#serverAt(location.server);
    const { member, layoutTypes, row } = server;
    const opened = await this.#exportOf(server);
    const { client, fileSystem, place } = opened;
    // On a hard mount, each try at a server that is down would leave one more call waiting for it.
    if (!client.isConnected) throw timedOut(client.name);
    const entering = fileSystem.enter(location.path);
    try {
      const root = await within(stepMsOf(place.options), entering, () => timedOut(client.name));
      for (const type of root.layoutTypes) layoutTypes.add(type);
      row?.set(referredRecordOf(opened, layoutTypes));
      return { member, inner: root.node };
    } catch (error) {
      entering.then(({ node }) => fileSystem.forget(node, 1), ignore);
      if (!(error instanceof ErrnoError) || error instanceof Referral || isSilence(error)) throw error;
      throw new ErrnoError(error.errno, `${formatLocation(location)}: ${error.message}`);
    }
  }

  #serverAt(endpoint: Endpoint): JoinedServer | Promise<JoinedServer> {
    const address = formatEndpoint(endpoint).toLowerCase();
    const known = this.#servers.find(({ place }) => isServerOf(place, endpoint));
    const found = known ?? this.#joiningByAddress.get(address);
    if (found !== undefined) return found;
    if (this.referred.length + this.#joiningByAddress.size >= MAX_SERVERS)
      throw new ErrnoError('EOVERFLOW', `the referrals lead to more than ${MAX_SERVERS} servers`);
    const joining = this.#join(endpoint).finally(() => this.#joiningByAddress.delete(address));
    this.#joiningByAddress.set(address, joining);
    return joining;
  }

  /** At the server's root, so that every referral to it can share the session. */
  async #join(server: Endpoint): Promise<JoinedServer> {
    const { source, options } = relocate(this.first.place, { server, path: '/' });
    let number = 1;
    while (this.#numbers.has(number)) number++;
    this.#numbers.add(number);
    const { ledger } = this.shared;
    const shared = { ...this.shared, ledger: ledger?.ofServer(number) };
    const opened = await openLocation(source, options, this.log, shared).catch((error: unknown) => {
      this.#numbers.delete(number);
      throw asErrno(error);
    });
    if (this.#isClosed) {
      await opened.close();
      throw new RpcError('aborted', 'the mount is ending');
    }
    keepExport(opened);
    return this.#add(joined(number, opened, ledger?.referredServers.add(referredRecordOf(opened, []), number)));
  }
}
