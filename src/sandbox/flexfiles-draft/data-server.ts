/** A data server of the early flex-files dialect, in each of its three models (flex-files-02, sections 2.1 and 2.2). */
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { MOUNT, mountPath } from '../../layouts/flexfiles-draft/wire.js';
import { ExchangeFlag } from '../../nfs4/wire/session-operations.js';
import type { Stateid } from '../../nfs4/wire/types.js';
import type { CallHandler } from '../../rpc/connection.js';
import { AcceptStatus } from '../../rpc/message.js';
import { MiB, type Range } from '../../support/range.js';
import { DataFile } from '../data-file.js';
import { type Component, type DataAccess, type DataStore, dataHandlers, nfs3DataService } from '../data-server.js';
import { Journal } from '../journal.js';
import type { Call, Handlers } from '../nfs4/context.js';
import { Nfs4Service } from '../nfs4/service.js';
import type { RaidDevice } from '../objects/raid-cluster.js';
import type { FileStorage, Iomode, ProviderHost, SandboxFile } from '../provider.js';
import { refuse } from '../refusal.js';
import type { Server } from '../server.js';

/** NFSv3 with synthetic owners, NFSv4.1 with stateids of its own, or NFSv4.1 with the MDS's. */
export type Model = 'nfs3' | 'standalone' | 'clustered';

const FIRST_SYNTHETIC_ID = 20_000;
const MOUNT_NO_ENTRY = 2;

/** One file's component, as the MDS reaches it. */
export class ComponentFile implements FileStorage {
  readonly handle = randomBytes(16);
  readonly journal: Journal;
  /** The owner may write, and the group may read. Both have this number. */
  owner = FIRST_SYNTHETIC_ID;
  stateidByIomode = freshStateids();

  constructor(
    readonly file: SandboxFile,
    readonly data: DataFile,
    private readonly onDiscard: () => void,
  ) {
    this.journal = new Journal(data);
  }

  read = (offset: number, into: Buffer): void => this.data.read(offset, into);
  write = (offset: number, bytes: Buffer): void => this.journal.write(offset, bytes);
  punch = (range: Range): void => this.journal.punch(range);
  dataRanges = (): readonly Range[] => this.data.dataRanges();

  discard(): void {
    this.data.discard();
    this.onDiscard();
  }
}

function freshStateids(): Record<Iomode, Stateid> {
  return { read: { seqid: 1, other: randomBytes(12) }, write: { seqid: 1, other: randomBytes(12) } };
}

/** What all clustered servers know a file by, where that is not its handle at the MDS. */
export const globalHandleOf = ({ handle }: SandboxFile): Buffer => Buffer.concat([Buffer.from('glob'), handle]);

export class DraftDataServer implements RaidDevice, DataStore {
  readonly id: Buffer;
  readonly server: Server;
  readonly maxRead = MiB;
  readonly maxWrite = MiB;
  /** The one name in its root. */
  exportName = 'data';
  readonly #componentByHandle = new Map<string, ComponentFile>();

  constructor(
    private readonly host: ProviderHost,
    private readonly model: Model,
  ) {
    this.id = host.newDeviceId();
    this.server = host.addServer('ds');
    this.server.onCrash.push(() => {
      for (const { journal } of this.#componentByHandle.values()) journal.undo(this.server);
    });
  }

  async listen(addresses: number): Promise<void> {
    const handler = this.model === 'nfs3' ? this.#nfs3() : this.#nfs4();
    for (let count = 0; count < addresses; count++) await this.server.listenRpc(handler);
  }

  createComponent(file: SandboxFile): FileStorage {
    const data = new DataFile(join(this.host.directory, `${this.server.name}-${file.id}`));
    const component = new ComponentFile(file, data, () => {
      for (const handle of handles) this.#componentByHandle.delete(handle.toString('hex'));
    });
    const handles: Buffer[] = this.model === 'clustered' ? [file.handle, globalHandleOf(file)] : [component.handle];
    for (const handle of handles) this.#componentByHandle.set(handle.toString('hex'), component);
    return component;
  }

  fence(_file: SandboxFile, component: FileStorage): void {
    (component as ComponentFile).owner++;
    (component as ComponentFile).stateidByIomode = freshStateids();
  }

  component(handle: Buffer): Component {
    const stored = this.#componentByHandle.get(handle.toString('hex')) ?? refuse('STALE');
    return {
      length: stored.data.end,
      admit: (call, access) => this.#admit(stored, call, access),
      read: stored.read,
      write: (offset, data, isStable) => stored.journal.write(offset, data, isStable ? undefined : this.server),
      commit: () => stored.journal.commit(this.server),
    };
  }

  #admit({ file, owner, stateidByIomode }: ComponentFile, { credential }: Call, { iomode, stateid }: DataAccess): void {
    const isShown = (known: Stateid): boolean => stateid?.other.equals(known.other) === true;
    const isRead = iomode === 'read';
    if (this.model === 'nfs3') {
      if (credential.uid !== owner && !(isRead && credential.gid === owner)) refuse('ACCESS');
    } else if (this.model === 'standalone') {
      if (!isShown(stateidByIomode.write) && !(isRead && isShown(stateidByIomode.read))) refuse('BAD_STATEID');
    } else {
      const states = [...(this.host.mds.tree.inodeById.get(file.id)?.states ?? [])];
      const state = states.find((held) => held.kind !== 'layout' && isShown(held.stateid)) ?? refuse('BAD_STATEID');
      const own = [...file.layouts].filter(({ clientId }) => clientId === state.client.id);
      if (!own.some(({ segments }) => segments.some((held) => isRead || held.iomode === 'write')))
        refuse('PNFS_NO_LAYOUT');
    }
  }

  /** MOUNT shares the port, and gives no more than a status: clients take their handles from layouts. */
  #nfs3(): CallHandler {
    const nfs = nfs3DataService(this.server, this);
    return async (header, args, results, connection) => {
      if (header.program !== MOUNT.program) return nfs(header, args, results, connection);
      if (header.procedure !== MOUNT.procedure) return AcceptStatus.success;
      this.server.begin('mount');
      const isExported = mountPath.decode(args).toString() === `/${this.exportName}`;
      // After success come an empty handle and an empty list of flavours.
      for (const word of isExported ? [0, 0, 0] : [MOUNT_NO_ENTRY]) results.uint32(word);
      return AcceptStatus.success;
    };
  }

  #nfs4(): CallHandler {
    const roles = this.model === 'clustered' ? ExchangeFlag.dataServer : ExchangeFlag.plain;
    const config = { ...this.host.mds.config, minorVersions: [1], maxIo: MiB, rootSquash: false, unsupported: [] };
    const service = new Nfs4Service(this.server, config, { roles: () => roles });
    const names: Handlers = {
      putRootFh: () => {},
      lookup: (_, name) => (name.toString() === this.exportName ? undefined : refuse('NOENT')),
    };
    Object.assign(service.handlers, dataHandlers(this), names);
    return service.answer;
  }
}
