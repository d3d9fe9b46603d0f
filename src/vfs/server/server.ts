/** Holds what the rooms share, and sends requests about one inode. */
import type { CallOptions, Nfs4Client } from '../../nfs4/client.js';
import { ClientState } from '../../nfs4/state/client-state.js';
import { principalKey } from '../../nfs4/state/context.js';
import { type Attributes, STAT_MASK } from '../../nfs4/wire/attributes.js';
import { op } from '../../nfs4/wire/compound.js';
import { Access } from '../../nfs4/wire/file-operations.js';
import { optional, type Request, type Results } from '../../nfs4/wire/operation.js';
import type { Pnfs } from '../../pnfs/pnfs.js';
import { type Credential, MAX_GROUPS } from '../../rpc/message.js';
import { now } from '../../support/clock.js';
import { ErrnoError } from '../../support/errors.js';
import type { Logger } from '../../support/log.js';
import type { Caller } from '../file-system.js';
import { defaultDomain, IdMap } from '../inodes/id-map.js';
import type { Inode } from '../inodes/inode.js';
import { InodeTable } from '../inodes/inode-table.js';
import type { OpenFile } from '../inodes/open-file.js';
import { traitsMask, type VolumeTraits } from '../inodes/volume.js';
import type { FileSystemOptions } from '../options.js';
import { SmallFiles } from './small-files.js';

/** Chooses the server for a compound on names, attributes or locks. `about` is the inode that it starts from. */
export interface MetadataRouter {
  call<const Requests extends readonly Request[]>(
    requests: Requests,
    options: CallOptions,
    about?: Inode,
  ): Promise<Results<Requests>>;
}

export interface FileSystemParts {
  readonly client: Nfs4Client;
  readonly pnfs: Pnfs;
  readonly log: Logger;
  readonly options: FileSystemOptions;
  /** Without one, everything goes to `client`. */
  readonly router?: MetadataRouter;
}

export const GET_STAT = op.getAttr(STAT_MASK);
export const GET_ACCESS = op.access(
  Access.read | Access.lookup | Access.modify | Access.extend | Access.delete | Access.execute,
);

const MAX_CREDENTIALS = 1024;
const credentialsByPrincipal = new Map<string, Credential>();

/**
 * A copy, because a Caller can tell its groups only while its request lasts. It is shared between requests, so that it
 * is encoded once.
 */
export function credentialOf({ uid, gid, groups }: Caller): Credential {
  const credential = { uid, gid, groups: groups.slice(0, MAX_GROUPS) };
  const principal = principalKey(credential);
  const known = credentialsByPrincipal.get(principal);
  if (known !== undefined) return known;
  if (credentialsByPrincipal.size === MAX_CREDENTIALS) credentialsByPrincipal.clear();
  credentialsByPrincipal.set(principal, credential);
  return credential;
}

/** The server as the parts of the file system share it: its inodes, its state, and calls about one inode. */
export class Server implements FileSystemParts {
  readonly client: Nfs4Client;
  readonly pnfs: Pnfs;
  readonly log: Logger;
  readonly options: FileSystemOptions;
  readonly router: MetadataRouter;
  readonly state: ClientState;
  readonly inodes: InodeTable;
  readonly ids: IdMap;
  readonly smallFiles = new SmallFiles(this);

  constructor({ client, pnfs, log, options, router = client }: FileSystemParts) {
    this.client = client;
    this.pnfs = pnfs;
    this.log = log;
    this.options = options;
    this.router = router;
    const inodeOf = ({ key }: { key: string }): Inode | undefined => this.inodes.find(key);
    this.state = new ClientState(client, log, (file, what) => inodeOf(file)?.noteExposed(what), router, inodeOf);
    this.inodes = new InodeTable(options, this.state);
    this.ids = new IdMap(options.domain ?? defaultDomain(client.kerberosUsers[0]?.principal));
  }

  requireWritable(): void {
    if (this.options.readOnly) throw new ErrnoError('EROFS');
  }

  /** Sends `requests` with `inode` as the current file. Optional ones for which the server has no room are left out. */
  async call<const Requests extends readonly Request[]>(
    inode: Inode,
    requests: Requests,
    options: CallOptions,
  ): Promise<Results<Requests>> {
    const room = this.client.limits.maxOperations - 2;
    const fitting = requests[room]?.isOptional ? requests.slice(0, room) : requests;
    const [, ...results] = await this.watching(
      inode,
      this.router.call([op.putFh(inode.fileHandle), ...fitting], options, inode),
    );
    return results as Results<Requests>;
  }

  /** Notes it if `work` finds the inode's handle stale. */
  async watching<T>(inode: Inode, work: Promise<T>): Promise<T> {
    try {
      return await work;
    } catch (error) {
      if (error instanceof ErrnoError && error.errno === 'ESTALE') this.inodes.noteStale(inode);
      throw error;
    }
  }

  /** Sends one request that changes the inode, and takes in the attributes that follow. */
  async change<Result>(
    inode: Inode,
    request: Request<Result>,
    credential: Credential,
    { mayResize = false, attempt }: { mayResize?: boolean } & Pick<CallOptions, 'attempt'> = {},
  ): Promise<Result> {
    await this.state.returnDelegation(inode.key);
    const sentAt = now();
    let after: Attributes | undefined;
    try {
      const [result, attributes] = await this.call(inode, [request, optional(GET_STAT)], { credential, attempt });
      after = attributes;
      return result;
    } finally {
      inode.observeOwnChange(after, sentAt, !mayResize);
    }
  }

  /** Fetches the attributes, and gives the ACCESS bits of `credential`. */
  async refresh(inode: Inode, credential: Credential): Promise<number> {
    const sentAt = now();
    const [attributes, access] = await this.call(inode, [GET_STAT, optional(GET_ACCESS)], { credential });
    inode.observe({ attributes, sentAt });
    if (access !== undefined) inode.noteAccess(principalKey(credential), access.granted, sentAt);
    return access?.granted ?? 0;
  }

  /** Fetches what a lock holder must know of the file, and notes it if that fails. */
  async revalidate(file: OpenFile, credential: Credential): Promise<void> {
    try {
      await this.refresh(file.inode, credential);
      file.missedRevalidation = false;
    } catch (error) {
      file.missedRevalidation = true;
      throw error;
    }
  }

  /** The ACCESS bits of `credential`. The cache may grant what is `needed`, but only the server may refuse it. */
  async accessOf(inode: Inode, credential: Credential, needed: number): Promise<number> {
    const cached = inode.accessOf(principalKey(credential));
    return cached !== undefined && (needed & ~cached) === 0 ? cached : this.refresh(inode, credential);
  }

  async traitsOf(inode: Inode, credential: Credential): Promise<VolumeTraits> {
    const { volume } = inode;
    if (volume.traits === undefined) {
      const request = op.getAttr(traitsMask(this.client.registration.minorVersion));
      const [attributes] = await this.call(inode, [request], { credential });
      volume.traits ??= { ...attributes, fsid: volume.fsid };
    }
    return volume.traits;
  }
}
