/** All the opens, locks and delegations that a client holds on its server. */
import type { Ledger } from '../../handover/ledger.js';
import type { Credential } from '../../rpc/message.js';
import { type Deferred, deferred, ignore } from '../../support/async.js';
import { ErrnoError } from '../../support/errors.js';
import type { Logger } from '../../support/log.js';
import type { CallOptions, Nfs4Client } from '../client.js';
import { Nfs4Error } from '../errors.js';
import { type Attributes, namesOf } from '../wire/attributes.js';
import { RecallableKind } from '../wire/callback-operations.js';
import { op } from '../wire/compound.js';
import type { Request, Results } from '../wire/operation.js';
import { Share } from '../wire/state-operations.js';
import type { FileHandle, Stateid } from '../wire/types.js';
import { grantOf, handleKey, isSameState, principalKey, type StateContext } from './context.js';
import type { FileLocks } from './file-locks.js';
import { FileState } from './file-state.js';
import { Hold } from './hold.js';
import { InheritedLayouts } from './inherited-layouts.js';
import { newOpenOwner, type OpenArgs, type OpenOptions, type OpenResult, OpenState, openArgs } from './open-state.js';
import { audit, reclaim } from './recovery.js';
import { ReturnQueue } from './return-queue.js';
import type { WriteDelegation } from './write-delegation.js';

/** Each one costs the server memory, and whoever next writes the file a recall. */
const MAX_DELEGATIONS = 4096;

export interface StateCounts {
  readonly opens: number;
  readonly locks: number;
  readonly delegations: number;
}

/** An OPEN by name, for whoever knows where to send it. */
export interface NamedOpen {
  readonly request: Request<OpenResult>;
  readonly options: Pick<CallOptions, 'credential' | 'gate' | 'atMostOnce'>;
  adopt(fileHandle: FileHandle, result: OpenResult): Hold;
  /** The same without the creation. Its `adopt` fails with EEXIST unless this one had opened the file. */
  retrace(): NamedOpen;
}

export class ClientState implements StateContext {
  readonly returns: ReturnQueue;
  readonly inheritedLayouts: InheritedLayouts;
  ledger: Ledger | undefined;
  mayGrantWriteDelegations = true;
  readonly #filesByKey = new Map<string, FileState>();
  /** Least recently opened first. */
  readonly #delegated = new Set<FileState>();
  #reclaim: Deferred<void> | undefined;
  #isAuditing = false;

