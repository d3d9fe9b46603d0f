/** The files and directories that are open beyond a junction, by the handles that the kernel has for them. */
import type { Ledger, RowOf } from '../handover/ledger.js';
import type { HandleId } from '../vfs/file-system.js';
import { type Bearings, FIRST_REFERRED, firstReferredIn, type Member, type Passage } from './members.js';

export interface Grip {
  readonly member: Member;
  /** The member's own. */
  readonly handle: HandleId;
  readonly junction: Passage;
}

export class Grips {
  readonly #gripsByHandle = new Map<HandleId, Grip & { readonly row: RowOf<'grips'> | undefined }>();
  #nextHandle: HandleId;

  constructor(private readonly ledger: Ledger | undefined) {
    this.#nextHandle = firstReferredIn(ledger);
  }

  find(handle: HandleId): Grip | undefined {
    return handle < FIRST_REFERRED ? undefined : this.#gripsByHandle.get(handle);
  }

  /** Gives the kernel's handle. `openedBy` is the id of its request. */
  add(grip: Grip, openedBy: number | undefined): HandleId {
    const handle = this.#nextHandle++;
    const record = { handle, server: grip.member.number, inner: grip.handle, junction: grip.junction.node };
    this.#gripsByHandle.set(handle, { ...grip, row: this.ledger?.grips.add(record, openedBy) });
    return handle;
  }

  /** Until the member has `released` it, a successor must know where to send the release again. */
  async remove(handle: HandleId, released?: Promise<void>): Promise<void> {
    const row = this.#gripsByHandle.get(handle)?.row;
    this.#gripsByHandle.delete(handle);
    await released;
    row?.remove();
  }

  /** The kernel never got the handle of a request that is `unanswered`, and its member drops that too. */
  inherit(bearings: Bearings, unanswered: ReadonlySet<number>): void {
    for (const row of this.ledger?.grips.takeInherited() ?? []) {
      const { handle, server, inner, junction } = row.value;
      this.#nextHandle = Math.max(this.#nextHandle, handle + 1);
      const grip = { member: bearings.member(server), handle: inner, junction: bearings.passage(junction), row };
      if (unanswered.has(row.mark)) row.remove();
      else this.#gripsByHandle.set(handle, grip);
    }
  }
}
