import type { Attributes } from '../../nfs4/wire/attributes.js';
import type { ChangeInfo, FileType, Time } from '../../nfs4/wire/types.js';
import type { Credential } from '../../rpc/message.js';
import { Journal } from '../journal.js';
import type { FileStorage, LayoutProvider, SandboxFile } from '../provider.js';
import { refuse } from '../refusal.js';
import type { Layout, State } from './states.js';

export const Mode = { setuid: 0o4000, setgid: 0o2000, sticky: 0o1000, groupExecute: 0o10 } as const;
export const May = { read: 4, write: 2, execute: 1 } as const;

export interface Volume {
  readonly id: bigint;
  readonly providers: readonly LayoutProvider[];
  createStorage(file: SandboxFile): FileStorage;
}

let lastNanoseconds = 0n;

/** Never the same twice. */
export function currentTime(): Time {
  const wall = BigInt(Date.now()) * 1_000_000n;
  lastNanoseconds = wall > lastNanoseconds ? wall : lastNanoseconds + 1n;
  return { seconds: lastNanoseconds / 1_000_000_000n, nanoseconds: Number(lastNanoseconds % 1_000_000_000n) };
}

export const isInGroup = ({ gid, groups }: Credential, group: number): boolean =>
  gid === group || groups.includes(group);

/** A file of any type. All but its bytes is in memory, so the sandbox needs no privilege to keep owners and modes. */
export class Inode implements SandboxFile {
  size = 0;
  /** What a crash would leave of the size, while the MDS has unstable writes. */
  stableSize: number | undefined;
  uid = 0;
  gid = 0;
  mode = 0o644;
  links = 0;
  change = 1n;
  changeTime = currentTime();
  modifyTime = this.changeTime;
  accessTime = this.changeTime;
  device = { major: 0, minor: 0 };
  target: Buffer = Buffer.alloc(0);
  acl: Attributes['acl'];
  createVerifier: Buffer | undefined;
  parent: Inode | undefined;
  /** Names are bytes, kept as Latin-1. Cookies only grow, so the order of this map is theirs. */
  readonly entryByName = new Map<string, { readonly cookie: bigint; readonly inode: Inode }>();
  readonly xattrByName = new Map<string, Buffer>();
  readonly hintByType = new Map<number, Buffer>();
  readonly states = new Set<State>();
  #journal: Journal | undefined;

  constructor(
    readonly id: number,
    readonly handle: Buffer,
    readonly type: FileType,
    readonly volume: Volume,
  ) {}

  get hasStorage(): boolean {
    return this.#journal !== undefined;
  }

  get journal(): Journal {
    this.#journal ??= new Journal(this.volume.createStorage(this));
    return this.#journal;
  }

  get storage(): FileStorage {
    return this.journal.storage;
  }

  get layouts(): ReadonlySet<Layout> {
    return new Set(this.held('layout'));
  }

  held<Kind extends State['kind']>(kind: Kind): Extract<State, { kind: Kind }>[] {
    return [...this.states].filter((state): state is Extract<State, { kind: Kind }> => state.kind === kind);
  }

  /** Notes a change of the metadata, or of the contents too. */
  touch(what: 'metadata' | 'contents'): ChangeInfo {
    this.changeTime = currentTime();
    if (what === 'contents') this.modifyTime = this.changeTime;
    return { atomic: true, before: this.change, after: ++this.change };
  }

  allows(credential: Credential, wanted: number): boolean {
    if (credential.uid === 0)
      return (wanted & May.execute) === 0 || this.type === 'directory' || (this.mode & 0o111) > 0;
    const shift = credential.uid === this.uid ? 6 : isInGroup(credential, this.gid) ? 3 : 0;
    return ((this.mode >> shift) & wanted) === wanted;
  }

  require(credential: Credential, wanted: number): this {
    return this.allows(credential, wanted) ? this : refuse('ACCESS');
  }

  isOwnedBy({ uid }: Credential): boolean {
    return uid === 0 || uid === this.uid;
  }

  /** What a write by anyone but root, or any change of owner, does to the mode. */
  dropPrivileges(): void {
    this.mode &= ~(Mode.setuid | (this.mode & Mode.groupExecute ? Mode.setgid : 0));
  }

  asDirectory(): this {
    return this.type === 'directory' ? this : refuse(this.type === 'symlink' ? 'SYMLINK' : 'NOTDIR');
  }

  asFile(): this {
    if (this.type === 'directory') refuse('ISDIR');
    return this.type === 'file' ? this : refuse(this.type === 'symlink' ? 'SYMLINK' : 'WRONG_TYPE');
  }
}
