/**
 * All the servers of one mount: the one that was mounted, and those that its referrals have led to. Each has one session,
 * its own layouts and its own bound on unsaved writes, so that one that is down holds up no other. They share the disks.
 */
import { timedOut } from '../nfs4/link.js';
import { JoinedFileSystem } from '../referrals/joined-file-system.js';
import type { Route } from '../referrals/junction.js';
import { follow, formatLocation, type Location } from '../referrals/locations.js';
import type { Member, Target } from '../referrals/members.js';
import { type Endpoint, formatEndpoint } from '../rpc/address.js';
import { RpcError } from '../rpc/errors.js';
import { ignore, within } from '../support/async.js';
import { type Errno, ErrnoError, type FailureKind, messageOf, UserError } from '../support/errors.js';
import type { Logger } from '../support/log.js';
import type { Caller, NodeId } from '../vfs/file-system.js';
import { Referral } from '../vfs/server/referral.js';
import { ServerUnavailable } from './explain.js';
import { fileSystemOptions, type OpenExport, openLocation, stepMsOf } from './export.js';
import { isServerOf, relocate } from './relocation.js';

const MAX_SERVERS = 64;
const MAX_FAILURES = 64;

const ERRNO_BY_KIND: Readonly<Record<FailureKind, Errno>> = {
  missing: 'ENOENT',
  refused: 'EACCES',
  unavailable: 'EHOSTUNREACH',
};

export interface JoinedServer {
  readonly opened: OpenExport;
  readonly member: Member;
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

export class Namespace {
  readonly fileSystem: JoinedFileSystem;
  /** The mounted server is the first. */
  readonly #servers: JoinedServer[];
  readonly #joiningByAddress = new Map<string, Promise<JoinedServer>>();
  readonly #failuresByPath = new Map<string, string>();
  #isClosed = false;

  constructor(
    readonly mounted: OpenExport,
    private readonly log: Logger,
  ) {
    const options = fileSystemOptions(mounted.place.options);
    this.fileSystem = new JoinedFileSystem(
      mounted.fileSystem,
      (...referral) => this.#routeOf(...referral),
      options,
      mounted.shared.ledger?.arena.generation,
    );
    this.#servers = [{ opened: mounted, member: this.fileSystem.mounted, layoutTypes: new Set() }];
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
    return this.fileSystem.withTargetAt(caller, path, ({ member, inner }) => use(this.#serverOf(member).opened, inner));
  }

  /** As for one export, on all the servers at once. */
  saveAll(limitMs: number): Promise<string[]> {
    return this.#unsavedAfter(({ fileSystem }) => fileSystem.saveAll(limitMs));
  }

  /** As for one export, on all the servers at once. */
  close(): Promise<string[]> {
    this.#isClosed = true;
    return this.#unsavedAfter((opened) => opened.close());
  }

  async #unsavedAfter(save: (opened: OpenExport) => Promise<string[]>): Promise<string[]> {
    const lists = this.#servers.map(async ({ opened }) =>
      (await save(opened)).map((path) => (opened === this.mounted ? path : `${path} (on ${opened.client.name})`)),
    );
    return (await Promise.all(lists)).flat();
  }

  #serverOf(member: Member): JoinedServer {
    return this.#servers.find((server) => server.member === member) as JoinedServer;
  }

  #routeOf(referral: Referral, from: Member, path: string): Route {
    const { endpoint, options } = this.#serverOf(from).opened.place;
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
    const { opened, member, layoutTypes } = await this.#serverAt(location.server);
    const { client, fileSystem, place } = opened;
    // On a hard mount, each try at a server that is down would leave one more call waiting for it.
    if (!client.isConnected) throw timedOut(client.name);
    const entering = fileSystem.enter(location.path);
    try {
      const root = await within(stepMsOf(place.options), entering, () => timedOut(client.name));
      for (const type of root.layoutTypes) layoutTypes.add(type);
      return { member, inner: root.node };
    } catch (error) {
      entering.then(({ node }) => fileSystem.forget(node, 1), ignore);
      if (!(error instanceof ErrnoError) || error instanceof Referral || isSilence(error)) throw error;
      throw new ErrnoError(error.errno, `${formatLocation(location)}: ${error.message}`);
    }
  }

  #serverAt(endpoint: Endpoint): JoinedServer | Promise<JoinedServer> {
    const address = formatEndpoint(endpoint).toLowerCase();
    const known = this.#servers.find(({ opened }) => isServerOf(opened.place, endpoint));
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
    const { source, options } = relocate(this.mounted.place, { server, path: '/' });
    const opened = await openLocation(source, options, this.log, this.mounted.shared).catch((error: unknown) => {
      throw asErrno(error);
    });
    if (this.#isClosed) {
      await opened.close();
      throw new RpcError('aborted', 'the mount is ending');
    }
    const joined = { opened, member: this.fileSystem.join(opened.fileSystem), layoutTypes: new Set<number>() };
    this.#servers.push(joined);
    return joined;
  }
}
