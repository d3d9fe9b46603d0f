/** Metadata striping for one mount (draft-mbenjamin-nfsv4-pnfs-metastripe-03). docs/metastripe.md says what holds. */
import type { CallOptions } from '../nfs4/client.js';
import { hasStatus, Nfs4Error } from '../nfs4/errors.js';
import type { Operations } from '../nfs4/wire/compound.js';
import type { Request, ResultOf, Results } from '../nfs4/wire/operation.js';
import type { FileHandle } from '../nfs4/wire/types.js';
import type { Credential } from '../rpc/message.js';
import { sleep } from '../support/async.js';
import { now } from '../support/clock.js';
import type { Inode } from '../vfs/inodes/inode.js';
import type { MetadataRouter } from '../vfs/server/server.js';
import * as xdr from '../xdr/index.js';
import { askingForHints, is, noteHints, type RequestOf, type Subject, subjectOf } from './compound.js';
import type { Context } from './context.js';
import { Dispatcher, type Route } from './dispatcher.js';
import { Hints, withHintBits } from './hints.js';
import { Layout, type LayoutWish } from './layout.js';
import { Layouts } from './layouts.js';
import { Listings } from './listings.js';
import { replay } from './replay.js';
import { type ServerStatus, Servers } from './servers.js';
import { layoutHint, PrivateUse } from './wire.js';

export interface MetastripeOptions extends Context {
  /** How many stripes to ask for when a directory is made. The server chooses if it is left out. */
  readonly directoryStripes?: number;
}

export interface MetastripeStatus {
  readonly layoutsHeld: number;
  readonly recalls: number;
  /** All but the one that was mounted. */
  readonly servers: readonly ServerStatus[];
  /** How often the mounted server has stood in for another, by the reason. */
  readonly fallbacks: Readonly<Record<string, number>>;
}

export interface DirectoryLayout {
  readonly hash: string;
  /** The address of each stripe's server: empty if it has none that can be used. */
  readonly stripes: readonly string[];
}

/** A compound on its way. */
interface Errand {
  readonly requests: readonly Request[];
  readonly options: CallOptions;
  readonly subject: Subject;
  /** Whose layouts may be asked for. A lock has none, and goes by a hint that is already known. */
  readonly scope: Scope | undefined;
  /** The filehandle layout, without which no hint may be asked for (section 5.4.2.1). */
  readonly hinting: Layout | undefined;
}

type Scope = Omit<LayoutWish, 'subtype'>;

const held = (layout: Layout | string): Layout | undefined => (layout instanceof Layout ? layout : undefined);

export class Metastripe implements MetadataRouter {
  readonly layoutType = PrivateUse.layoutType;
  readonly #hints = new Hints();
  readonly #layouts: Layouts;
  readonly #servers: Servers;
  readonly #dispatcher: Dispatcher;
  readonly #listings: Listings;

  constructor(private readonly context: MetastripeOptions) {
    this.#layouts = new Layouts(context);
    this.#servers = new Servers(context);
    this.#dispatcher = new Dispatcher(context, this.#layouts, this.#servers);
    this.#listings = new Listings(context, this.#dispatcher);
  }

