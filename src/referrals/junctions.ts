/** The junctions that the kernel knows, by their nodes and by their names. Each lasts until the kernel forgets it. */
import { constants } from 'node:fs';
import { hasStatus } from '../nfs4/errors.js';
import { now } from '../support/clock.js';
import { ErrnoError } from '../support/errors.js';
import { type Absence, type Caller, type Entry, HeldNameRefused, type NodeId } from '../vfs/file-system.js';
import type { FileSystemOptions } from '../vfs/options.js';
import type { Referral } from '../vfs/server/referral.js';
import { credentialOf } from '../vfs/server/server.js';
import { Junction, type Route } from './junction.js';
import type { Aliases, Member, Target } from './members.js';

/** A name in a directory. `node` is the kernel's for that directory, and `path` is its path in the mount. */
export interface Site extends Target {
  readonly node: NodeId;
  readonly name: Buffer;
  readonly path: string;
}

/** Makes the way to where a referral leads. `from` gave the referral, for the junction at `path`. */
export type Guide = (referral: Referral, from: Member, path: string) => Route;

const keyOf = (parent: NodeId, name: Buffer): string => `${parent}/${name.toString('latin1')}`;

export class Junctions {
  readonly #byNode = new Map<NodeId, { junction: Junction; key: string }>();
  readonly #byKey = new Map<string, Junction>();
  /** How long a referral is believed. */
  readonly #validMs: number;

  constructor(
    private readonly aliases: Aliases,
    private readonly guide: Guide,
    private readonly options: FileSystemOptions,
  ) {
    this.#validMs = options.lookupCache === 'none' ? 0 : options.fileCacheTime.minMs;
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
    this.#byKey.delete(keyOf(parent, name));
  }

  /** A member knows neither that the kernel holds a junction, nor the path in the mount of what lies beyond one. */
  refusalOf(error: unknown, lookedUp: Junction | undefined, above: Junction | undefined): unknown {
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
    const key = keyOf(site.node, name);
    // Servers rotate their lists, to spread the load.
    const locations = JSON.stringify(
      referral.locations.flatMap(({ servers, path }) => ['', ...servers].map((at) => `${at}:${path.join('/')}`)).sort(),
    );
    let junction = this.#byKey.get(key);
    if (junction === undefined || junction.isBroken || junction.locations !== locations) {
      const path = [site.path, String(name)].filter((part) => part !== '').join('/');
      junction = new Junction(this.aliases.newNode(), path, locations, this.guide(referral, member, path));
      this.#byKey.set(key, junction);
      this.#byNode.set(junction.node, { junction, key });
    }
    junction.confirmedAt = now();
    return this.#lend(caller, junction);
  }

  forget(node: NodeId, references: number): void {
    const known = this.#byNode.get(node);
    if (known === undefined) return;
    const { junction, key } = known;
    junction.references -= references;
    if (junction.references > 0) return;
    this.#byNode.delete(node);
    if (this.#byKey.get(key) === junction) this.#byKey.delete(key);
    junction.end();
  }

  async #lend(caller: Caller, junction: Junction, permission?: Promise<void>): Promise<Entry> {
    junction.references++;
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
