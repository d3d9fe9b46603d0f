/**
 * Takes and drops the locks of one owner on one file, and keeps their stateid.
 *
 * Under a write delegation, read locks are granted here. RFC 5661 allows the same for write locks (section 10.4.2), but
 * Linux 6.12 delegates a file that other clients have open for reading, and recalls nothing when they lock it.
 */
import type { Ledger, RowOf } from '../../handover/ledger.js';
import type { RecordOf } from '../../handover/records.js';
import { ignore } from '../../support/async.js';
import { ErrnoError } from '../../support/errors.js';
import { contains, type Range, WHOLE_FILE } from '../../support/range.js';
import type * as xdr from '../../xdr/index.js';
import type { CallOptions, Nfs4Client } from '../client.js';
import { hasStatus } from '../errors.js';
import { op } from '../wire/compound.js';
import { optional } from '../wire/operation.js';
import { type lockConflict, Share } from '../wire/state-operations.js';
import type { Stateid } from '../wire/types.js';
import { type Grant, grantOf } from './context.js';
import { Hold } from './hold.js';
import { LockRanges, type RangeLock } from './lock-ranges.js';
import { LockRecord } from './lock-record.js';

/** Locks conflict only within one scope. The server sees no difference between flock(2) and fcntl(2). */
export type LockScope = 'server' | 'localFlock' | 'localPosix';

/** Who asks for a lock. */
export interface Locker {
  /** The descriptor through which the request came. */
  readonly hold: Hold;
  readonly name: string;
  readonly scope: LockScope;
  /** It may be an open file description (flock, OFD) and not a process. Such locks end with the last close. */
  readonly mayBeDescription: boolean;
}

/** A lock that stands in the way of another. */
export interface Conflict {
  readonly lock: RangeLock;
  /** Whether its file may have been closed already, with the unlock still on its way. */
  readonly isClosed: 'no' | 'maybe' | 'yes';
}

/** Starts the name of such an owner on the wire. The server shows the name to the mounts that it refuses. */
const DESCRIPTION_MARK = 'until last close: ';

const extentOf = ({ start, end }: Range): { offset: number; length: number } => ({
  offset: start,
  length: end - start,
});

/** The lock that a DENIED names. Any other error is thrown again. */
function conflictIn(error: unknown): Conflict {
  if (!hasStatus(error, 'DENIED')) throw error;
  const {
    offset = 0,
    length = Infinity,
    type = 'write',
    owner,
  } = (error.detail ?? {}) as Partial<xdr.Infer<typeof lockConflict>>;
  return {
    lock: { type: type.startsWith('read') ? 'read' : 'write', start: offset, end: offset + length, pid: 0 },
    isClosed: owner?.owner.toString('latin1').startsWith(DESCRIPTION_MARK) ? 'maybe' : 'no',
  };
}

/** The locks of one process or open file description on one file, and their stateid (RFC 5661, section 9.1). */
export class LockOwner {
  readonly ranges = new LockRanges((gone, added) => this.#record?.changeRanges(gone, added));
  /** The descriptors through which it has locked. */
  readonly users = new Set<Hold>();
  /** The server dropped the locks while the owner believed in them. They are never taken again behind its back. */
  isLost = false;
  /** The server has not been told of the locks: they rest on the file's write delegation. */
  isDelegated = false;
  /** When a descriptor through which it has locked was last closed. Infinity after the last close. */
  closedAt = -Infinity;
  readonly name: string;
  readonly scope: LockScope;
  readonly mayBeDescription: boolean;
  private readonly hold: Hold;
  #grant: Grant | undefined;
  #isPublishing = false;
  readonly #upgrades: Hold[] = [];
  #record: LockRecord | undefined;

  constructor({ name, scope, mayBeDescription, hold }: Locker) {
    this.name = name;
    this.scope = scope;
    this.mayBeDescription = mayBeDescription;
    this.hold = hold;
  }

  get isOnServer(): boolean {
    return this.#grant !== undefined;
  }

  /** Undefined too while the locks wait to be reclaimed. */
  get stateid(): Stateid | undefined {
    return this.#grant?.epoch === this.#client.epoch ? this.#grant.stateid : undefined;
  }

  /** The client id or the delegation on which the locks rested has gone. */
  get isUnfounded(): boolean {
    if (this.isOnServer && this.stateid === undefined) return true;
    return this.isDelegated && this.hold.open.file.delegationStateid === undefined;
  }

  get #standing(): RecordOf<'lockOwners'>['standing'] {
    if (this.isLost) return 'lost';
    return this.isDelegated ? 'delegated' : 'holding';
  }

