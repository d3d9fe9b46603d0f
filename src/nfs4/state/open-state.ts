/** One principal's open of one file, shared by all of its descriptors (RFC 5661, section 9). */
import { randomBytes } from 'node:crypto';
import type { RowOf } from '../../handover/ledger.js';
import type { Credential } from '../../rpc/message.js';
import { ignore } from '../../support/async.js';
import { unpooled } from '../../support/bytes.js';
import { ErrnoError, messageOf } from '../../support/errors.js';
import type { CallOptions, Nfs4Client } from '../client.js';
import { hasStatus } from '../errors.js';
import { type Operations, op } from '../wire/compound.js';
import type { ArgsOf, Request, ResultOf, Results } from '../wire/operation.js';
import { Share } from '../wire/state-operations.js';
import type { FileHandle, Stateid } from '../wire/types.js';
import { type Grant, grantOf, principalKey, type StateContext } from './context.js';

export type OpenArgs = ArgsOf<Operations['open']>;
export type OpenResult = ResultOf<Operations['open']>;

/** What was true when an OPEN was sent. If any of it has moved since, a recall may have passed the grant by. */
export interface Moment {
  readonly epoch: number;
  readonly doubts: number;
  readonly recalls: number;
}

/** The kind of delegation that an OPEN asked for, and when. */
export interface Wish extends Moment {
  readonly kind: 'read' | 'write';
}

export interface OpenOptions extends CallOptions {
  /** A truncation follows, for which a delegation would have to go back. */
  readonly isTruncating?: boolean;
}

const WISH_FLAGS = { read: Share.wantReadDelegation, write: Share.wantWriteDelegation, none: Share.wantNoDelegation };

/** What an open, and the holds and locks under it, need of their file. */
export interface OpenedFile {
  readonly context: StateContext;
  readonly key: string;
  readonly fileHandle: FileHandle;
  readonly isDelegated: boolean;
  readonly isWriteDelegated: boolean;
  readonly delegationStateid: Stateid | undefined;
  remove(open: OpenState): void;
  moment(): Moment;
  delegationWish(access: number): Wish['kind'] | undefined;
  offerDelegation(offer: OpenResult['delegation'], open: OpenState, wish: Wish | undefined): void;
  returnDelegation(when?: 'now' | 'soon'): Promise<void>;
  returnReadDelegation(): Promise<void>;
  /** Fails unless the server still honours the delegation. */
  requireDelegation(): Promise<void>;
  dropUnreclaimedLocks(): void;
  /** Asks the server which of the file's stateids it still honours, and forgets the others. */
  audit(): Promise<void>;
}

/** A successor shares the client id, and must not repeat a name. */
const OWNER_PREFIX = `open ${randomBytes(6).toString('hex')}.`;
let ownersMade = 0;

/** Each open has an owner of its own, so a late CLOSE can never undo a newer OPEN of the same file. */
export const newOpenOwner = (): Buffer => unpooled(Buffer.from(`${OWNER_PREFIX}${++ownersMade}`));

export function openArgs(client: Nfs4Client, owner: Buffer, access: number, claim: OpenArgs['claim']): OpenArgs {
  const { clientId } = client.registration;
  return { unusedSeqid: 0, access, deny: 0, owner: { clientId, owner }, create: undefined, claim };
}

/** Counts holds by their share mode, so that ten thousand of them cost no more each than one. */
export class Tally {
  #readers = 0;
  #writers = 0;

  /** What they need between them: 0 if there are none. */
  get access(): number {
    return (this.#readers > 0 ? Share.read : 0) | (this.#writers > 0 ? Share.write : 0);
  }

  count(access: number, change: 1 | -1): void {
    if (access & Share.read) this.#readers += change;
    if (access & Share.write) this.#writers += change;
  }
}

export class OpenState {
  readonly principal: string;
  /** Every hold, and those of them whose OPEN has succeeded. */
  readonly asked = new Tally();
  readonly granted = new Tally();
  /** Set for good once the server has forgotten the open and refuses another. */
  loss: ErrnoError | undefined;
  #grant: Grant | undefined;
  /** The share modes that the server has granted under this stateid. */
  readonly #modes = new Set<number>();
  #row: RowOf<'opens'> | undefined;
  #reopening: Promise<void> | undefined;
  #downgrading: Promise<void> | undefined;

  constructor(
    readonly file: OpenedFile,
    readonly credential: Credential,
    readonly owner: Buffer = newOpenOwner(),
  ) {
    this.principal = principalKey(credential);
  }

  /** Undefined while the open is known only here: under a delegation, or after the server has lost it. */
  get stateid(): Stateid | undefined {
    return this.#grant?.epoch === this.#client.epoch ? this.#grant.stateid : undefined;
  }

  /** The share mode that the server has granted. */
  get access(): number {
    return this.stateid === undefined ? 0 : [...this.#modes].reduce((all, mode) => all | mode, 0);
  }

  /** The share mode that the open descriptors need. */
  get neededAccess(): number {
    return this.granted.access;
  }

  get #client(): Nfs4Client {
    return this.file.context.client;
  }

