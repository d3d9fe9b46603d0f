/** Chooses which layout types to try on each file system. */
import type { Ledger } from '../handover/ledger.js';
import { fsidKey, LayoutType } from '../nfs4/wire/types.js';
import { ignore } from '../support/async.js';
import { now } from '../support/clock.js';
import { messageOf } from '../support/errors.js';
import type { DriverContext, DriverFileSystem, LayoutDriver, LayoutName } from './driver.js';
import type { FileSystemTraits } from './host.js';
import { type DataHome, MdsService } from './mds-service.js';
import { ServiceNotes } from './service-notes.js';

/** A driver that is loaded only if a file system offers its type. */
export interface DriverSource {
  readonly name: LayoutName;
  load(context: DriverContext): Promise<LayoutDriver>;
  /** Its layouts point into the MDS's own file system. */
  readonly isOnDisks?: boolean;
  /** Why the mount must not use this type now, if it must not. */
  whyBarred?(): string | undefined;
}

/** Drafts of a layout type used its number plus this, the start of the private range (RFC 5661, section 3.3.13). */
const PRIVATE_USE = 0x8000_0000;

const SUSPENSION_MS = 10_000;
const MAX_FILE_SYSTEMS = 1024;

/** A layout type that a file system offers and that we have a driver for. */
export class Offer {
  #prepared: { epoch: number; done: Promise<void> } | undefined;
  #suspension: { until: number; reason: string } | undefined;

  constructor(
    readonly driver: LayoutDriver,
    readonly type: number,
  ) {}

  /** Why no file should ask for this type just now, if there is a reason. */
  get suspendedFor(): string | undefined {
    return this.#suspension !== undefined && now() < this.#suspension.until ? this.#suspension.reason : undefined;
  }

  suspend(reason: string): void {
    this.#suspension = { until: now() + SUSPENSION_MS, reason };
    this.#prepared = undefined;
  }

  async prepare(epoch: number, fileSystem: DriverFileSystem): Promise<void> {
    if (this.#prepared?.epoch !== epoch)
      this.#prepared = { epoch, done: this.driver.prepare?.(fileSystem) ?? Promise.resolve() };
    await this.#prepared.done;
  }
}

/** Matches the types that each file system offers with the user's preference (RFC 5661, section 12.6). */
export class LayoutTypes {
  readonly #driverByName = new Map<LayoutName, Promise<LayoutDriver | undefined>>();
  readonly #loadFailureByName = new Map<LayoutName, string>();
  readonly #offersByFsid = new Map<string, Promise<readonly Offer[]>>();
  readonly #serviceByFsid = new Map<string, MdsService>();
  readonly #inheritedNotes: Map<string, ServiceNotes>;

  constructor(
    private readonly sources: readonly DriverSource[],
    private readonly context: DriverContext,
    private readonly smallFileBytes?: number,
    private readonly ledger?: Ledger,
  ) {
    this.#inheritedNotes = ServiceNotes.inherit(ledger);
  }

  /** What is known of the MDS as a way to this file system's data. */
  serviceOf({ fsid, layoutTypes = [] }: FileSystemTraits): MdsService {
    const key = fsidKey(fsid);
    let service = this.#serviceByFsid.get(key);
    if (service === undefined) {
      if (this.#serviceByFsid.size >= MAX_FILE_SYSTEMS) {
        for (const { notes } of this.#serviceByFsid.values()) notes.clear();
        this.#serviceByFsid.clear();
      }
      const notes = this.#inheritedNotes.get(key) ?? new ServiceNotes(this.ledger, key);
      this.#inheritedNotes.delete(key);
      const [best] = this.#sourcesFor(layoutTypes);
      const home: DataHome = best === undefined ? 'mds' : best.isOnDisks ? 'disks' : 'servers';
      service = new MdsService(this.context.mds, this.context.log, home, this.smallFileBytes, notes);
      this.#serviceByFsid.set(key, service);
    }
    return service;
  }

  /** Why a file system has no offers. */
  whyNone({ layoutTypes = [] }: FileSystemTraits): string {
    if (this.sources.length === 0) return 'layouts are turned off';
    const bars = this.#sourcesFor(layoutTypes).flatMap(
      (source) => source.whyBarred?.() ?? this.#loadFailureByName.get(source.name) ?? [],
    );
    if (bars.length > 0) return bars.join('; ');
    return layoutTypes.length === 0
      ? 'the export offers no layouts'
      : 'the export offers none of the chosen layout types';
  }

  /** Best first. */
  offersOf(fileSystem: FileSystemTraits): Promise<readonly Offer[]> {
    const { fsid, layoutTypes = [] } = fileSystem;
    const sources = this.#sourcesFor(layoutTypes).filter((source) => source.whyBarred?.() === undefined);
    const key = `${fsidKey(fsid)} ${sources.map(({ name }) => name)}`;
    let offers = this.#offersByFsid.get(key);
    if (offers === undefined) {
      if (this.#offersByFsid.size >= MAX_FILE_SYSTEMS) this.#offersByFsid.clear();
      offers = this.#match(sources, layoutTypes);
      this.#offersByFsid.set(key, offers);
    }
    return offers;
  }

  /** Even one that is barred. */
  async driverOf(type: number): Promise<LayoutDriver | undefined> {
    const [source] = this.#sourcesFor([type]);
    return source && this.#load(source);
  }

  async close(): Promise<void> {
    await Promise.all(
      [...this.#driverByName.values()].map((loading) => loading.then((driver) => driver?.close?.()).catch(ignore)),
    );
  }

  #sourcesFor(offered: readonly number[]): DriverSource[] {
    return this.sources.filter(({ name }) => offered.some((type) => type % PRIVATE_USE === LayoutType[name]));
  }

  async #match(sources: readonly DriverSource[], offered: readonly number[]): Promise<Offer[]> {
    const offers: Offer[] = [];
    for (const source of sources) {
      const driver = await this.#load(source);
      if (driver === undefined) continue;
      const type = driver.types.find((candidate) => offered.includes(candidate));
      if (type !== undefined) offers.push(new Offer(driver, type));
    }
    return offers;
  }

  /** A load can fail, as when the package is replaced under a running mount. That must not cost any file its bytes. */
  #load(source: DriverSource): Promise<LayoutDriver | undefined> {
    const doWithout = (error: unknown): undefined => {
      const reason = `the ${source.name} driver could not be loaded: ${messageOf(error)}`;
      this.#loadFailureByName.set(source.name, reason);
      this.context.log.warn({ reason }, 'a layout type cannot be used');
    };
    const loading = this.#driverByName.get(source.name) ?? source.load(this.context).catch(doWithout);
    this.#driverByName.set(source.name, loading);
    return loading;
  }
}
