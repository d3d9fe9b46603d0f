/**
 * Joins the mounted server's file system and those that its referrals lead to into the one that the kernel sees. It only
 * routes: each request goes to the member that owns its node or handle, and what comes back is renumbered. The mounted
 * server's numbers pass unchanged, so a mount with no referral keeps no table here and sends nothing more.
 */
import { constants } from 'node:fs';
import type { Ledger } from '../handover/ledger.js';
import { hasStatus } from '../nfs4/errors.js';
import { ErrnoError } from '../support/errors.js';
import type * as fs from '../vfs/file-system.js';
import { type Caller, type HandleId, type NodeId, ROOT_NODE } from '../vfs/file-system.js';
import type { FileSystemOptions } from '../vfs/options.js';
import { credentialOf } from '../vfs/server/server.js';
import { Grips } from './grips.js';
import { type Guide, Junctions } from './junctions.js';
import { Aliases, type Bearings, FIRST_REFERRED, type Member, type Passage, type Target } from './members.js';
import type { MemberFileSystem } from './waiting-room.js';

/** Where one of the kernel's nodes leads, and the nearest junction on the way. */
interface Spot extends Target {
  readonly junction?: Passage;
}

/** The arguments that pass through untouched, so that an optional one cannot be left behind. */
type AfterNode<Name extends keyof fs.FileSystem> =
  Parameters<fs.FileSystem[Name]> extends [unknown, unknown, ...infer Rest] ? Rest : never;
type AfterHandle<Name extends keyof fs.FileSystem> =
  Parameters<fs.FileSystem[Name]> extends [unknown, ...infer Rest] ? Rest : never;

const isDirectory = ({ stat }: fs.Entry): boolean => (stat.mode & constants.S_IFMT) === constants.S_IFDIR;

const crossing = (): ErrnoError => new ErrnoError('EXDEV', 'a referral lies between the two');

export class JoinedFileSystem implements fs.FileSystem {
  readonly #members: Member[];
  readonly #aliases: Aliases;
  readonly #junctions: Junctions;
  readonly #grips: Grips;
  #kernel: fs.KernelCaches | undefined;

  constructor(
    private readonly mounted: Member,
    guide: Guide,
    options: FileSystemOptions,
    ledger?: Ledger,
  ) {
    this.#members = [mounted];
    this.#aliases = new Aliases(ledger);
    this.#junctions = new Junctions(this.#aliases, guide, options, ledger);
    this.#grips = new Grips(ledger);
  }

