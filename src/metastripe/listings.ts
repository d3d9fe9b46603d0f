/** Answers READDIR with PREADDIRs to all stripes at once (section 5.4.3.2), or else from the first server. */
import type { CallOptions } from '../nfs4/client.js';
import { type Operations, op } from '../nfs4/wire/compound.js';
import type { ArgsOf, Request } from '../nfs4/wire/operation.js';
import type { FileHandle } from '../nfs4/wire/types.js';
import { KiB, MiB } from '../support/range.js';
import type { Volume } from '../vfs/inodes/volume.js';
import * as xdr from '../xdr/index.js';
import type { Context } from './context.js';
import type { Dispatcher, Route } from './dispatcher.js';
import type { Layout } from './layout.js';
import { type Merged, merge, type StripeCursor } from './merge.js';
import { Disorder, type Fetch, type StripePage } from './stripe-reader.js';
import { stripedOp } from './wire.js';

const MAX_PAUSES = 1024;

/** What all stripes together are asked for in one round, and the least that one is. */
const ROUND_BYTES = { all: MiB, least: 16 * KiB };

export interface Listing {
  readonly fileHandle: FileHandle;
  readonly volume: Volume;
  /** The GETATTR that comes before each page. */
  readonly stat: Request;
  readonly page: ArgsOf<Operations['readDir']>;
  readonly options: CallOptions;
}

/** Where a listing stands between two pages. It only saves work: without it, the stripes are read from their starts. */
interface Pause {
  readonly fileHandle: FileHandle;
  /** Undefined if the first server was listing. */
  readonly layout: Layout | undefined;
  readonly position: bigint;
  readonly cursors: readonly StripeCursor[];
}

class StripeUnavailable extends Error {}

export class Listings {
  /** By the verifier that went with the page. Oldest first. */
  readonly #pauseById = new Map<bigint, Pause>();
  readonly #unorderedVolumes = new WeakSet<Volume>();
  #lastId = 0n;

  constructor(
    private readonly context: Context,
    private readonly dispatcher: Dispatcher,
  ) {}

  async read(listing: Listing, offered: Layout | undefined): Promise<StripePage> {
    const { fileHandle, page } = listing;
    const named = this.#pauseById.get(xdr.decode(xdr.uint64, page.verifier));
    const pause = named?.position === page.cookie && named.fileHandle.equals(fileHandle) ? named : undefined;
    // Each change of source costs a pass over what has been listed, so a listing stays with the first server.
    const layout = pause !== undefined && pause.layout === undefined ? undefined : offered;
    if (layout === undefined) return this.#readFrom(listing, undefined, pause);
    try {
      return await this.#readFrom(listing, layout, pause);
    } catch (error) {
      if (error instanceof Disorder) throw error;
      if (!(error instanceof StripeUnavailable)) this.dispatcher.countFallback('a stripe could not be listed');
      return this.#readFrom(listing, undefined, undefined);
    }
  }

  async #readFrom(listing: Listing, layout: Layout | undefined, pause: Pause | undefined): Promise<StripePage> {
    const { fileHandle, volume, page } = listing;
    const devices = layout?.placement?.devices ?? [];
    const stripes = layout
      ? devices.map((device, stripe) => this.#stripe(listing, { layout, device }, stripe, devices.length))
      : [this.#whole(listing)];
    const cursors = pause !== undefined && pause.layout === layout ? pause.cursors : this.#nearest(listing, layout);
    const mustSort = this.#unorderedVolumes.has(volume);
    let merged: Merged;
    try {
      merged = await merge(stripes, page.cookie, { cursors, mustSort });
    } catch (error) {
      if (!(error instanceof Disorder)) throw error;
      this.#unorderedVolumes.add(volume);
      if (error.isLate) throw error;
      merged = await merge(stripes, page.cookie, { mustSort: true });
    }
    const { directory, entries, eof } = merged;
    const position = entries.at(-1)?.cookie ?? page.cookie;
    if (!eof) this.#keep({ fileHandle, layout, position, cursors: merged.cursors });
    return { directory, entries, eof, verifier: xdr.encode(xdr.uint64, eof ? 0n : this.#lastId) };
  }

  #keep(pause: Pause): void {
    this.#pauseById.set(++this.#lastId, pause);
    this.#pauseById.delete(this.#lastId - BigInt(MAX_PAUSES));
  }

  /** For a seek: the bookmarks of any listing that paused before the position. What it saw ahead may be out of date. */
  #nearest({ fileHandle, page }: Listing, layout: Layout | undefined): StripeCursor[] | undefined {
    if (page.cookie === 0n) return undefined;
    let best: Pause | undefined;
    for (const pause of this.#pauseById.values()) {
      const isUsable = pause.layout === layout && pause.position <= page.cookie && pause.fileHandle.equals(fileHandle);
      if (isUsable && pause.position >= (best?.position ?? 0n)) best = pause;
    }
    return best?.cursors.map(({ cookie, verifier }) => ({ cookie, verifier }));
  }

  #whole({ fileHandle, stat, page, options }: Listing): Fetch {
    return async (from) => {
      const requests = [op.putFh(fileHandle), stat, stripedOp.readDir({ ...page, ...from })];
      return pageIn(await this.context.mds.call(requests, options));
    };
  }

  #stripe({ fileHandle, stat, page, options }: Listing, route: Route, stripe: number, stripes: number): Fetch {
    const maxBytes = Math.min(page.maxBytes, Math.max(ROUND_BYTES.least, Math.floor(ROUND_BYTES.all / stripes)));
    return async (from) => {
      const server = await this.dispatcher.serverOf(route);
      if (server === undefined) throw new StripeUnavailable();
      const args = {
        page: { ...page, ...from, maxBytes, maxNameBytes: maxBytes },
        stateid: route.layout.stateid,
        stripe,
      };
      const requests = [op.putFh(fileHandle), stat, stripedOp.readStripe(args)];
      const outcome = server.isFirst
        ? await this.context.mds.call(requests, options)
        : await this.dispatcher.send(route, server, requests, options);
      if (!Array.isArray(outcome)) throw new StripeUnavailable();
      return pageIn(outcome);
    };
  }
}

const pageIn = ([, directory, listing]: readonly unknown[]): StripePage =>
  ({ ...(listing as object), directory }) as StripePage;
