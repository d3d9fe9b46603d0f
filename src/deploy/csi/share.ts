/**
 * Works on the directories of a share by speaking NFS, with no mount and no cache. Everything goes by file handle, and
 * no symbolic link is followed, so nothing that a pod puts into its volume can lead a call out of it.
 */
import { constants } from 'node:fs';
import { type OpenExport, openExport } from '../../mount/export.js';
import type { MountOptions } from '../../mount/options/settings.js';
import type { Source } from '../../mount/source.js';
import { hasStatus } from '../../nfs4/errors.js';
import { type Attributes, maskOf } from '../../nfs4/wire/attributes.js';
import { op } from '../../nfs4/wire/compound.js';
import type { FileHandle } from '../../nfs4/wire/types.js';
import { allEnded, Semaphore } from '../../support/async.js';
import { ErrnoError } from '../../support/errors.js';
import type { Logger } from '../../support/log.js';
import { KiB } from '../../support/range.js';
import type { Caller, StatChanges } from '../../vfs/file-system.js';
import type { Permissions } from './attributes.js';

/** The caller tries again, so a silent server is given up after two waits of 10 s. */
const IMPATIENT = { soft: true, timeoutMs: 10_000, retransmissions: 1 };
const NO_DATA = { layouts: [], devices: [], luns: [], connections: 1, metastripe: false, flags: [] };

const KIND = maskOf('type', 'fsid');
const PAGE_BYTES = 32 * KiB;
const CALLS_AT_ONCE = 16;

/** Each level holds one page of a listing. */
const MAX_DEPTH = 4096;

const GROUP_WRITES = constants.S_IRWXG | 0o2000;

type Name = string | Buffer;

export interface Found extends Pick<Attributes, 'type' | 'fsid'> {
  readonly handle: FileHandle;
}

/** For `.catch`: gives undefined for these statuses. */
const unless =
  (...statuses: ('NOENT' | 'EXIST')[]) =>
  (error: unknown): undefined => {
    if (!hasStatus(error, ...statuses)) throw error;
  };

export class Share {
  readonly #calls = new Semaphore(CALLS_AT_ONCE);

  private constructor(
    private readonly opened: OpenExport,
    readonly root: FileHandle,
  ) {}

  /** Holds a session with the server for as long as `work` takes. */
  static async use<T>(source: Source, options: MountOptions, log: Logger, work: (share: Share) => Promise<T>) {
    const opened = await openExport(source, { ...options, ...IMPATIENT, ...NO_DATA }, log);
    try {
      const root = await opened.fileSystem.withInodeAt(callerOf(opened), Buffer.alloc(0), async (at) => at.fileHandle);
      return await work(new Share(opened, root));
    } finally {
      await opened.close();
    }
  }

  /** The same for every name and address of one server (RFC 5661, section 2.10.5). */
  get serverName(): string {
    return String(this.opened.client.registration.serverOwner);
  }

  async find(parent: FileHandle, name: Name): Promise<Found | undefined> {
    const steps = [op.putFh(parent), op.lookup(Buffer.from(name)), op.getFh(), op.getAttr(KIND)] as const;
    const results = await this.opened.client.call(steps).catch(unless('NOENT'));
    return results && { handle: results[2], ...results[3] };
  }

  /** Undefined if a name is missing, or is not that of a directory. */
  async walk(names: readonly string[]): Promise<FileHandle | undefined> {
    let handle = this.root;
    for (const name of names) {
      const found = await this.find(handle, name);
      if (found?.type !== 'directory') return undefined;
      handle = found.handle;
    }
    return handle;
  }