  /** Sends OPEN and then `after`, which must be optional and harmless to repeat. */
  async send<const After extends readonly Request[]>(
    access: number,
    claim: OpenArgs['claim'],
    after: After,
    { isTruncating, ...options }: OpenOptions = {},
  ): Promise<Results<After>> {
    if (options.lane === undefined) await this.#downgrading;
    const { file, credential } = this;
    const kind = claim.kind === 'handle' && !isTruncating ? file.delegationWish(access) : undefined;
    const wish = claim.kind === 'handle' ? WISH_FLAGS[kind ?? 'none'] : 0;
    const request = op.open(openArgs(this.#client, this.owner, access | wish, claim));
    if (this.#row === undefined) this.#keep([access]);
    let sent = file.moment();
    const gate = (): void => {
      sent = { ...sent, epoch: this.#client.epoch };
    };
    const [, opened, ...results] = await this.#client.call([op.putFh(file.fileHandle), request, ...after], {
      ...options,
      credential,
      gate,
      isRepeatable: true,
    });
    this.adopt(opened, access, sent.epoch);
    file.offerDelegation(opened.delegation, this, kind && { ...sent, kind });
    return results as Results<After>;
  }

  adopt({ stateid }: Pick<OpenResult, 'stateid'>, access: number, epoch: number): void {
    if (epoch < (this.#grant?.epoch ?? epoch)) return;
    if (this.#grant?.epoch !== epoch || !this.#grant.stateid.other.equals(stateid.other)) {
      this.#modes.clear();
      // An owner gets a second stateid only because the first has been revoked, and that one is still to be freed.
      if (this.#grant !== undefined) this.#close();
    }
    this.#grant = grantOf(stateid, epoch);
    this.#modes.add(access);
    this.#keep();
    // The last descriptor went while the open was being recovered.
    if (this.asked.access === 0) this.#close();
  }

  /** Takes up what an earlier daemon had under this owner. */
  inherit(row: RowOf<'opens'>): this {
    const { stateid: other, modes } = row.value;
    this.#row = row;
    if (other === undefined) return this;
    this.#grant = grantOf({ seqid: 0, other }, this.#client.epoch);
    for (const mode of modes) this.#modes.add(mode);
    return this;
  }

  /** The server has revoked the stateid. The next use opens the file again. */
  forget(): void {
    this.#grant = undefined;
    this.#keep();
  }

  /** Makes sure that the server knows of the open, with all the access that is needed, and gives its stateid. */
  async establish(): Promise<Stateid> {
    for (;;) {
      await this.file.context.reclaimed();
      if (this.loss !== undefined) throw this.loss;
      const { stateid, neededAccess } = this;
      if (neededAccess === 0) throw new ErrnoError('EBADF', 'the file has been closed');
      if (stateid !== undefined && (neededAccess & ~this.access) === 0) return stateid;
      this.#reopening ??= this.#reopen().finally(() => {
        this.#reopening = undefined;
      });
      await this.#reopening;
    }
  }

  /** After a hold has gone: gives back the access that nobody needs any more. */
  trim(): void {
    if (this.asked.access === 0) {
      this.#close();
      this.file.remove(this);
    } else {
      this.#downgrading = (this.#downgrading ?? Promise.resolve()).then(() => this.#downgrade()).catch(ignore);
    }
  }

  async #reopen(): Promise<void> {
    const { file } = this;
    const isDelegated = file.isDelegated;
    try {
      await this.send(this.neededAccess, { kind: 'handle' }, []);
      if (!isDelegated) file.context.exposed(file, 'attributes');
    } catch (error) {
      if (!hasStatus(error, 'STALE', 'BADHANDLE', 'FHEXPIRED', 'NOENT', 'ACCESS', 'PERM', 'ROFS')) throw error;
      file.context.log.warn({ reason: messageOf(error) }, 'an open file could not be opened again');
      const isGone = error.errno === 'ESTALE' || error.errno === 'ENOENT';
      this.loss = new ErrnoError(isGone ? 'ESTALE' : 'EIO', 'the server has lost the open', { cause: error });
    }
  }

  async #downgrade(): Promise<void> {
    const { stateid, credential } = this;
    const { access } = this.asked;
    // A server need accept only a mode that some OPEN has asked for (RFC 5661, section 18.18.3).
    if (stateid === undefined || access === this.access || !this.#modes.has(access)) return;
    this.#modes.clear();
    this.#modes.add(access);
    this.#keep();
    const request = op.downgradeOpen({ stateid, unusedSeqid: 0, access, deny: 0 });
    await this.#client.call([op.putFh(this.file.fileHandle), request], { credential, sameEpoch: true });
  }

  #keep(modes = [...this.#modes]): void {
    const { file, credential, owner } = this;
    this.#row = file.context.ledger?.opens.put(this.#row, {
      fileHandle: file.fileHandle,
      credential,
      owner,
      stateid: this.#grant?.stateid.other,
      modes,
    });
  }

  #close(): void {
    const { file, credential } = this;
    const row = this.#row;
    this.#row = undefined;
    if (row !== undefined) row.mark = 1;
    if (this.#grant === undefined) row?.remove();
    else
      void file.context.returns
        .add({ kind: 'open', fileHandle: file.fileHandle, credential, grant: this.#grant })
        .then(() => row?.remove());
    this.#grant = undefined;
  }
}
