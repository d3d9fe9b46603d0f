/** The junctions that the kernel knows, by their nodes and by their names. Each lasts until the kernel forgets it. */
import { constants } from 'node:fs';
import type { Ledger, RowOf } from '../handover/ledger.js';
import type { RecordOf } from '../handover/records.js';
import { hasStatus } from '../nfs4/errors.js';
import { now } from '../support/clock.js';
import { ErrnoError } from '../support/errors.js';
import { type Absence, type Caller, type Entry, HeldNameRefused, type NodeId } from '../vfs/file-system.js';
import type { FileSystemOptions } from '../vfs/options.js';
import { Referral } from '../vfs/server/referral.js';
import { credentialOf } from '../vfs/server/server.js';
import { Junction, type Route } from './junction.js';
import type { Aliases, Bearings, Member, Passage, Target } from './members.js';

/** A name in a directory. `node` is the kernel's for that directory, and `path` is its path in the mount. */
export interface Site extends Target {
  readonly node: NodeId;
  readonly name: Buffer;
  readonly path: string;
}

/** Makes the way to where a referral leads. `from` gave the referral, for the junction at `path`. */
export type Guide = (referral: Referral, from: Member, path: string) => Route;

const keyOf = (parent: NodeId, name: Buffer): string => `${parent}/${name.toString('latin1')}`;

/** In a form that can be compared. Servers rotate their lists, to spread the load. */
const summaryOf = (locations: Referral['locations']): string =>
  JSON.stringify(
    locations.flatMap(({ servers, path }) => ['', ...servers].map((at) => `${at}:${path.join('/')}`)).sort(),
  );

interface Known {
  readonly junction: Junction;
  readonly key: string | undefined;
  readonly row: RowOf<'junctions'> | undefined;
}

export class Junctions {
  readonly #byNode = new Map<NodeId, Known>();
  readonly #byKey = new Map<string, Junction>();
  /** How long a referral is believed. */
  readonly #validMs: number;

  constructor(
    private readonly aliases: Aliases,
    private readonly guide: Guide,
    private readonly options: FileSystemOptions,
    private readonly ledger: Ledger | undefined,
  ) {
    this.#validMs = options.lookupCache === 'none' ? 0 : options.fileCacheTime.minMs;
  }

  /** Those that had not been reached are followed again. The others lead where they did, whatever the server says now. */
  inherit(memberOf: Bearings['member']): void {
    for (const row of this.ledger?.junctions.takeInherited() ?? []) {
      const record = row.value;
      const { node, target, locations, referrer, path } = record;
      const route: Route = target
        ? { follow: async () => ({ member: memberOf(target.server), inner: target.inner }), mayPass: () => false }
        : this.guide(new Referral(locations), memberOf(referrer), path);
      this.aliases.reserve(node);
      this.#add(record, route, row).references = row.mark;
    }
  }

  withNode(node: NodeId): Junction | undefined {
    return this.#byNode.get(node)?.junction;
  }

  at(parent: NodeId, name: Buffer): Junction | undefined {
    return this.#byKey.size === 0 ? undefined : this.#byKey.get(keyOf(parent, name));
  }

  isFresh(junction: Junction): boolean {
    return !junction.isBroken && now() - junction.confirmedAt < this.#validMs;
  }

  /** Looks up a junction without asking its server again. Not everyone may search the directory that holds it. */
  revisit(caller: Caller, { member, inner }: Target, junction: Junction): Promise<Entry> {
    return this.#lend(caller, junction, member.fileSystem.access(caller, inner, constants.X_OK));
  }

  /** The name has turned out to be an ordinary one, or none. */
  dissolve(parent: NodeId, name: Buffer): void {
    const junction = this.at(parent, name);
    const row = junction && this.#byNode.get(junction.node)?.row;
    row?.set({ ...row.value, name: undefined });
    this.#byKey.delete(keyOf(parent, name));
  }

  /** A member knows neither that the kernel holds a junction, nor the path in the mount of what lies beyond one. */
  refusalOf(error: unknown, lookedUp: Junction | undefined, above: Passage | undefined): unknown {
    if (!(error instanceof ErrnoError) || !this.options.allowOther) return error;
    if (lookedUp !== undefined && error.errno === 'EACCES') return new HeldNameRefused(`/${lookedUp.path}`, error);
    return above && error instanceof HeldNameRefused
      ? new HeldNameRefused(`/${above.path}${error.path}`, error, error.isOthersDirectory)
      : error;
  }

  /** For a name whose lookup has met NFS4ERR_MOVED. */
  async discover(caller: Caller, site: Site): Promise<Entry | Absence> {
    const { member, inner, name } = site;
    const referral = await member.fileSystem.referralAt(caller, inner, name).catch((error: unknown) => {
      if (!hasStatus(error, 'NOENT')) throw error;
    });
    if (referral === undefined) return { node: undefined, nameValidMs: 0 };
    const { locations } = referral;
    let junction = this.at(site.node, name);
    if (junction === undefined || junction.isBroken || junction.locations !== summaryOf(locations)) {
      this.dissolve(site.node, name);
      const path = [site.path, String(name)].filter((part) => part !== '').join('/');
      const node = this.aliases.newNode();
      const record = { node, parent: site.node, name, path, referrer: member.number, locations, target: undefined };
      const row = this.ledger?.junctions.add(record);
      junction = this.#add(record, this.guide(referral, member, path), row);
    }
    junction.confirmedAt = now();
    return this.#lend(caller, junction);
  }

  forget(node: NodeId, references: number): void {
    const known = this.#byNode.get(node);
    if (known === undefined) return;
    const { junction, key, row } = known;
    if (this.#count(junction, -references) > 0) return;
    row?.remove();
    this.#byNode.delete(node);
    if (key !== undefined && this.#byKey.get(key) === junction) this.#byKey.delete(key);
    junction.end();
  }

  #add(record: RecordOf<'junctions'>, route: Route, row: Known['row']): Junction {
    const { node, parent, name, path, locations } = record;
    const follow = async (): Promise<Target> => {
      const target = await route.follow();
      if (row?.isRemoved === false)
        row.set({ ...row.value, target: { server: target.member.number, inner: target.inner } });
      return target;
    };
    const junction = new Junction(node, path, summaryOf(locations), { ...route, follow });
    const key = name && keyOf(parent, name);
    if (key !== undefined) this.#byKey.set(key, junction);
    this.#byNode.set(node, { junction, key, row });
    return junction;
  }

  #count(junction: Junction, change: number): number {
    junction.references += change;
    const row = this.#byNode.get(junction.node)?.row;
    if (row !== undefined) row.mark = junction.references;
    return junction.references;
  }

  async #lend(caller: Caller, junction: Junction, permission?: Promise<void>): Promise<Entry> {
    this.#count(junction, 1);
    try {
      await permission;
      const found = await junction.stat(credentialOf(caller));
      // The kernel lets any user walk the names that it has cached.
      const nameValidMs = this.options.allowOther ? 0 : Math.max(0, junction.confirmedAt + this.#validMs - now());
      return { node: junction.node, nameValidMs, ...found };
    } catch (error) {
      this.forget(junction.node, 1);
      throw error;
    }
  }
}