  join(member: Member): void {
    this.#members.push(member);
    if (this.#kernel !== undefined) member.attachKernel(this.#kernel);
  }

  /** Takes up an earlier daemon's numbers, once all its members have joined. `unanswered` are the ids of its requests. */
  inherit(unanswered: ReadonlySet<number>): void {
    const bearings: Bearings = {
      member: (server) => this.#members.find(({ number }) => number === server) as Member,
      passage: (node) => this.#junctions.withNode(node) ?? { node, path: '' },
    };
    this.#junctions.inherit(bearings.member);
    this.#aliases.inherit(bearings);
    this.#grips.inherit(bearings, unanswered);
  }

  /** `path` starts at the root of the mount, and holds no symbolic link. */
  async withTargetAt<T>(caller: Caller, path: Buffer, use: (target: Target) => Promise<T>): Promise<T> {
    const walked = [ROOT_NODE];
    let node = ROOT_NODE;
    try {
      for (const name of path.toString('latin1').match(/[^/]+/g) ?? []) {
        const found = await this.lookup(caller, node, Buffer.from(name, 'latin1'));
        if (found.node === undefined) throw new ErrnoError('ENOENT');
        node = found.node;
        walked.push(node);
      }
      return await this.#at(node, use);
    } finally {
      for (const held of walked.slice(1)) this.forget(held, 1);
    }
  }

  attachKernel(caches: fs.KernelCaches): void {
    this.#kernel = caches;
    for (const member of this.#members) member.attachKernel(caches);
  }

  describe(node: NodeId): ReturnType<fs.FileSystem['describe']> {
    if (node < FIRST_REFERRED) return this.mounted.fileSystem.describe(node);
    const atJunction = this.#junctions.withNode(node);
    if (atJunction !== undefined) return { path: atJunction.path, routes: {} };
    const { member, inner, junction } = this.#aliases.get(node);
    const described = member.fileSystem.describe(inner);
    return { ...described, path: `${junction.path}/${described.path}` };
  }

  lookup(caller: Caller, parent: NodeId, name: Buffer): Promise<fs.Entry | fs.Absence> {
    return this.#at(parent, async (spot) => {
      const known = this.#junctions.at(parent, name);
      try {
        if (known !== undefined && this.#junctions.isFresh(known))
          return await this.#junctions.revisit(caller, spot, known);
        const found = await spot.member.fileSystem.lookup(caller, spot.inner, name);
        if (known !== undefined) this.#junctions.dissolve(parent, name);
        return found.node === undefined ? found : this.#adopt(spot, found);
      } catch (error) {
        if (!hasStatus(error, 'MOVED')) throw this.#junctions.refusalOf(error, known, spot.junction);
        return this.#junctions.discover(caller, { ...spot, node: parent, name, path: this.describe(parent).path });
      }
    });
  }

  forget(node: NodeId, references: number): void {
    if (node < FIRST_REFERRED) this.mounted.fileSystem.forget(node, references);
    else if (this.#junctions.withNode(node) !== undefined) this.#junctions.forget(node, references);
    else this.#aliases.forget(node, references);
  }

  getattr(caller: Caller, node: NodeId, handle?: HandleId): Promise<fs.CachedStat> {
    const junction = node < FIRST_REFERRED ? undefined : this.#junctions.withNode(node);
    if (junction !== undefined) return junction.stat(credentialOf(caller));
    return this.#on(node, (to, inner) => to.getattr(caller, inner, this.#innerHandle(handle)));
  }

  setattr(caller: Caller, node: NodeId, changes: fs.StatChanges, handle?: HandleId): Promise<fs.CachedStat> {
    return this.#changing(node, undefined, ({ member, inner }) =>
      member.fileSystem.setattr(caller, inner, changes, this.#innerHandle(handle)),
    );
  }

  access(caller: Caller, node: NodeId, ...rest: AfterNode<'access'>): Promise<void> {
    return this.#on(node, (to, inner) => to.access(caller, inner, ...rest));
  }

  statfs(caller: Caller, node: NodeId, ...rest: AfterNode<'statfs'>): Promise<fs.Usage> {
    return this.#on(node, (to, inner) => to.statfs(caller, inner, ...rest));
  }

  mkdir(caller: Caller, parent: NodeId, ...rest: AfterNode<'mkdir'>): Promise<fs.Entry> {
    return this.#making(parent, (to, inner) => to.mkdir(caller, inner, ...rest));
  }

  mknod(caller: Caller, parent: NodeId, ...rest: AfterNode<'mknod'>): Promise<fs.Entry> {
    return this.#making(parent, (to, inner) => to.mknod(caller, inner, ...rest));
  }

  symlink(caller: Caller, parent: NodeId, ...rest: AfterNode<'symlink'>): Promise<fs.Entry> {
    return this.#making(parent, (to, inner) => to.symlink(caller, inner, ...rest));
  }

  readlink(caller: Caller, node: NodeId, ...rest: AfterNode<'readlink'>): Promise<Buffer> {
    return this.#on(node, (to, inner) => to.readlink(caller, inner, ...rest));
  }

  link(caller: Caller, node: NodeId, newParent: NodeId, newName: Buffer): Promise<fs.Entry> {
    return this.#at(node, (from) =>
      this.#changing(newParent, undefined, async (to) => {
        if (to.member !== from.member) throw crossing();
        return this.#adopt(to, await to.member.fileSystem.link(caller, from.inner, to.inner, newName));
      }),
    );
  }

  unlink(caller: Caller, parent: NodeId, name: Buffer): Promise<void> {
    return this.#changing(parent, name, ({ member, inner }) => member.fileSystem.unlink(caller, inner, name));
  }

  rmdir(caller: Caller, parent: NodeId, name: Buffer): Promise<void> {
    return this.#changing(parent, name, ({ member, inner }) => member.fileSystem.rmdir(caller, inner, name));
  }

  rename(
    caller: Caller,
    parent: NodeId,
    name: Buffer,
    newParent: NodeId,
    newName: Buffer,
    flags: number,
  ): Promise<void> {
    // Decided before any wait, since the kernel holds both directories locked.
    if (this.#junctionAbove(parent) !== this.#junctionAbove(newParent)) return Promise.reject(crossing());
    return this.#changing(parent, name, (from) =>
      this.#changing(newParent, newName, (to) =>
        from.member.fileSystem.rename(caller, from.inner, name, to.inner, newName, flags),
      ),
    );
  }

  opendir(caller: Caller, node: NodeId): Promise<HandleId> {
    return this.#at(node, async (spot) =>
      this.#grip(caller, spot, await spot.member.fileSystem.opendir(caller, spot.inner)),
    );
  }

  readdir(
    caller: Caller,
    handle: HandleId,
    position: bigint,
    accept: (entry: fs.DirectoryEntry) => boolean,
  ): Promise<void> {
    const grip = this.#grips.find(handle);
    if (grip === undefined) return this.mounted.fileSystem.readdir(caller, handle, position, accept);
    return grip.member.fileSystem.readdir(caller, grip.handle, position, (listed) => {
      const claim = (): fs.Entry | undefined => {
        const entry = listed.claim();
        return entry && this.#adopt(grip, entry);
      };
      return accept({ ...listed, claim });
    });
  }

  releasedir(handle: HandleId): void {
    this.#with(handle, (to, inner) => to.releasedir(inner));
    void this.#grips.remove(handle);
  }

  open(caller: Caller, node: NodeId, ...rest: AfterNode<'open'>): Promise<fs.Opened> {
    if (node < FIRST_REFERRED) return this.mounted.fileSystem.open(caller, node, ...rest);
    return this.#at(node, async (spot) =>
      this.#opened(caller, spot, await spot.member.fileSystem.open(caller, spot.inner, ...rest)),
    );
  }

  create(caller: Caller, parent: NodeId, ...rest: AfterNode<'create'>): Promise<fs.Entry & fs.Opened> {
    return this.#changing(parent, undefined, async (spot) =>
      this.#opened(caller, spot, this.#adopt(spot, await spot.member.fileSystem.create(caller, spot.inner, ...rest))),
    );
  }

  read(handle: HandleId, ...rest: AfterHandle<'read'>): Promise<void> {
    return this.#with(handle, (to, inner) => to.read(inner, ...rest));
  }

  write(handle: HandleId, ...rest: AfterHandle<'write'>): Promise<void> {
    return this.#with(handle, (to, inner) => to.write(inner, ...rest));
  }

  flush(handle: HandleId, ...rest: AfterHandle<'flush'>): Promise<void> {
    return this.#with(handle, (to, inner) => to.flush(inner, ...rest));
  }

  fsync(handle: HandleId, ...rest: AfterHandle<'fsync'>): Promise<void> {
    return this.#with(handle, (to, inner) => to.fsync(inner, ...rest));
  }

  release(handle: HandleId): Promise<void> {
    const released = this.#with(handle, (to, inner) => to.release(inner));
    return handle < FIRST_REFERRED ? released : this.#grips.remove(handle, released);
  }

  testLock(handle: HandleId, ...rest: AfterHandle<'testLock'>): Promise<fs.Lock | undefined> {
    return this.#with(handle, (to, inner) => to.testLock(inner, ...rest));
  }

  setLock(handle: HandleId, ...rest: AfterHandle<'setLock'>): Promise<void> {
    return this.#with(handle, (to, inner) => to.setLock(inner, ...rest));
  }

  fallocate(handle: HandleId, ...rest: AfterHandle<'fallocate'>): Promise<void> {
    return this.#with(handle, (to, inner) => to.fallocate(inner, ...rest));
  }

  seek(handle: HandleId, ...rest: AfterHandle<'seek'>): Promise<number> {
    return this.#with(handle, (to, inner) => to.seek(inner, ...rest));
  }

  /** After EXDEV, the kernel copies by reading and writing. */
  copyRange(request: fs.CopyRequest): Promise<number> {
    return this.#with(request.from, (source, from) =>
      this.#with(request.to, (destination, to) =>
        source === destination ? source.copyRange({ ...request, from, to }) : Promise.reject(crossing()),
      ),
    );
  }

  getxattr(caller: Caller, node: NodeId, name: Buffer): Promise<Buffer> {
    if (this.#isUnanswering(node)) return Promise.reject(new ErrnoError('EOPNOTSUPP'));
    return this.#on(node, (to, inner) => to.getxattr(caller, inner, name));
  }

  setxattr(caller: Caller, node: NodeId, ...rest: AfterNode<'setxattr'>): Promise<void> {
    return this.#on(node, (to, inner) => to.setxattr(caller, inner, ...rest));
  }

  listxattr(caller: Caller, node: NodeId): Promise<Buffer[]> {
    if (this.#isUnanswering(node)) return Promise.reject(new ErrnoError('EOPNOTSUPP'));
    return this.#on(node, (to, inner) => to.listxattr(caller, inner));
  }

  removexattr(caller: Caller, node: NodeId, ...rest: AfterNode<'removexattr'>): Promise<void> {
    return this.#on(node, (to, inner) => to.removexattr(caller, inner, ...rest));
  }

  /** `ls -l` asks each entry for its extended attributes, and must not wait at a junction whose server is down. */
  #isUnanswering(node: NodeId): boolean {
    return this.#junctions.withNode(node)?.isOverdue === true;
  }

  #junctionAbove(directory: NodeId): Passage | undefined {
    if (directory < FIRST_REFERRED) return undefined;
    return this.#junctions.withNode(directory) ?? this.#aliases.get(directory).junction;
  }

  /** Calls `use` at once, unless the node is a junction that has not been followed yet. */
  #at<T>(node: NodeId, use: (spot: Spot) => Promise<T>): Promise<T> {
    if (node < FIRST_REFERRED) return use({ member: this.mounted, inner: node });
    const junction = this.#junctions.withNode(node);
    if (junction === undefined) return use(this.#aliases.get(node));
    if (junction.target !== undefined) return use({ ...junction.target, junction });
    return junction.reached.then((target) => use({ ...target, junction }));
  }

  #on<T>(node: NodeId, use: (to: MemberFileSystem, inner: NodeId) => Promise<T>): Promise<T> {
    return this.#at(node, ({ member, inner }) => use(member.fileSystem, inner));
  }

  /** `name` is one that the change takes from the directory, or gives to something else. */
  #changing<T>(node: NodeId, name: Buffer | undefined, change: (spot: Spot) => Promise<T>): Promise<T> {
    if (name !== undefined && this.#junctions.at(node, name) !== undefined)
      return Promise.reject(new ErrnoError('EBUSY', 'the name is a referral'));
    return this.#at(node, (spot) =>
      spot.member.hasAliases(spot.inner)
        ? change(spot).finally(() => spot.member.noteChange(spot.inner, node, name))
        : change(spot),
    );
  }

  #making(parent: NodeId, make: (to: MemberFileSystem, inner: NodeId) => Promise<fs.Entry>): Promise<fs.Entry> {
    return this.#changing(parent, undefined, async (spot) =>
      this.#adopt(spot, await make(spot.member.fileSystem, spot.inner)),
    );
  }

  #adopt<E extends fs.Entry>({ member, junction }: Pick<Spot, 'member' | 'junction'>, entry: E): E {
    if (junction === undefined) return entry;
    return { ...entry, node: this.#aliases.adopt({ member, inner: entry.node }, junction, isDirectory(entry)) };
  }

  #opened<O extends fs.Opened>(caller: Caller, spot: Spot, opened: O): O {
    return spot.member.isMounted ? opened : { ...opened, handle: this.#grip(caller, spot, opened.handle) };
  }

  #grip({ attempt }: Caller, { member, junction }: Spot, handle: HandleId): HandleId {
    return junction === undefined ? handle : this.#grips.add({ member, junction, handle }, attempt?.id);
  }

  #innerHandle(handle: HandleId | undefined): HandleId | undefined {
    return handle === undefined ? undefined : this.#with(handle, (_, inner) => inner);
  }

  /** The mounted server's file system refuses a handle that nobody knows. */
  #with<T>(handle: HandleId, use: (to: MemberFileSystem, inner: HandleId) => T): T {
    const grip = this.#grips.find(handle);
    return grip === undefined ? use(this.mounted.fileSystem, handle) : use(grip.member.fileSystem, grip.handle);
  }
}
