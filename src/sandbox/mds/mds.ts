import { ExchangeFlag } from '../../nfs4/wire/session-operations.js';
import { Share } from '../../nfs4/wire/state-operations.js';
import type { Stateid } from '../../nfs4/wire/types.js';
import type { Config } from '../config.js';
import type { Client } from '../nfs4/clients.js';
import type { Context } from '../nfs4/context.js';
import { Nfs4Service } from '../nfs4/service.js';
import type { Iomode, LayoutProvider } from '../provider.js';
import { refuse } from '../refusal.js';
import type { Server } from '../server.js';
import { type Inode, May } from './inode.js';
import { Recalls } from './recalls.js';
import { isSpecial, type State, States } from './states.js';
import { Tree } from './tree.js';

/** Only the latest reports and violations are kept. */
const MAX_NOTES = 4096;

/** Well inside what the host's file system allows. */
export const MAX_FILE_SIZE = 2 ** 43;

export type Report = { readonly kind: 'error' | 'statistics' | 'hint' } & Readonly<Record<string, unknown>>;

function keep<T>(notes: T[], note: T): void {
  if (notes.push(note) > MAX_NOTES) notes.shift();
}

/** What the MDS's operations share: the tree, the state held, grace, and the rules for touching a file's bytes. */
export class Mds {
  readonly tree = new Tree();
  readonly states = new States((file) => this.#isRestarting || this.tree.collect(file));
  readonly recalls: Recalls;
  readonly service: Nfs4Service;
  readonly providers: LayoutProvider[] = [];
  readonly reports: Report[] = [];
  readonly violations: string[] = [];
  /** The devices whose addresses clients have asked for, by their ids in hexadecimal. */
  readonly deviceTypeById = new Map<string, number>();
  isDataServer = false;
  /** Clients of the last instance, who may reclaim. */
  #formerOwners = new Set<string>();
  #graceEndsAt = 0;
  #isRestarting = false;

  constructor(
    readonly config: Config,
    readonly server: Server,
  ) {
    this.recalls = new Recalls(config, this.states);
    server.onCrash.push(() => this.#crash());
    this.service = new Nfs4Service(server, config, {
      roles: () =>
        (this.providers.length > 0 ? ExchangeFlag.mds : ExchangeFlag.plain) |
        (this.isDataServer ? ExchangeFlag.dataServer : 0),
      statusFlags: (client) => this.states.statusFlags(client),
      holdsState: (client) => this.states.live.some((state) => state.client === client),
      forget: (client) => this.states.forget(client),
    });
  }

  get isInGrace(): boolean {
    if (this.#formerOwners.size === 0) return false;
    for (const { owner, hasReclaimed } of this.service.clients.all) if (hasReclaimed) this.#formerOwners.delete(owner);
    if (performance.now() >= this.#graceEndsAt) this.#formerOwners.clear();
    if (this.#formerOwners.size === 0) this.#collectOrphans();
    return this.#formerOwners.size > 0;
  }

  /** Refuses new state during grace, and reclaims outside it (RFC 5661, section 8.4.2.1). */
  checkGrace(client: Client, isReclaim: boolean): void {
    const { isInGrace } = this;
    if (!isReclaim && (isInGrace || !client.hasReclaimed)) refuse('GRACE');
    if (isReclaim && (!isInGrace || client.hasReclaimed || !this.#formerOwners.has(client.owner))) refuse('NO_GRACE');
  }

  current(context: Context): Inode {
    return this.tree.byHandle(context.handle);
  }

  saved(context: Context): Inode {
    return this.tree.byHandle(context.saved?.handle ?? refuse('NOFILEHANDLE'));
  }

  report(report: Report): void {
    keep(this.reports, report);
  }

  violation(message: string): void {
    keep(this.violations, message);
  }

  /** Refuses I/O that the stateid does not allow. A file's owner is never refused, as on Linux. */
  authorize(context: Context, file: Inode, stateid: Stateid, iomode: Iomode): void {
    file.asFile();
    if (stateid.seqid === 1 || !isSpecial(stateid)) {
      checkOpenMode(this.states.resolve(context, stateid, file), iomode);
      return;
    }
    if (this.isInGrace) refuse('GRACE');
    this.recallWriteDelegation(file, context.client);
    if (file.held('open').some(({ deny }) => deny & Share[iomode])) refuse('LOCKED');
    if (!file.isOwnedBy(context.credential)) file.require(context.credential, May[iomode]);
  }

  /** Has the caller come back when no other client holds a delegation of the file. */
  recallDelegations(file: Inode, except?: Client): void {
    const delegations = file.held('delegation').filter(({ client }) => client !== except);
    for (const delegation of delegations) void this.recalls.delegation(delegation);
    if (delegations.length > 0) refuse('DELAY');
  }

  recallWriteDelegation(file: Inode, except: Client): void {
    if (file.held('delegation').some(({ writing }) => writing)) this.recallDelegations(file, except);
  }

  /** Comes before any change of a file's bytes or size through the MDS. */
  prepareChange(file: Inode, end: number, context?: Context): void {
    this.checkSpace(file, end);
    const layouts = file.held('layout').filter(({ provider }) => provider.recallsOnChange);
    for (const layout of layouts) this.recalls.demand(layout);
    this.recallDelegations(file, context?.client);
    if (layouts.length > 0) refuse('DELAY');
    if (context !== undefined && context.credential.uid !== 0) file.dropPrivileges();
  }

  checkSpace(file: Inode, end: number): void {
    if (end > MAX_FILE_SIZE) refuse('FBIG');
    if (end > file.size && this.config.quotaBytes < Infinity && end - file.size > this.freeBytes)
      refuse(this.config.quotaStatus);
  }

  get totalBytes(): number {
    return Math.min(this.config.quotaBytes, MAX_FILE_SIZE);
  }

  get freeBytes(): number {
    let free = this.totalBytes;
    for (const { type, size } of this.tree.inodeById.values()) if (type === 'file') free -= size;
    return Math.max(0, free);
  }

  /** Gives whether the write is stable. Beside direct writes it always is, since undoing it could undo them. */
  write(file: Inode, offset: number, data: Buffer, wantsStable: boolean): boolean {
    const isStable =
      wantsStable || file.held('layout').some(({ segments }) => segments.some(({ iomode }) => iomode === 'write'));
    if (data.length === 0) return isStable;
    const end = offset + data.length;
    file.journal.write(offset, data, isStable ? undefined : this.server);
    if (!isStable) file.stableSize ??= file.size;
    else if (file.stableSize !== undefined) file.stableSize = Math.max(file.stableSize, end);
    file.size = Math.max(file.size, end);
    file.touch('contents');
    return isStable;
  }

  /** Makes the MDS's own writes stable. */
  settle(file: Inode): void {
    if (file.stableSize !== undefined) file.journal.commit(this.server);
    file.stableSize = undefined;
  }

  resize(file: Inode, size: number): void {
    this.settle(file);
    if (file.hasStorage && size <= file.size) file.journal.punch({ start: size, end: Infinity });
    file.size = size;
    file.touch('contents');
  }

  /** Frees a file that has lost a name, or asks for the state that alone keeps it. */
  release(inode: Inode): void {
    if (inode.type === 'directory') for (const layout of inode.held('layout')) this.states.remove(layout);
    this.tree.collect(inode);
    if (inode.links > 0 || inode.held('open').length > 0) return;
    for (const layout of inode.held('layout')) this.recalls.demand(layout);
    for (const delegation of inode.held('delegation')) void this.recalls.delegation(delegation);
  }

  #crash(): void {
    const { clients } = this.service;
    this.#formerOwners = new Set(this.isInGrace ? this.#formerOwners : []);
    for (const { owner, lastGrant } of clients.all) if (lastGrant !== undefined) this.#formerOwners.add(owner);
    this.#graceEndsAt = performance.now() + 1000 * this.config.graceSeconds;
    this.#isRestarting = this.config.preservesUnlinked;
    clients.crash();
    this.#isRestarting = false;
    for (const file of this.tree.inodeById.values()) {
      if (file.stableSize === undefined) continue;
      file.journal.undo(this.server);
      this.resize(file, file.stableSize);
    }
  }

  #collectOrphans(): void {
    for (const inode of this.tree.inodeById.values()) this.tree.collect(inode);
  }
}

/** An open for writing alone allows reading too, as on Linux: a client must fill partial pages. */
export function checkOpenMode(state: State, iomode: Iomode): void {
  if (state.kind === 'layout') refuse('BAD_STATEID');
  if (state.kind === 'delegation' && state.writing !== undefined) return;
  const open = state.kind === 'lock' ? state.open : state;
  if (iomode === 'write' && (open.kind !== 'open' || (open.access & Share.write) === 0)) refuse('OPENMODE');
}