  get #client(): Nfs4Client {
    return this.hold.open.file.context.client;
  }

  isCoveredBy(range: Range): boolean {
    return this.ranges.locks.every((lock) => contains(range, lock));
  }

  /** Asks the server what stands in the way of `wanted`. */
  async test(wanted: RangeLock): Promise<Conflict | undefined> {
    const { credential, file } = this.hold.open;
    if (wanted.type === 'read' && file.isWriteDelegated) return undefined;
    const request = op.testLock({ type: wanted.type, ...extentOf(wanted), owner: this.#wireOwner() });
    return file.context.lockServer
      .call([op.putFh(file.fileHandle), request], { credential })
      .then(() => undefined, conflictIn);
  }

  /** Gives what stands in the way, or nothing once the lock is granted. A caller who `willWait` is refused during the server's grace period too. */
  async lock(wanted: RangeLock, willWait: boolean): Promise<Conflict | undefined> {
    if (this.isLost && this.isCoveredBy(wanted)) await this.unlock(wanted);
    if (this.#record === undefined) this.keep();
    try {
      if (this.scope === 'server' && this.#mayGrantHere(wanted)) this.#setDelegated(true);
      else if (this.scope === 'server') {
        await this.publish();
        await this.#openFor(wanted.type);
        const send = (open: Stateid): Promise<void> => this.#send(wanted, open, willWait, { noDelay: willWait });
        await this.hold.recovering(() => this.#establish(), send);
      }
    } catch (error) {
      return hasStatus(error, 'DELAY', 'GRACE') ? { lock: wanted, isClosed: 'no' } : conflictIn(error);
    }
    this.ranges.add(wanted);
    return undefined;
  }

  async unlock(range: Range): Promise<void> {
    if (this.ranges.within(range).length === 0) return;
    const isLast = this.isCoveredBy(range);
    // A reclaim may be about to tell the server.
    if (this.isDelegated) await this.hold.open.file.context.reclaimed();
    if (isLast && this.isOnServer) this.keep('releasing');
    if (this.isOnServer) {
      const settled = async (): Promise<Stateid> => {
        await this.hold.open.file.context.reclaimed();
        return this.stateid ?? this.hold.stateid;
      };
      await this.hold
        .recovering(settled, () => this.#sendUnlock(range, isLast))
        .catch((error: unknown) => {
          this.keep();
          throw error;
        });
    }
    this.ranges.remove(range);
    if (!isLast) return;
    this.#grant = undefined;
    this.isLost = this.isDelegated = false;
  }

  /** Tells the server of the locks that rest on the delegation, or loses them. Never rejects. */
  async publish(): Promise<void> {
    if (!this.isDelegated) return;
    const { file } = this.hold.open;
    const { epoch } = this.#client;
    const options = { lane: 'urgent' } as const;
    this.#isPublishing = true;
    try {
      const open = await this.hold.open.establish();
      if (!this.isDelegated) return;
      for (const lock of this.ranges.locks) await this.#send(lock, open, false, options);
      // That they are free now does not show that they have been ours all along.
      await file.requireDelegation();
      this.#setDelegated(false);
    } catch {
      if (epoch !== this.#client.epoch) return await file.context.reclaimed();
      await this.#sendUnlock(WHOLE_FILE, true, options).catch(ignore);
      this.#grant = undefined;
      if (!this.isLost) this.lose();
    } finally {
      this.#isPublishing = false;
      file.dropUnreclaimedLocks();
    }
  }

  /** In the grace period of a server that has restarted, once the open has been reclaimed. */
  async reclaim(): Promise<void> {
    const open = this.hold.open.stateid;
    if (!(this.isOnServer || this.isDelegated) || open === undefined) return;
    const { epoch } = this.#client;
    try {
      for (const lock of [...this.ranges.locks]) await this.#send(lock, open, false, { lane: 'recovery' });
      this.#setDelegated(false);
    } catch (error) {
      if (epoch !== this.#client.epoch) return;
      // Half of its locks are of no use to an owner that is told it has lost them.
      await this.#sendUnlock(WHOLE_FILE, true, { lane: 'recovery' }).catch(ignore);
      this.lose();
      throw error;
    }
  }

  lose(): void {
    const { file } = this.hold.open;
    // `publish` has still to take back what it has sent.
    if (!this.#isPublishing) this.#grant = undefined;
    this.isLost = true;
    this.isDelegated = false;
    this.keep();
    file.context.log.warn('a lock was lost: I/O under it fails until it is unlocked or its file is closed');
    file.context.exposed(file, 'data');
  }

  /** Records the owner as it is now, for a successor. Its ranges are recorded as they change. */
  keep(standing = this.#standing): void {
    const { name, scope, mayBeDescription, hold } = this;
    const { ledger } = hold.open.file.context;
    if (ledger === undefined) return;
    const handles = [...new Set([hold, ...this.users])].flatMap(({ keptAs }) => keptAs ?? []);
    this.#record ??= new LockRecord(ledger);
    this.#record.keep({ name, scope, mayBeDescription, handles, stateid: this.#grant?.stateid.other, standing });
  }

  /** Takes up the locks that an earlier daemon had under this name. */
  inherit(row: RowOf<'lockOwners'>, ranges: readonly RowOf<'locks'>[]): void {
    const { open } = this.hold;
    const { stateid: other, standing } = row.value;
    this.#record = new LockRecord(open.file.context.ledger as Ledger, row);
    this.#grant = other && grantOf({ seqid: 0, other }, this.#client.epoch);
    this.isLost = standing === 'lost';
    this.isDelegated = standing === 'delegated';
    for (const range of ranges) this.ranges.add(range.value);
    for (const range of ranges) range.remove();
    const lacking = this.ranges.locks.reduce((all, { type }) => all | Share[type], 0) & ~this.hold.access;
    if (this.scope === 'server' && lacking !== 0) this.#upgrades.push(new Hold(open, lacking).grant());
  }

  dispose(): void {
    this.#record?.remove();
    for (const user of this.users) user.lockOwners.delete(this);
    for (const upgrade of this.#upgrades.splice(0)) upgrade.release();
  }

  #setDelegated(isDelegated: boolean): void {
    if (this.isDelegated === isDelegated) return;
    this.isDelegated = isDelegated;
    this.keep();
  }

  #mayGrantHere({ type }: RangeLock): boolean {
    const { access, open } = this.hold;
    const mayRead = (access & Share.read) !== 0;
    return type === 'read' && mayRead && !this.isOnServer && !this.isLost && open.file.isWriteDelegated;
  }

  /** Ganesha ties a lock owner to the first open owner that it is used under, so each open has lock owners of its own. */
  #wireOwner(): { clientId: bigint; owner: Buffer } {
    const name = `${this.mayBeDescription ? DESCRIPTION_MARK : ''}${this.name} under ${this.hold.open.owner}`;
    return { clientId: this.#client.registration.clientId, owner: Buffer.from(name) };
  }

  /** flock(2) allows any lock through any descriptor, but a server wants an open that matches. */
  async #openFor(type: RangeLock['type']): Promise<void> {
    const access = Share[type];
    if ([this.hold, ...this.#upgrades].some((hold) => hold.access & access)) return;
    const { open } = this.hold;
    const upgrade = new Hold(open, access);
    try {
      if (upgrade.canWrite) await open.file.returnReadDelegation();
      if ((open.access & access) === 0) await open.send(access, { kind: 'handle' }, []);
    } catch (error) {
      upgrade.release();
      throw hasStatus(error, 'ACCESS', 'PERM', 'ROFS') ? new ErrnoError('EBADF', `no ${type} access`) : error;
    }
    this.#upgrades.push(upgrade.grant());
  }

  async #establish(): Promise<Stateid> {
    const stateid = await this.hold.open.establish();
    this.hold.open.file.dropUnreclaimedLocks();
    if (this.isLost) throw new ErrnoError('EIO', 'the server has lost earlier locks of this owner');
    return stateid;
  }

  async #send(lock: RangeLock, openStateid: Stateid, willWait: boolean, options: CallOptions): Promise<void> {
    const { credential, file } = this.hold.open;
    const { stateid } = this;
    const { epoch } = this.#client;
    const request = op.lock({
      type: willWait ? `${lock.type}Waiting` : lock.type,
      reclaim: options.lane === 'recovery',
      ...extentOf(lock),
      locker: stateid
        ? { kind: 'known', stateid, unusedSeqid: 0 }
        : { kind: 'new', openStateid, owner: this.#wireOwner(), unusedSeqid: 0, unusedLockSeqid: 0 },
    });
    const requests = [op.putFh(file.fileHandle), request] as const;
    const [, granted] = await file.context.lockServer.call(requests, { ...options, credential, sameEpoch: true });
    this.#grant = grantOf(granted, epoch);
    if (stateid === undefined) this.keep();
  }

  async #sendUnlock(range: Range, isLast: boolean, options: CallOptions = {}): Promise<void> {
    const { credential, file } = this.hold.open;
    const { stateid } = this;
    if (stateid === undefined) return;
    const request = op.unlock({ type: 'write', unusedSeqid: 0, stateid, ...extentOf(range) });
    const requests = [op.putFh(file.fileHandle), request, ...(isLast ? [optional(op.freeStateid(stateid))] : [])];
    await file.context.lockServer
      .call(requests, { ...options, credential, sameEpoch: true })
      .catch(async (error: unknown) => {
        // The locks of a file that is gone have gone with it.
        if (!hasStatus(error, 'STALE')) throw error;
        if (isLast) await this.#client.call([op.freeStateid(stateid)], { ...options, sameEpoch: true }).catch(ignore);
      });
    if (isLast) this.#grant = undefined;
  }
}
