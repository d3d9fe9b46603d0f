/** The opens, the locks and the delegation (RFC 5661, section 10.4) of one file. */
import type { RowOf } from '../../handover/ledger.js';
import type { Credential } from '../../rpc/message.js';
import { ignore, within } from '../../support/async.js';
import { Nfs4Error } from '../errors.js';
import { op } from '../wire/compound.js';
import { Share } from '../wire/state-operations.js';
import { Status } from '../wire/status.js';
import type { FileHandle, Stateid } from '../wire/types.js';
import { type Grant, grantOf, isSameState, principalKey, type StateContext } from './context.js';
import { FileLocks } from './file-locks.js';
import { type Moment, type OpenedFile, type OpenResult, OpenState, type Wish } from './open-state.js';
import { audit } from './recovery.js';
import { WriteDelegation } from './write-delegation.js';

/** Whoever has caused a recall is promised nothing of writes that are not closed, and must not wait long for them. */
const LONGEST_SAVE_MS = 1000;

interface Delegation extends Grant {
  readonly credential: Credential;
  readonly doubts: number;
  readonly writing?: WriteDelegation;
  /** For a successor. */
  readonly row: RowOf<'delegations'> | undefined;
}

export class FileState implements OpenedFile {
  readonly opens = new Set<OpenState>();
  readonly locks: FileLocks;
  #delegation: Delegation | undefined;
  #returning: Promise<void> | undefined;
  #recalls = 0;

  constructor(
    readonly context: StateContext,
    readonly key: string,
    readonly fileHandle: FileHandle,
    /** Told when the file has gained or lost an open or a delegation. */
    private readonly onChange: (file: FileState) => void,
  ) {
    this.locks = new FileLocks(context);
  }

  get hasDelegation(): boolean {
    return this.#delegation !== undefined;
  }

  /** Nobody else can have changed the file since the delegation was granted. */
  get isDelegated(): boolean {
    return this.#returning === undefined && this.#isBeyondDoubt;
  }

  /** Nor can anybody else have it open for writing. */
  get isWriteDelegated(): boolean {
    return this.writeDelegation?.since !== undefined && this.isDelegated;
  }

  /** Also while it is in doubt, or on its way back. */
  get writeDelegation(): WriteDelegation | undefined {
    return this.#delegation?.writing;
  }

