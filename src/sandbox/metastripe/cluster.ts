/** What the metadata servers of one file system agree on: who holds which name, and which layouts are out. */
import { layoutHint, MAX_STRIPES, PrivateUse, type SubtypeName } from '../../metastripe/wire.js';
import * as xdr from '../../xdr/index.js';
import type { Inode } from '../mds/inode.js';
import type { Mds } from '../mds/mds.js';
import type { Layout } from '../mds/states.js';
import type { Client } from '../nfs4/clients.js';
import type { Server } from '../server.js';
import { Striping, type StripingOptions } from './striping.js';

export interface MetastripeOptions extends StripingOptions {
  /** How many hold names. Those beside the MDS are `meta0`, `meta1` and so on. */
  readonly servers: number;
  /** Whether the MDS is one of them. */
  readonly includesMds: boolean;
  /** Of the servers beside the MDS: as long as the MDS's if left out. */
  readonly leaseSeconds?: number;
  /** Whether a server beside the MDS links and renames what another one holds, or answers XDEV. */
  readonly crossesServers: boolean;
  /** Lists in another order than that of the cookies. */
  readonly scramblesCookies: boolean;
}

export interface Member {
  readonly server: Server;
  readonly deviceId: Buffer;
}

export class Cluster {
  readonly members: Member[] = [];
  /** Directories that are being restriped, and the cluster itself while objects move. They get no layouts. */
  readonly inFlux = new Set<Inode | Cluster>();
  /** What LAYOUTCOMMIT has told of each directory. */
  readonly committed = new WeakMap<Inode, { added: number; removed: number }>();
  /** How often all objects have moved on to the next server. */
  moves = 0;
  readonly #stripingByDirectory = new WeakMap<Inode, Striping>();
  readonly #layoutsBySubtype = { fileHandle: new Set<Layout>(), directory: new Set<Layout>() };

  constructor(
    readonly mds: Mds,
    readonly options: MetastripeOptions,
    readonly owns: (inode: Inode) => boolean,
  ) {}

  /** The server that the object's stripe hint names. */
  homeOf({ id }: Inode): Member {
    return this.members[(id + this.moves) % this.members.length] as Member;
  }

  holderOf(directory: Inode, name: string): Member {
    const striping = this.stripingOf(directory);
    return striping.isStriped ? this.memberOf(striping, striping.stripeOf(name)) : this.homeOf(directory);
  }

  memberOf({ pattern }: Striping, stripe: number): Member {
    return this.members[pattern[stripe] as number] as Member;
  }

  stripingOf(directory: Inode): Striping {
    const known = this.#stripingByDirectory.get(directory);
    if (known !== undefined) return known;
    const hint = directory.hintByType.get(PrivateUse.layoutType);
    const stripes = (hint && xdr.decode(layoutHint, hint).stripeCount) || this.options.stripes;
    return this.stripe(directory, { ...this.options, stripes: Math.min(stripes, MAX_STRIPES) });
  }

  stripe(directory: Inode, options: StripingOptions): Striping {
    const striping = new Striping(options, this.members.length, directory.id);
    this.#stripingByDirectory.set(directory, striping);
    return striping;
  }

  add(layout: Layout, subtype: SubtypeName): void {
    this.#layoutsBySubtype[subtype].add(layout);
  }

  /** Those that are in force. */
  *layouts(subtype: SubtypeName): Generator<Layout> {
    const layouts = this.#layoutsBySubtype[subtype];
    for (const layout of layouts) {
      if (layout.file.states.has(layout)) yield layout;
      else layouts.delete(layout);
    }
  }

  directoryLayouts(directory: Inode): Layout[] {
    return directory.held('layout').filter((layout) => this.#layoutsBySubtype.directory.has(layout));
  }

  /** For a filehandle layout, `inode` is any object of the file system. */
  layoutOf(client: Client, subtype: SubtypeName, inode: Inode): Layout | undefined {
    const candidates = subtype === 'directory' ? this.directoryLayouts(inode) : [...this.layouts(subtype)];
    return candidates.find((layout) => layout.client === client);
  }

  holdsAny(client: Client): boolean {
    for (const subtype of ['fileHandle', 'directory'] as const)
      for (const layout of this.layouts(subtype)) if (layout.client === client) return true;
    return false;
  }
}
