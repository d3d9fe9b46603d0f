/** One metadata layout, from LAYOUTGET to LAYOUTRETURN. */
import type { RowOf } from '../handover/ledger.js';
import { hasStatus } from '../nfs4/errors.js';
import { op } from '../nfs4/wire/compound.js';
import type { Request } from '../nfs4/wire/operation.js';
import { ANONYMOUS_STATEID, type FileHandle, type Stateid, seqidDistance } from '../nfs4/wire/types.js';
import type { Credential } from '../rpc/message.js';
import { Condition, ignore, Mutex } from '../support/async.js';
import { messageOf } from '../support/errors.js';
import { KiB } from '../support/range.js';
import type { Volume } from '../vfs/inodes/volume.js';
import * as xdr from '../xdr/index.js';
import type { Context } from './context.js';
import { Placement } from './placement.js';
import { layoutBody, layoutUpdate, PrivateUse, Subtype, type SubtypeName, stripedOp } from './wire.js';

/** A run of changes shares one LAYOUTCOMMIT. */
const COMMIT_DELAY_MS = 1000;
const LAYOUT_BYTES = 64 * KiB;

/** The draft gives a range no meaning (section 5.4.1). */
const EVERYTHING = { offset: 0, length: Infinity } as const;
const type = PrivateUse.layoutType;

export interface LayoutWish {
  readonly subtype: SubtypeName;
  readonly fileHandle: FileHandle;
  readonly volume: Volume;
  readonly credential: Credential | undefined;
}

/** Undefined for a filehandle layout, which has no contents. Fails with an XdrError. */
export function placementIn(body: Buffer, subtype: SubtypeName): Placement | undefined {
  const layout = xdr.decode(layoutBody, body);
  if (layout.kind !== subtype) throw new xdr.XdrError('the layout is of the other subtype');
  return layout.kind === 'directory' ? new Placement(layout) : undefined;
}

export class Layout {
  placement: Placement | undefined;
  readonly #epoch: number;
  readonly #row: RowOf<'layouts'> | undefined;
  readonly #commits = new Mutex();
  readonly #idle = new Condition();
  #users = 0;
  #uncommitted = { added: 0, removed: 0, at: 0 };
  #commitTimer: NodeJS.Timeout | undefined;
  #returned: Promise<boolean> | undefined;

  private constructor(
    private readonly context: Context,
    readonly wish: LayoutWish,
    public stateid: Stateid,
  ) {
    this.#epoch = context.mds.epoch;
    this.#row = context.mds.options.ledger?.layouts.add(stateid.other);
  }

  /** Fails with the server's refusal, or with an XdrError after giving back what it cannot use. */
  static async get(context: Context, wish: LayoutWish): Promise<Layout> {
    const { subtype, fileHandle, credential } = wish;
    const terms = { ...EVERYTHING, minLength: 0, wantsSignal: false, maxBytes: LAYOUT_BYTES };
    const request = stripedOp.layoutGet({ ...terms, type, subtype: Subtype[subtype], stateid: ANONYMOUS_STATEID });
    const options = { credential, noDelay: true, sameEpoch: true };
    const [, { stateid, segments }] = await context.mds.call([op.putFh(fileHandle), request], options);
    const layout = new Layout(context, wish, stateid);
    try {
      const content = segments[0]?.content;
      if (segments.length > 1 || content?.type !== type) throw new xdr.XdrError('there is not exactly one layout');
      layout.placement = placementIn(content.body, subtype);
      return layout;
    } catch (error) {
      await layout.giveBack();
      throw error;
    }
  }

  get isHeld(): boolean {
    return this.#returned === undefined && this.#epoch === this.context.mds.epoch;
  }

  /** The layout is not returned while `work` runs (RFC 5661, section 12.5.5.1). */
  async during<T>(work: () => Promise<T>): Promise<T> {
    this.#users++;
    try {
      return await work();
    } finally {
      if (--this.#users === 0) this.#idle.notify();
    }
  }

  /** Gives whether a recall is for this layout. */
  noteRecall(stateid: Stateid): boolean {
    if (!stateid.other.equals(this.stateid.other)) return false;
    if (seqidDistance(stateid.seqid, this.stateid.seqid) > 0) this.stateid = stateid;
    return true;
  }

  /** A name has come or gone at a server other than the first, which is told soon (section 5.5). */
  count(change: 'added' | 'removed'): void {
    this.#uncommitted[change]++;
    this.#uncommitted.at = Date.now();
    this.#commitTimer ??= setTimeout(() => void this.#commit(), COMMIT_DELAY_MS).unref();
  }

  /** Gives whether the server is known to have ended the layout. Never rejects. */
  giveBack(): Promise<boolean> {
    this.#returned ??= this.#return().finally(() => this.#row?.remove());
    return this.#returned;
  }

  async #return(): Promise<boolean> {
    while (this.#users > 0) await this.#idle.wait();
    await this.#commit();
    const { stateid } = this;
    const scope = { kind: 'file', ...EVERYTHING, stateid, body: Buffer.alloc(0) } as const;
    try {
      await this.#send(op.layoutReturn({ reclaim: false, type, iomode: 'any', scope }));
      return true;
    } catch (error) {
      // A recall has overtaken the return.
      if (hasStatus(error, 'OLD_STATEID') && stateid !== this.stateid) return this.#return();
      if (!hasStatus(error, 'EXPIRED', 'ADMIN_REVOKED', 'DELEG_REVOKED'))
        return hasStatus(error, 'STALE', 'STALE_CLIENTID', 'STALE_STATEID', 'BAD_STATEID');
      await this.context.mds.call([op.freeStateid({ ...stateid, seqid: 0 })], { sameEpoch: true }).catch(ignore);
      return true;
    }
  }

  /** The names are already safe, so counts that the server does not take are dropped. */
  #commit(): Promise<void> {
    clearTimeout(this.#commitTimer);
    this.#commitTimer = undefined;
    return this.#commits.run(async () => {
      const { added, removed, at } = this.#uncommitted;
      if (added + removed === 0) return;
      this.#uncommitted = { added: 0, removed: 0, at };
      const lastUpdate = { seconds: BigInt(Math.floor(at / 1000)), nanoseconds: (at % 1000) * 1e6 };
      const update = { type, body: xdr.encode(layoutUpdate, { kind: 'directory', added, removed, lastUpdate }) };
      const terms = { ...EVERYTHING, reclaim: false, lastByteWritten: undefined, modifyTime: undefined };
      await this.#send(op.layoutCommit({ ...terms, stateid: this.stateid, update })).catch((error: unknown) =>
        this.context.log.debug({ reason: messageOf(error) }, 'a directory was not committed'),
      );
    });
  }

  async #send(request: Request): Promise<void> {
    const { mds } = this.context;
    const { fileHandle, credential } = this.wish;
    if (this.#epoch === mds.epoch)
      await mds.call([op.putFh(fileHandle), request], { credential, lane: 'urgent', sameEpoch: true });
  }
}