  get #isBeyondDoubt(): boolean {
    const { client } = this.context;
    return this.#delegation?.doubts === client.doubts && client.isInGoodStanding;
  }

  /** A revoked delegation may still be on its way back, and a recall of the next would be taken for its own. */
  get #mayTakeDelegation(): boolean {
    return this.#delegation === undefined && this.#returning === undefined;
  }

  get #hasWriters(): boolean {
    return [...this.opens].some(({ granted }) => granted.access & Share.write);
  }

  get delegationStateid(): Stateid | undefined {
    return this.#delegation?.epoch === this.context.client.epoch ? this.#delegation.stateid : undefined;
  }

  openOf(credential: Credential): OpenState {
    const principal = principalKey(credential);
    for (const open of this.opens) if (open.principal === principal && open.loss === undefined) return open;
    return this.add(new OpenState(this, credential));
  }

  add(open: OpenState): OpenState {
    this.opens.add(open);
    this.onChange(this);
    return open;
  }

  remove(open: OpenState): void {
    this.opens.delete(open);
    this.onChange(this);
  }

  dropUnreclaimedLocks(): void {
    this.locks.dropUnreclaimed();
  }

  audit(): Promise<void> {
    return audit(this.context, [this]);
  }

  moment(): Moment {
    const { epoch, doubts } = this.context.client;
    return { epoch, doubts, recalls: this.#recalls };
  }

  /**
   * A read delegation of a file that we write would only be recalled by our own writes. Those who only write mostly
   * change the size, and would not keep a write delegation.
   */
  delegationWish(access: number): Wish['kind'] | undefined {
    const { client, mayGrantWriteDelegations } = this.context;
    if (!this.#mayTakeDelegation || !client.isInGoodStanding) return undefined;
    if (access === Share.both) return mayGrantWriteDelegations && !this.#hasWriters ? 'write' : undefined;
    return [...this.opens].some(({ asked }) => asked.access & Share.write) ? undefined : 'read';
  }

  offerDelegation(offer: OpenResult['delegation'], open: OpenState, wish: Wish | undefined): void {
    if (offer.kind === 'none' || offer.kind === 'refused' || isSameState(this.#delegation?.stateid, offer.stateid))
      return;
    if (wish?.kind === 'write' && offer.kind === 'read') this.context.mayGrantWriteDelegations = false;
    const { credential } = open;
    const { epoch, doubts, recalls } = this.moment();
    const grant = grantOf(offer.stateid, epoch);
    const isUntouched = wish?.epoch === epoch && wish.doubts === doubts && wish.recalls === recalls;
    // The reply to an earlier write of ours could hide another client's, and would be taken for ours alone.
    const hasUse = this.#mayTakeDelegation && this.opens.size > 0 && !this.#hasWriters;
    if (offer.kind === wish?.kind && !offer.isRecalled && isUntouched && hasUse) {
      const writing = offer.kind === 'write' ? new WriteDelegation(open) : undefined;
      const kept = { fileHandle: this.fileHandle, credential, stateid: grant.stateid.other, isForWriting: !!writing };
      this.#delegation = { ...grant, credential, doubts, writing, row: this.context.ledger?.delegations.add(kept) };
      this.onChange(this);
    } else {
      void this.#giveBack(grant, credential, 'now');
    }
  }

  /** That of an earlier daemon, which may have missed its recall. It serves only to be returned. */
  inheritDelegation(row: RowOf<'delegations'>): void {
    const { stateid: other, credential } = row.value;
    this.#delegation?.row?.remove();
    this.#delegation = { ...grantOf({ seqid: 0, other }, this.context.client.epoch), credential, doubts: -1, row };
    this.onChange(this);
  }

  /** Before we open the file for writing. Never rejects. */
  async returnReadDelegation(): Promise<void> {
    if (this.writeDelegation === undefined) await this.returnDelegation();
  }

  async requireDelegation(): Promise<void> {
    const { client } = this.context;
    const stateid = this.delegationStateid;
    // Had it been revoked, the last reply would have said so.
    if (stateid !== undefined && this.#isBeyondDoubt) return;
    const [statuses] = stateid ? await client.call([op.testStateids([stateid])], { lane: 'urgent' }) : [];
    if (statuses?.[0] !== Status.OK) throw new Nfs4Error('DELEG_REVOKED');
  }

  /** Never rejects. */
  returnDelegation(when: 'now' | 'soon' = 'now'): Promise<void> {
    this.#recalls++;
    if (this.#delegation === undefined) return Promise.resolve();
    if (this.#returning === undefined) {
      this.#returning = this.#return(this.#delegation, when);
      this.context.exposed(this, 'attributes');
      this.onChange(this);
    } else if (when === 'now') {
      void this.context.returns.hurry(this.fileHandle);
    }
    return this.#returning;
  }

  /** The server no longer has it. Opens that leant on it are made on the server at their next use. Locks are lost. */
  forgetDelegation(): void {
    if (this.#delegation === undefined) return;
    this.#delegation.row?.remove();
    const { writing } = this.#delegation;
    this.#delegation = undefined;
    writing?.end();
    this.locks.dropUnreclaimed();
    if (this.#returning === undefined) this.context.exposed(this, 'attributes');
    this.onChange(this);
  }

  async #return(delegation: Delegation, when: 'now' | 'soon'): Promise<void> {
    // The server must learn of the opens that only we know of while it still has to honour them (section 10.4.4).
    const claim = { kind: 'delegatedHandle', stateid: delegation.stateid } as const;
    const local = [...this.opens].filter((open) => open.stateid === undefined && open.neededAccess === Share.read);
    const options = { lane: 'urgent', sameEpoch: true, noDelay: true } as const;
    await Promise.all(local.map((open) => open.send(Share.read, claim, [], options).catch(ignore)));
    const { writing } = delegation;
    const saved = writing && within(LONGEST_SAVE_MS, writing.save(), () => new Error('unsaved')).catch(ignore);
    await Promise.all([this.locks.publish(), saved]);
    writing?.end();
    await this.#giveBack(delegation, delegation.credential, when);
    if (this.#delegation === delegation) this.forgetDelegation();
    this.#returning = undefined;
  }

  #giveBack(grant: Grant, credential: Credential, when: 'now' | 'soon'): Promise<void> {
    const { returns } = this.context;
    const returned = returns.add({ kind: 'delegation', fileHandle: this.fileHandle, credential, grant });
    if (when === 'now') void returns.hurry(this.fileHandle);
    return returned;
  }
}
