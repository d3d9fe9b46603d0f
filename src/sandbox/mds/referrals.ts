/** Directories that stand for file systems which are somewhere else (RFC 5661, sections 11.2 and 11.3). */
import { type Attributes, bitOf } from '../../nfs4/wire/attributes.js';
import { Status } from '../../nfs4/wire/status.js';
import type { Context, Handlers } from '../nfs4/context.js';
import { refuse } from '../refusal.js';
import type { Inode } from './inode.js';
import type { Mds } from './mds.js';

/** `server` is as on the wire: empty for this server, or such as `127.0.0.1.8.1` for a port of its own. */
export interface Location {
  readonly server: string;
  readonly path: string;
}

/** The operations by which a client can come upon an absent file system, besides GETATTR and READDIR. */
const REFUSED = ['getFh', 'lookup', 'lookupParent', 'access', 'open'] as const;

export class Referrals {
  readonly #locationsByInode = new WeakMap<Inode, readonly Location[]>();
  #isInstalled = false;

  constructor(private readonly mds: Mds) {}

  /** With no list, the directory is an ordinary one again. */
  set(directory: Inode, locations: readonly Location[] | undefined): void {
    if (!this.#isInstalled) this.#install(this.mds.service.handlers);
    this.#isInstalled = true;
    if (locations === undefined) this.#locationsByInode.delete(directory);
    else this.#locationsByInode.set(directory, locations);
  }

  #install(handlers: Handlers): void {
    const { getAttr, readDir } = handlers as Required<Handlers>;
    const locationsAt = (context: Context) => this.#locationsByInode.get(this.mds.current(context));
    for (const name of REFUSED) {
      const handle = handlers[name] as (context: Context, args: unknown) => unknown;
      const guarded: typeof handle = (context, args) =>
        locationsAt(context) ? refuse('MOVED') : handle(context, args);
      Object.assign(handlers, { [name]: guarded });
    }
    handlers.getAttr = (context, mask) => {
      const locations = locationsAt(context);
      if (locations === undefined) return getAttr(context, mask);
      return mask.includes(bitOf('locations')) ? attributesOf(locations) : refuse('MOVED');
    };
    handlers.readDir = (context, args) => {
      const listing = readDir(context, args);
      const { entryByName } = this.mds.current(context);
      const entries = listing.entries.map((entry) => {
        const inode = entryByName.get(entry.name.toString('latin1'))?.inode;
        if (inode === undefined || !this.#locationsByInode.has(inode) || args.mask.length === 0) return entry;
        return args.mask.includes(bitOf('readError'))
          ? { ...entry, attributes: { readError: Status.MOVED } }
          : refuse('MOVED');
      });
      return { ...listing, entries };
    };
  }
}

function attributesOf(locations: readonly Location[]): Attributes {
  const namesIn = (path: string): Buffer[] => (path.match(/[^/]+/g) ?? []).map((name) => Buffer.from(name));
  return {
    locations: {
      root: [],
      locations: locations.map(({ server, path }) => ({ servers: [server], path: namesIn(path) })),
    },
  };
}