  async call<const Requests extends readonly Request[]>(
    requests: Requests,
    options: CallOptions,
    about?: Inode,
  ): Promise<Results<Requests>> {
    const subject = options.lane === undefined ? subjectOf(requests) : undefined;
    const scope = subject &&
      about && { volume: about.volume, fileHandle: subject.fileHandle, credential: options.credential };
    if (subject === undefined || (scope !== undefined && !(await this.#layouts.isOffered(scope))))
      return this.context.mds.call(requests, options);

    const hinting = scope && held(await this.#layouts.get({ ...scope, subtype: 'fileHandle' }));
    const errand = { requests, options, subject, scope, hinting };
    const last = requests.at(-1) as Request;
    const removed = this.#layoutRemovedBy(errand, about);
    const results = await (scope && is(last, 'readDir') ? this.#list(errand, scope, last) : this.#withHint(errand));
    if (hinting !== undefined) noteHints(this.#hints, hinting, requests, results);
    if (removed !== undefined) void this.#layouts.giveBack(removed);
    return results as Results<Requests>;
  }

  /** The layout of a directory, or why it has none. */
  async describe({ volume, fileHandle }: Inode, credential: Credential): Promise<DirectoryLayout | string> {
    const scope = { volume, fileHandle, credential };
    if (!(await this.#layouts.isOffered(scope))) return 'the export offers no metadata striping';
    const layout = await this.#layouts.get({ ...scope, subtype: 'directory' });
    if (typeof layout === 'string') return layout;
    const { devices = [], hashName: hash = '' } = layout.placement ?? {};
    const servers = await Promise.all(devices.map((device) => this.#servers.of(device)));
    return { hash, stripes: servers.map((server) => server?.name ?? '') };
  }

  status(): MetastripeStatus {
    const { size: layoutsHeld, recalls } = this.#layouts;
    return { layoutsHeld, recalls, servers: this.#servers.status(), fallbacks: { ...this.#dispatcher.fallbacks } };
  }

  /**
   * A silent server may still hold a change of a dead daemon's, which it refuses only while we have no layout (section
   * 6.7.1). So none is taken until that daemon's sessions have `ended`, or have had time to expire.
   */
  outlast(ended: Promise<unknown>): void {
    const { lease } = this.context.mds;
    const start = now();
    // The length of the lease is learnt only later.
    const leftMs = (): number => start + 2 * lease.durationMs - now();
    const expiry = async (): Promise<void> => {
      while (leftMs() > 0) await sleep(leftMs(), undefined, { ref: false });
    };
    void this.#layouts.suspend(Promise.race([ended, expiry()]));
  }

  /** Commits and returns every layout, and says goodbye to the other servers. Never rejects. */
  async close(): Promise<void> {
    await this.#layouts.suspend(new Promise(() => {}));
    await this.#servers.close();
  }

  /** Adds the layout hint to a new directory (section 5.3.1). */
  async #withHint(errand: Errand): Promise<unknown[]> {
    const { directoryStripes: stripeCount } = this.context;
    const {
      requests,
      subject: { index = 0 },
    } = errand;
    const request = requests[index] as Request;
    if (stripeCount === undefined || !is(request, 'create') || request.args.object.kind !== 'directory')
      return this.#send(errand);
    const unsaid = {
      leastEntries: undefined,
      usualEntries: undefined,
      mostEntries: undefined,
      stripeModulus: undefined,
    };
    const hint = { type: PrivateUse.layoutType, body: xdr.encode(layoutHint, { ...unsaid, stripeCount }) };
    const args = { ...request.args, attributes: { ...request.args.attributes, layoutHint: hint } };
    return this.#send({ ...errand, requests: requests.with(index, { ...request, args }) }).catch((error: unknown) => {
      if (!hasStatus(error, 'ATTRNOTSUPP', 'INVAL', 'BADLAYOUT', 'UNKNOWN_LAYOUTTYPE')) throw error;
      return this.#send(errand);
    });
  }

  async #send(errand: Errand): Promise<unknown[]> {
    const { mds } = this.context;
    const { options, subject, hinting } = errand;
    const { epoch } = mds;
    const requests = hinting ? askingForHints(errand.requests) : errand.requests;
    const route = await this.#routeOf(errand);
    const server = route && (await this.#dispatcher.serverOf(route));
    let isInDoubt = false;
    if (route !== undefined && server?.isFirst === false) {
      const outcome = await this.#dispatcher.send(route, server, requests, options, (done) =>
        this.#count(errand, route, done),
      );
      if (Array.isArray(outcome)) return outcome;
      ({ isInDoubt } = outcome);
    }
    if (options.sameEpoch && epoch !== mds.epoch) throw new Nfs4Error('STALE_CLIENTID');
    return isInDoubt ? replay(mds, requests, options, subject) : mds.call(requests, options);
  }

  /** A name goes by its directory's layout. All else, and a name in an unstriped directory, goes by the hint (section 4.1). */
  async #routeOf({ subject: { fileHandle, name }, scope }: Errand): Promise<Route | undefined> {
    if (name !== undefined && scope !== undefined && this.#mayBeStriped(fileHandle)) {
      const layout = held(await this.#layouts.get({ ...scope, subtype: 'directory' }));
      return layout?.placement && { layout, device: layout.placement.deviceOf(name) };
    }
    const hint = this.#hints.of(fileHandle);
    return hint?.device && { layout: hint.layout, device: hint.device };
  }

  #mayBeStriped(directory: FileHandle): boolean {
    return (this.#hints.of(directory)?.stripeCount ?? Infinity) > 1;
  }

  async #list(
    { requests, options, hinting }: Errand,
    scope: Scope,
    { args }: RequestOf<'readDir'>,
  ): Promise<unknown[]> {
    const isStriped = this.#mayBeStriped(scope.fileHandle);
    const layout = isStriped ? held(await this.#layouts.get({ ...scope, subtype: 'directory' })) : undefined;
    const stat = (hinting ? askingForHints(requests) : requests)[1] as Request;
    const page = hinting && args.mask.length > 0 ? { ...args, mask: withHintBits(args.mask) } : args;
    const { directory, ...listing } = await this.#listings.read({ ...scope, stat, page, options }, layout);
    if (hinting !== undefined)
      for (const { attributes } of listing.entries) this.#hints.note(hinting, attributes.fileHandle, attributes);
    return [undefined, directory, listing];
  }

  /** Notes, for LAYOUTCOMMIT, the names that came and went. */
  #count({ requests, subject: { index = 0 } }: Errand, { layout }: Route, results: readonly unknown[]): void {
    const [origin, request] = [requests[0] as Request, requests[index] as Request];
    const target = layout.placement && layout;
    if (is(request, 'remove')) target?.count('removed');
    else if (is(request, 'create') || is(request, 'link') || is(request, 'rename')) target?.count('added');
    else if (is(request, 'open')) {
      const { before, after } = (results[index] as ResultOf<Operations['open']>).directory;
      if (before !== after) target?.count('added');
    }
    if (is(request, 'rename') && is(origin, 'putFh')) this.#layouts.heldFor(origin.args)?.count('removed');
  }

  /** The layout of a directory that is about to be removed. */
  #layoutRemovedBy({ requests, subject: { index = 0 } }: Errand, parent: Inode | undefined): Layout | undefined {
    const request = requests[index] as Request;
    const inode = is(request, 'remove') ? parent?.names?.get(request.args)?.inode : undefined;
    return inode && this.#layouts.heldFor(inode.fileHandle);
  }
}