  constructor(
    readonly client: Nfs4Client,
    readonly log: Logger,
    readonly exposed: StateContext['exposed'],
    readonly lockServer: StateContext['lockServer'] = client,
    readonly cached: StateContext['cached'] = () => undefined,
  ) {
    this.returns = new ReturnQueue(client);
    this.inheritedLayouts = new InheritedLayouts(client);
    client.setReclaimer(() => this.#reclaimAll());
    client.on('stateLost', () => {
      this.#reclaim ??= deferred();
      this.mayGrantWriteDelegations = true;
      for (const file of this.#files()) file.forgetDelegation();
    });
    client.on('stateRevoked', () => this.#auditAll());
    client.on('doubt', () => this.#keepDelegations(0));
    client.onCallback('recallDelegation', ({ fileHandle, stateid }) => this.#onRecall(fileHandle, stateid));
    client.onCallback('recallAny', ({ keep, kinds }) => {
      const isMeant = ({ writeDelegation }: FileState): boolean =>
        kinds.includes(writeDelegation ? RecallableKind.writeDelegation : RecallableKind.readDelegation);
      for (const file of [...this.#delegated].filter(isMeant).reverse().slice(keep)) void file.returnDelegation('soon');
    });
    client.onCallback('getAttr', ({ fileHandle, mask }) => this.#onGetAttr(fileHandle, mask));
    client.onCallback('notifyLock', ({ fileHandle }) => this.#filesByKey.get(handleKey(fileHandle))?.locks.wake());
  }

  get isReclaiming(): boolean {
    return this.#reclaim !== undefined;
  }

  async reclaimed(): Promise<void> {
    while (this.#reclaim !== undefined) await this.#reclaim.promise;
  }

  counts(): StateCounts {
    const counts = { opens: this.returns.count('open'), locks: 0, delegations: 0 };
    for (const file of this.#filesByKey.values()) {
      counts.opens += file.opens.size;
      counts.delegations += Number(file.hasDelegation);
      for (const owner of file.locks.owners) counts.locks += owner.ranges.locks.length;
    }
    return counts;
  }

  /** `key` is the file's `handleKey`. */
  isDelegated(key: string): boolean {
    return this.#filesByKey.get(key)?.isDelegated === true;
  }

  /** While it stands. */
  writeDelegationOf(key: string): WriteDelegation | undefined {
    const file = this.#filesByKey.get(key);
    return file?.isWriteDelegated ? file.writeDelegation : undefined;
  }

  /** After each OPEN by handle, with the attributes that followed it. */
  noteOpened(key: string, attributes: Attributes | undefined): void {
    this.#filesByKey.get(key)?.writeDelegation?.begin(attributes);
  }

  /** Of the file that `hold` is on. It must not have been released. */
  locksOf(hold: Hold): FileLocks {
    return this.fileOf(hold.open.file.fileHandle).locks;
  }

  /** Opens without a word to the server, if a delegation allows. The caller checks the permission. */
  openLocally(fileHandle: FileHandle, credential: Credential, access: number): Hold | undefined {
    const file = this.#filesByKey.get(handleKey(fileHandle));
    if (!file?.isDelegated) return undefined;
    const kept = file.isWriteDelegated ? file.writeDelegation?.open : undefined;
    if (kept?.principal === principalKey(credential) && kept.loss === undefined) return new Hold(kept, access).grant();
    return access === Share.read ? new Hold(file.openOf(credential), access).grant() : undefined;
  }

  /** `after` follows the OPEN in its compound. Each of them must be optional, and harmless to repeat. */
  async open<const After extends readonly Request[]>(
    fileHandle: FileHandle,
    credential: Credential,
    access: number,
    after: After,
    options: OpenOptions = {},
  ): Promise<[Hold, Results<After>]> {
    const hold = new Hold(this.fileOf(fileHandle).openOf(credential), access);
    try {
      if (hold.canWrite) await hold.open.file.returnReadDelegation();
      const results = await hold.open.send(access, { kind: 'handle' }, after, options);
      return [hold.grant(), results];
    } catch (error) {
      hold.release();
      throw error;
    }
  }

  openByName(name: Buffer, credential: Credential, access: number, create: OpenArgs['create']): NamedOpen {
    const { client } = this;
    const owner = newOpenOwner();
    let { epoch } = client;
    const gate = (): void => {
      epoch = client.epoch;
    };
    const adopt = (fileHandle: FileHandle, result: OpenResult): Hold => {
      const file = this.fileOf(fileHandle);
      const hold = new Hold(file.add(new OpenState(file, credential, owner)), access).grant();
      hold.open.adopt(result, access, epoch);
      if (hold.canWrite) void file.returnReadDelegation();
      file.offerDelegation(result.delegation, hold.open, undefined);
      return hold;
    };
    const args = openArgs(client, owner, access | Share.wantNoDelegation, { kind: 'name', name });
    const adoptIfOurs = (fileHandle: FileHandle, result: OpenResult): Hold => {
      const hold = adopt(fileHandle, result);
      // Each OPEN by one owner raises the seqid, which starts at 1 (RFC 5661, section 9.9).
      if (result.stateid.seqid > 1) return hold;
      hold.release();
      throw new ErrnoError('EEXIST');
    };
    const options = { credential, gate };
    const retrace = (): NamedOpen => ({
      request: op.open(args),
      options: { ...options, atMostOnce: true },
      adopt: adoptIfOurs,
      retrace,
    });
    return { request: op.open({ ...args, create }), options, adopt, retrace };
  }

  /** Before we change the file ourselves, so that the server need not recall it. Never rejects. */
  async returnDelegation(key: string, when: 'now' | 'soon' = 'now'): Promise<void> {
    await this.#filesByKey.get(key)?.returnDelegation(when);
  }

  /** Gives back every delegation, and sends the CLOSEs that are queued. Never rejects. */
  async returnAll(): Promise<void> {
    await Promise.all(this.#files().map((file) => file.returnDelegation()));
    await this.returns.hurry();
  }

  #files(): FileState[] {
    return [...this.#filesByKey.values()];
  }

  /** It is forgotten again unless it is given an open or a delegation. */
  fileOf(fileHandle: FileHandle): FileState {
    const key = handleKey(fileHandle);
    return this.#filesByKey.get(key) ?? new FileState(this, key, fileHandle, (file) => this.#onChange(file));
  }

  #onChange(file: FileState): void {
    if (file.opens.size > 0 || file.hasDelegation) this.#filesByKey.set(file.key, file);
    else if (this.#filesByKey.get(file.key) === file) this.#filesByKey.delete(file.key);
    this.#delegated.delete(file);
    if (file.isDelegated) this.#delegated.add(file);
    if (this.#delegated.size > MAX_DELEGATIONS) this.#keepDelegations(MAX_DELEGATIONS);
  }

  #keepDelegations(count: number): void {
    for (const oldest of this.#delegated) {
      if (this.#delegated.size <= count) return;
      this.#delegated.delete(oldest);
      void oldest.returnDelegation('soon');
    }
  }

  #onRecall(fileHandle: FileHandle, stateid: Stateid): void {
    const file = this.#filesByKey.get(handleKey(fileHandle));
    const isKnown = isSameState(file?.delegationStateid, stateid);
    void file?.returnDelegation();
    if (isKnown) return;
    // The reply that granted it was lost, or is still on its way.
    const { credential } = this.client.options.identity;
    void this.returns.add({ kind: 'delegation', fileHandle, credential, grant: grantOf(stateid, this.client.epoch) });
    void this.returns.hurry(fileHandle);
  }

  #onGetAttr(fileHandle: FileHandle, mask: readonly number[]): Attributes {
    const file = this.#filesByKey.get(handleKey(fileHandle));
    const report = file?.writeDelegation?.report();
    // A delegation of which nothing can be told, such as an earlier daemon's, is on its way back.
    if (report === undefined) throw new Nfs4Error(file?.hasDelegation ? 'DELAY' : 'BADHANDLE');
    const asked: readonly string[] = namesOf(mask);
    return Object.fromEntries(Object.entries(report).filter(([name]) => asked.includes(name)));
  }

  async #reclaimAll(): Promise<void> {
    const { epoch } = this.client;
    await reclaim(this, this.#files());
    if (epoch !== this.client.epoch) return;
    this.#reclaim?.resolve();
    this.#reclaim = undefined;
    for (const file of this.#files()) file.locks.dropUnreclaimed();
  }

  #auditAll(): void {
    if (this.#isAuditing) return;
    this.#isAuditing = true;
    void audit(this, this.#files())
      .then(() => this.inheritedLayouts.audit())
      .then(() => this.#shedUnknownState())
      .catch(ignore)
      .then(() => {
        this.#isAuditing = false;
      });
  }

  /**
   * A stateid whose grant we never heard of cannot be freed. Once it is revoked the server says so in every reply, which
   * would hide any later revocation, so no layout or delegation is used. Only the end of the client id ends that.
   */
  async #shedUnknownState(): Promise<void> {
    const holdsNothing = (): boolean => this.#filesByKey.size === 0 && this.returns.isEmpty;
    if (!holdsNothing()) return;
    await this.client.renew();
    if (holdsNothing() && this.client.hasRevokedState) await this.client.startAfresh();
  }
}