  /** Makes the directory, and those above it, unless they exist. */
  async makePath(names: readonly string[], mode: number): Promise<FileHandle> {
    let directory = this.root;
    for (const name of names) {
      const found = (await this.find(directory, name)) ?? (await this.#makeDirectory(directory, name, mode));
      if (found?.type !== 'directory') throw new ErrnoError('ENOTDIR', `${name} in the share is not a directory`);
      directory = found.handle;
    }
    return directory;
  }

  async makeLink(parent: FileHandle, name: string, text: string): Promise<void> {
    const object = { kind: 'symlink', target: Buffer.from(text) } as const;
    await this.opened.client.call([op.putFh(parent), op.create({ object, name: Buffer.from(name), attributes: {} })]);
  }

  async readLink(parent: FileHandle, name: Name): Promise<string | undefined> {
    const steps = [op.putFh(parent), op.lookup(Buffer.from(name)), op.readLink()] as const;
    const results = await this.#calls.run(() => this.opened.client.call(steps)).catch(unless('NOENT'));
    return results?.[2].toString();
  }

  async rename(parent: FileHandle, from: string, to: string): Promise<void> {
    const names = { from: Buffer.from(from), to: Buffer.from(to) };
    await this.opened.client.call([op.putFh(parent), op.saveFh(), op.rename(names)]);
  }

  async remove(parent: FileHandle, name: Name): Promise<void> {
    const steps = [op.putFh(parent), op.remove(Buffer.from(name))];
    await this.#calls.run(() => this.opened.client.call(steps)).catch(unless('NOENT'));
  }

  /** The directory's entries, a page at a time. */
  async *pages(directory: FileHandle): AsyncGenerator<{ name: Buffer; attributes: Attributes }[]> {
    const sizes = { maxNameBytes: PAGE_BYTES, maxBytes: PAGE_BYTES, mask: KIND };
    for (let from: { cookie: bigint; verifier: Buffer } = { cookie: 0n, verifier: Buffer.alloc(8) }; ; ) {
      const [, page] = await this.opened.client.call([op.putFh(directory), op.readDir({ ...from, ...sizes })]);
      yield page.entries.filter(({ name }) => !/^\.{0,2}$|[/\0]/.test(name.toString('latin1')));
      const last = page.entries.at(-1);
      if (page.eof || last === undefined || last.cookie === from.cookie) return;
      from = { cookie: last.cookie, verifier: page.verifier };
    }
  }

  /** Removes all that is in the directory. Fails rather than enter another file system that is mounted in it. */
  async empty(directory: Found, depth = 0): Promise<void> {
    if (depth > MAX_DEPTH) throw new ErrnoError('ENOTEMPTY', `the volume has over ${MAX_DEPTH} levels of directories`);
    // Each page is the first of a new listing, because a server need not honour a cookie once names have gone.
    for (let previous: Buffer | undefined; ; ) {
      const { value: entries = [] } = await this.pages(directory.handle).next();
      const first: Buffer | undefined = entries[0]?.name;
      if (first === undefined) return;
      if (previous?.equals(first)) throw new ErrnoError('ENOTEMPTY', 'something still writes in the volume');
      previous = first;
      for (const { name, attributes } of entries) {
        if (attributes.type === 'directory') await this.#emptyChild(directory, name, depth + 1);
      }
      await allEnded(entries.map(({ name }: { name: Buffer }) => this.remove(directory.handle, name)));
    }
  }

  /** Sets those of them that differ. */
  setPermissions(names: readonly string[], wanted: Permissions): Promise<void> {
    return this.#change(names, () => wanted);
  }

  /** Gives the directory to the group, as kubelet does for `fsGroup`, if `mayReplace` allows for its present group. */
  letGroupWrite(gid: number, mayReplace: (gid: number) => boolean): Promise<void> {
    return this.#change([], (now) =>
      now.gid === gid || mayReplace(now.gid) ? { gid, mode: now.mode | GROUP_WRITES } : {},
    );
  }

  async #change(names: readonly string[], decide: (now: Required<Permissions>) => Permissions): Promise<void> {
    const { fileSystem } = this.opened;
    const caller = callerOf(this.opened);
    await fileSystem.withInodeAt(caller, Buffer.from(names.join('/')), async ({ node, isDirectory }) => {
      if (!isDirectory) throw new ErrnoError('ENOTDIR', 'the volume is not a directory');
      const { uid, gid, mode } = (await fileSystem.getattr(caller, node)).stat;
      const now = { uid, gid, mode: mode & 0o7777 };
      const changes = Object.entries(decide(now)).filter(
        ([name, value]) => value !== undefined && value !== now[name as keyof Permissions],
      );
      if (changes.length > 0) await fileSystem.setattr(caller, node, Object.fromEntries(changes) as StatChanges);
    });
  }

  async #makeDirectory(parent: FileHandle, name: string, mode: number): Promise<Found | undefined> {
    const create = op.create({ object: { kind: 'directory' }, name: Buffer.from(name), attributes: { mode } });
    await this.opened.client.call([op.putFh(parent), create]).catch(unless('EXIST'));
    return this.find(parent, name);
  }

  async #emptyChild(parent: Found, name: Buffer, depth: number): Promise<void> {
    const child = await this.find(parent.handle, name);
    if (child?.type !== 'directory') return;
    if (child.fsid?.major !== parent.fsid?.major || child.fsid?.minor !== parent.fsid?.minor) {
      throw new ErrnoError('EXDEV', `another file system is mounted at ${JSON.stringify(String(name))} in the volume`);
    }
    await this.empty(child, depth);
  }
}

const callerOf = ({ client }: OpenExport): Caller => client.options.identity.credential;
