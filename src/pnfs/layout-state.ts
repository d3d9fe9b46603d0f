/** A layout's stateid, and the operations that use it, in the order that RFC 5661 asks for (section 12.5.5.2). */
import type { RowOf } from '../handover/ledger.js';
import type { CallOptions, Nfs4Client } from '../nfs4/client.js';
import { hasStatus, isStateLost, Nfs4Error } from '../nfs4/errors.js';
import type { IoRight } from '../nfs4/io-right.js';
import { COMPOUND_OVERHEAD } from '../nfs4/registration.js';
import { type Attributes, maskOf } from '../nfs4/wire/attributes.js';
import { op } from '../nfs4/wire/compound.js';
import type { WireSegment } from '../nfs4/wire/layout-operations.js';
import { optional, type Request, type Results } from '../nfs4/wire/operation.js';
import { ANONYMOUS_STATEID, type FileHandle, MAX_BODY, type Stateid, seqidDistance } from '../nfs4/wire/types.js';
import { backoffMs, endsWithin, ignore, sleep, within } from '../support/async.js';
import { KiB, type Range } from '../support/range.js';
import type { Iomode } from './driver.js';
import { STAT_AFTERWARDS } from './file-requests.js';

export interface LayoutRequest extends Range {
  readonly iomode: Iomode;
  readonly minLength: number;
}

export interface Grant {
  readonly segments: readonly WireSegment[];
  readonly fileSize: number | undefined;
  readonly change: bigint | undefined;
}

const FIRST_REPLY_BYTES = 64 * KiB;
const SIZE_AFTERWARDS = optional(op.getAttr(maskOf('change', 'size')));

/** A server may hold a LAYOUTGET until its recall is satisfied, so a return waits for one no longer than this. */
const PENDING_GET_WAIT_MS = 1000;

const REPORT_PATIENCE_MS = 5000;
/** The pauses between these add up to about five seconds. */
const REPORT_TRIES = 11;

/** What a LAYOUTGET is refused with for now. */
export const TRY_AGAIN = [
  'LAYOUTTRYLATER',
  'RECALLCONFLICT',
  'RETURNCONFLICT',
  'DELAY',
  'GRACE',
  'OLD_STATEID',
] as const;

/** It wraps round to 1, never to 0 (RFC 5661, section 12.5.5.2.1.4). */
const seqidAfter = ({ seqid }: Stateid): number => (seqid % 0xffffffff) + 1;

export class LayoutState {
  /** The stateid may then be used only to commit. */
  isRecalledInBulk = false;
  #stateid: Stateid | undefined;
  #epoch: number;
  #row: RowOf<'layouts'> | undefined;
  #hasEnded = false;
  /** By whom and for what: the last request for writing, or else the first. */
  #asked: { readonly right: IoRight; readonly request: LayoutRequest } | undefined;
  /** The layout was given back before its first grant had come, so the grant goes back with this when it does. */
  #bodyOwed: Buffer | undefined;
  /** There is never more than one, so replies cannot overtake each other. */
  #pendingGet: Promise<unknown> | undefined;

  constructor(
    private readonly mds: Nfs4Client,
    private readonly fileHandle: FileHandle,
    private readonly type: number,
  ) {
    this.#epoch = mds.epoch;
  }

  get stateid(): Stateid {
    return this.#stateid ?? ANONYMOUS_STATEID;
  }

  get isAsking(): boolean {
    return this.#pendingGet !== undefined;
  }

