/**
 * Takes up the opens, locks and delegations of a daemon that has died. The server still has them under the same client
 * id, so nothing is sent for those in use. The rest, which that daemon was getting or giving back, are given back.
 */
import type { Created } from '../../handover/attempt.js';
import type { Ledger, RowOf } from '../../handover/ledger.js';
import type { Credential } from '../../rpc/message.js';
import { ignore } from '../../support/async.js';
import { WHOLE_FILE } from '../../support/range.js';
import { op } from '../wire/compound.js';
import { Share } from '../wire/state-operations.js';
import type { FileHandle } from '../wire/types.js';
import type { ClientState } from './client-state.js';
import { grantOf } from './context.js';
import type { FileState } from './file-state.js';
import { Hold } from './hold.js';
import { LockOwner } from './lock-owner.js';
import { OpenState } from './open-state.js';

const keyOf = (owner: Buffer): string => owner.toString('latin1');

/** The open that came with a file which an earlier daemon made, for a request that it never answered. */
export function holdOfCreated(state: ClientState, created: Created, credential: Credential, access: number): Hold {
  const file = state.fileOf(created.fileHandle);
  const hold = new Hold(file.add(new OpenState(file, credential, created.owner)), access).grant();
  // One from before a restart of the server is refused at its first use, and the file is then opened again.
  hold.open.adopt({ stateid: { seqid: 0, other: created.stateid } }, access, state.client.epoch);
  return hold;
}

export class InheritedState {
  /** The opens that no descriptor has claimed yet. */
  readonly #rowsByOwner = new Map<string, RowOf<'opens'>>();
  readonly #closing: RowOf<'opens'>[] = [];
  readonly #opensByOwner = new Map<string, OpenState>();
  readonly #holdsByHandle = new Map<number, Hold>();
  readonly #delegated: FileState[] = [];
  readonly #unlockings: (() => Promise<unknown>)[] = [];
  readonly #epoch: number;

  /** `created` are left to `holdOfCreated`. */
  constructor(
    private readonly state: ClientState,
    private readonly ledger: Ledger,
    created: readonly Created[],
  ) {
    state.ledger = ledger;
    this.#epoch = state.client.epoch;
    state.inheritedLayouts.add(ledger.layouts.takeInherited());
    const spared = new Set(created.map(({ owner }) => keyOf(owner)));
    for (const row of ledger.opens.takeInherited()) {
      const owner = keyOf(row.value.owner);
      if (spared.has(owner)) row.remove();
      else if (row.mark === 0) this.#rowsByOwner.set(owner, row);
      else this.#closing.push(row);
    }
    for (const row of ledger.delegations.takeInherited()) {
      const file = state.fileOf(row.value.fileHandle);
      file.inheritDelegation(row);
      this.#delegated.push(file);
    }
  }

  /** For the descriptor with this handle. */
  hold(handle: number, fileHandle: FileHandle, credential: Credential, owner: Buffer, access: number): Hold {
    const hold = new Hold(this.#openOf(fileHandle, credential, owner), access).grant();
    hold.keptAs = handle;
    this.#holdsByHandle.set(handle, hold);
    return hold;
  }

  /** After the last `hold`. */
  takeUpLocks(): void {
    const rangesByOwner = new Map<number, RowOf<'locks'>[]>();
    for (const row of this.ledger.locks.takeInherited())
      (rangesByOwner.get(row.mark) ?? rangesByOwner.set(row.mark, []).get(row.mark))?.push(row);
    for (const row of this.ledger.lockOwners.takeInherited()) {
      const { handles, stateid: other, standing, ...locker } = row.value;
      const holds = handles.flatMap((handle) => this.#holdsByHandle.get(handle) ?? []);
      const [hold] = holds;
      if (hold === undefined || standing === 'releasing') {
        this.#unlockings.push(() => this.#release(hold, other).then(() => row.remove()));
        continue;
      }
      const owner = new LockOwner({ ...locker, hold });
      owner.inherit(row, rangesByOwner.get(row.mark) ?? []);
      rangesByOwner.delete(row.mark);
      for (const user of holds) this.state.locksOf(hold).join(owner, user);
    }
    for (const row of [...rangesByOwner.values()].flat()) row.remove();
  }

  /** Once the client has resumed. Resolves when requests may be served, which is before all has gone back. */
  async giveBackTheRest(): Promise<void> {
    await Promise.all(this.#unlockings.map((unlock) => unlock()));
    const { state } = this;
    for (const row of [...this.#closing, ...this.#rowsByOwner.values()]) {
      const { fileHandle, credential, owner, stateid: other, modes } = row.value;
      if (other !== undefined) {
        const grant = grantOf({ seqid: 0, other }, this.#epoch);
        void state.returns.add({ kind: 'open', fileHandle, credential, grant }).then(() => row.remove());
      } else if (row.mark !== 0) row.remove();
      else {
        // Its OPEN was never answered. Another by the same owner gives the stateid that a CLOSE needs.
        const hold = new Hold(this.#openOf(fileHandle, credential, owner), modes[0] ?? Share.read);
        void hold.open
          .send(hold.access, { kind: 'handle' }, [])
          .catch(ignore)
          .then(() => hold.release());
      }
    }
    // Its recall may have been missed. What only we know of, the server has to learn first.
    const returns = this.#delegated.map((file) => ({
      file,
      returned: file.returnDelegation(file.opens.size > 0 ? 'now' : 'soon'),
    }));
    await Promise.all(returns.filter(({ file }) => file.opens.size > 0).map(({ returned }) => returned));
  }

  #openOf(fileHandle: FileHandle, credential: Credential, owner: Buffer): OpenState {
    const key = keyOf(owner);
    const known = this.#opensByOwner.get(key);
    if (known !== undefined) return known;
    const file = this.state.fileOf(fileHandle);
    const open = file.add(new OpenState(file, credential, owner));
    const row = this.#rowsByOwner.get(key);
    this.#rowsByOwner.delete(key);
    this.#opensByOwner.set(key, open);
    return row === undefined ? open : open.inherit(row);
  }

  /** Finishes an owner's last unlock, of which the server may have seen all, some or nothing. */
  async #release(hold: Hold | undefined, other: Buffer | undefined): Promise<void> {
    const { client, lockServer } = this.state;
    if (other === undefined || client.epoch !== this.#epoch) return;
    const stateid = { seqid: 0, other };
    const options = { credential: hold?.credential, sameEpoch: true };
    const unlock = op.unlock({ type: 'write', unusedSeqid: 0, stateid, offset: 0, length: WHOLE_FILE.end });
    if (hold !== undefined) await lockServer.call([op.putFh(hold.open.file.fileHandle), unlock], options).catch(ignore);
    // By itself, because a lock that has been revoked cannot be unlocked.
    await client.call([op.freeStateid(stateid)], options).catch(ignore);
  }
}