  /** False for a recall of some earlier layout of this file. */
  noteRecall(stateid: Stateid): boolean {
    if (this.#stateid === undefined ? this.#pendingGet === undefined : !this.#stateid.other.equals(stateid.other))
      return false;
    // One step ahead: the server had not seen our LAYOUTGET, so its reply brings nothing to wait for.
    if (this.#stateid !== undefined && stateid.seqid === seqidAfter(this.#stateid)) this.#pendingGet = undefined;
    this.#advance(stateid);
    return true;
  }

  /** `gate` runs before a request first leaves. After that its reply is needed, for it may hold something to return. */
  async get(right: IoRight, request: LayoutRequest, gate: () => void): Promise<Grant> {
    const send = (stateid: Stateid): Promise<Grant> => {
      let hasLeft = false;
      const gateOnce = (): void => {
        if (!hasLeft) gate();
        hasLeft = true;
      };
      return this.#sendGet(stateid, request, { credential: right.credential, gate: gateOnce, noDelay: true });
    };
    while (this.#pendingGet !== undefined) await this.#pendingGet.catch(ignore);
    if (this.#asked === undefined || request.iomode === 'write') this.#asked = { right, request };
    const pending = this.#stateid === undefined ? right.withStateid(send) : send(this.#stateid);
    this.#pendingGet = pending;
    try {
      const grant = await pending;
      if (this.#bodyOwed !== undefined) await this.#return(this.#bodyOwed).catch(ignore);
      return grant;
    } finally {
      if (this.#pendingGet === pending) this.#pendingGet = undefined;
    }
  }

  /** Asks for a range that is already held, and has no use for the grant. Gives whether there was one. Never rejects. */
  async getAgain(request: LayoutRequest, isRecalled: () => boolean): Promise<boolean> {
    const right = this.#asked?.right;
    if (right === undefined || isRecalled() || this.#epoch !== this.mds.epoch) return false;
    const gate = (): void => {
      if (isRecalled()) throw new Nfs4Error('RECALLCONFLICT');
    };
    const outcome = this.get(right, request, gate).then(
      () => true,
      () => false,
    );
    // The return waits for this, and a server may hold a LAYOUTGET until it has the return.
    for (;;) {
      const isGranted = await within(PENDING_GET_WAIT_MS, outcome, () => new Error()).catch(ignore);
      if (isGranted !== undefined || isRecalled()) return isGranted === true;
    }
  }

  /** Never sent twice: a second copy would list blocks that the first has already made part of the file. */
  async commit(range: Range, lastByteWritten: number | undefined, body: Buffer): Promise<Attributes | undefined> {
    const update = { type: this.type, body };
    const extent = { offset: range.start, length: range.end - range.start };
    const [, , attributes] = await this.#call(
      (stateid) => [
        op.layoutCommit({ ...extent, reclaim: false, stateid, lastByteWritten, modifyTime: undefined, update }),
        STAT_AFTERWARDS,
      ],
      { atMostOnce: true },
    );
    return attributes;
  }

  /** Sends an operation that only informs the server. Gives whether it was taken. */
  async report(request: (stateid: Stateid) => Request): Promise<boolean> {
    if (this.mds.registration.minorVersion < 2 || this.isRecalledInBulk) return false;
    const options = { noDelay: true, patienceMs: REPORT_PATIENCE_MS };
    return this.#call((stateid) => [request(stateid)], options).then(
      () => true,
      () => false,
    );
  }

  /** An operation on the file that needs no stateid, as the principal that writes under this layout. */
  onFile<const Requests extends readonly Request[]>(
    requests: Requests,
    options?: CallOptions,
  ): Promise<[unknown, ...Results<Requests>]> {
    const all = [op.putFh(this.fileHandle), ...requests];
    return this.mds.call(all, { credential: this.#asked?.right.credential, lane: 'urgent', ...options }) as Promise<
      [unknown, ...Results<Requests>]
    >;
  }

  /**
   * Returns the whole layout, which covers whatever was recalled. Gives false if a bulk recall takes it instead. Fails
   * only if the server may still count it as held.
   *
   * After a failed write the return is what makes storage refuse a late copy of it, so a refusal is not taken at once.
   */
  async giveBack(body: Buffer, followsFailedWrite = false): Promise<boolean> {
    if (this.isRecalledInBulk) return false;
    if (this.#pendingGet !== undefined) await endsWithin(PENDING_GET_WAIT_MS, this.#pendingGet).catch(ignore);
    if (this.#stateid !== undefined) return followsFailedWrite ? this.#insistOnReturn(body) : this.#return(body);
    this.#bodyOwed = body;
    return true;
  }

  /** The layout has gone back, or never will. */
  end(): void {
    this.#hasEnded = true;
    this.#row?.remove();
  }

  /**
   * Ends a layout that was forgotten for the sake of `next`. A grant takes its place at the server. Without one it goes
   * back, or it would stay there for as long as the client id. Never rejects.
   */
  async endInFavourOf(next: LayoutState | undefined): Promise<void> {
    if (this.#hasEnded) return;
    const granted = next === undefined ? undefined : next.#stateid;
    if (granted === undefined) await this.#return(Buffer.alloc(0)).catch(ignore);
    else if (!granted.other.equals(this.stateid.other)) await this.#freeIfRevoked();
    this.end();
  }

  /** After a bulk recall: gets a layout for no other purpose than to return it with `body`. */
  async reportAfresh(body: Buffer): Promise<void> {
    if (this.#asked === undefined) return;
    const { right, request } = this.#asked;
    for (let attempt = 1; ; attempt++) {
      this.#stateid = undefined;
      try {
        await this.get(right, request, ignore);
        if (await this.#insistOnReturn(body)) return;
        throw new Nfs4Error('RECALLCONFLICT', 'layoutReturn');
      } catch (error) {
        if (attempt === REPORT_TRIES || !hasStatus(error, ...TRY_AGAIN)) throw error;
        await sleep(backoffMs(attempt, 10, 1000));
      }
    }
  }

  /** One LAYOUTRETURN, which fails unless the server has taken `body`. */
  async returnWith(body: Buffer): Promise<void> {
    await this.#call((stateid) => [
      op.layoutReturn({
        reclaim: false,
        type: this.type,
        iomode: 'any',
        scope: { kind: 'file', offset: 0, length: Infinity, stateid, body },
      }),
    ]);
  }

  async #insistOnReturn(body: Buffer): Promise<boolean> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.#return(body);
      } catch (error) {
        if (attempt === REPORT_TRIES || !(error instanceof Nfs4Error)) throw error;
        await sleep(backoffMs(attempt, 10, 1000));
      }
    }
  }

  async #return(body: Buffer): Promise<boolean> {
    try {
      await this.returnWith(body);
    } catch (error) {
      if (hasStatus(error, 'RECALLCONFLICT')) return false;
      if (hasStatus(error, 'STALE_CLIENTID', 'NOMATCHING_LAYOUT')) return true;
      if (!isStateLost(error) && !hasStatus(error, 'BADLAYOUT', 'STALE')) throw error;
      await this.#freeIfRevoked();
    }
    return true;
  }

  /** The server goes on reporting a revocation until its stateid is freed (RFC 5661, section 18.38.3). */
  async #freeIfRevoked(): Promise<void> {
    if (this.mds.isInGoodStanding) return;
    await this.mds.call([op.freeStateid(this.stateid)], { lane: 'urgent' }).catch(ignore);
  }

  async #sendGet(
    stateid: Stateid,
    request: LayoutRequest,
    options: CallOptions,
    maxBytes = FIRST_REPLY_BYTES,
  ): Promise<Grant> {
    const { iomode, start, end, minLength } = request;
    const limit = Math.min(MAX_BODY, this.mds.limits.maxResponse - COMPOUND_OVERHEAD);
    const args = {
      wantsSignal: false,
      type: this.type,
      iomode,
      offset: start,
      length: end - start,
      minLength,
      stateid,
    };
    try {
      const get = op.layoutGet({ ...args, maxBytes: Math.min(maxBytes, limit) });
      const [, granted, attributes] = await this.mds.call([op.putFh(this.fileHandle), get, SIZE_AFTERWARDS], options);
      this.#epoch = this.mds.epoch;
      this.#advance(granted.stateid);
      return { segments: granted.segments, fileSize: attributes?.size, change: attributes?.change };
    } catch (error) {
      if (!hasStatus(error, 'TOOSMALL', 'REP_TOO_BIG')) throw error;
      if (maxBytes < limit) return this.#sendGet(stateid, request, options, limit);
      if (end - start <= minLength) throw error;
      return this.#sendGet(stateid, { ...request, end: start + minLength }, options, limit);
    }
  }

  async #call<const Requests extends readonly Request[]>(
    requests: (stateid: Stateid) => Requests,
    options?: CallOptions,
  ): Promise<[unknown, ...Results<Requests>]> {
    const gate = (): void => {
      if (this.#epoch !== this.mds.epoch) throw new Nfs4Error('STALE_CLIENTID', 'the layout');
    };
    for (;;) {
      const shown = this.#stateid;
      if (shown === undefined) throw new Nfs4Error('BADLAYOUT');
      try {
        return await this.onFile(requests(shown), { ...options, gate });
      } catch (error) {
        if (!hasStatus(error, 'OLD_STATEID')) throw error;
        // A grant or a recall has crossed this request. Once it is here, the stateid is newer.
        await within(PENDING_GET_WAIT_MS, this.#pendingGet ?? Promise.resolve(), () => error).catch(ignore);
        if (this.#stateid === shown) throw error;
      }
    }
  }

  #advance(stateid: Stateid): void {
    const held = this.#stateid;
    const isNew = held === undefined || !held.other.equals(stateid.other);
    if (isNew || seqidDistance(stateid.seqid, held.seqid) > 0) this.#stateid = stateid;
    if (isNew && !this.#hasEnded) this.#row = this.mds.options.ledger?.layouts.put(this.#row, stateid.other);
  }
}
