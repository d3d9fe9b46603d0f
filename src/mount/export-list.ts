/**
 * Finds the exports below a directory. NFSv4 has no list of them: a server joins them into one tree with made-up
 * directories, and each export begins where the file system changes (RFC 5661, section 7.3).
 */
import type { Nfs4Client } from '../nfs4/client.js';
import { hasStatus, Nfs4Error } from '../nfs4/errors.js';
import { type Attributes, maskOf } from '../nfs4/wire/attributes.js';
import { op } from '../nfs4/wire/compound.js';
import type { FileHandle } from '../nfs4/wire/types.js';
import { KiB } from '../support/range.js';
import { layoutTypeName } from './inspection.js';

/** An export that holds only directories looks like part of the made-up tree, so the search must stop somewhere. */
const MAX_LOOKUPS = 512;
const MAX_DEPTH = 8;
const PAGE_BYTES = 32 * KiB;

export interface FoundExport {
  readonly path: string;
  /** Its layout types. */
  readonly offered: readonly string[];
  /** Why it cannot be looked into, with these options. */
  readonly problem?: string;
}

const FACTS = op.getAttr(maskOf('fsid', 'layoutTypes'));

const offeredIn = ({ layoutTypes = [] }: Attributes): string[] => layoutTypes.map(layoutTypeName);

const isSameFileSystem = ({ fsid }: Attributes, other: Attributes | undefined): boolean =>
  fsid?.major === other?.fsid?.major && fsid?.minor === other?.fsid?.minor;

function problemOf(error: unknown): string {
  if (hasStatus(error, 'WRONGSEC')) return 'needs another sec= or xprtsec=';
  if (hasStatus(error, 'MOVED')) return 'refers to another location';
  if (error instanceof Nfs4Error) return `refused with NFS4ERR_${error.code}`;
  throw error;
}

class Search {
  #lookups = 0;

  constructor(private readonly client: Nfs4Client) {}

  /** The exports at and below a directory. `parent` has the attributes of the one above. */
  async at(
    path: string,
    handle: FileHandle,
    facts: Attributes,
    parent?: Attributes,
    depth = 0,
  ): Promise<FoundExport[]> {
    const self = !isSameFileSystem(facts, parent) ? [{ path, offered: offeredIn(facts) }] : [];
    if (facts.layoutTypes?.length || depth === MAX_DEPTH) return self;
    const entries = await this.#list(handle);
    const isMadeUp = entries.every(({ attributes: { type = 'directory' } }) => type === 'directory');

    const below: FoundExport[] = [];
    for (const { name, attributes } of entries) {
      const mayLeadOn = isMadeUp || !isSameFileSystem(facts, attributes);
      if ((attributes.type ?? 'directory') !== 'directory' || !mayLeadOn || ++this.#lookups > MAX_LOOKUPS) continue;
      const childPath = `${path === '/' ? '' : path}/${name}`;
      try {
        const [, , child, childFacts] = await this.client.call([op.putFh(handle), op.lookup(name), op.getFh(), FACTS]);
        below.push(...(await this.at(childPath, child, childFacts, facts, depth + 1)));
      } catch (error) {
        if (!hasStatus(error, 'ACCESS', 'NOENT'))
          below.push({ path: childPath, offered: [], problem: problemOf(error) });
      }
    }
    return isMadeUp && below.length > 0 ? below : [...self, ...below];
  }

  async #list(directory: FileHandle): Promise<{ name: Buffer; attributes: Attributes }[]> {
    const entries = [];
    const sizes = { maxNameBytes: PAGE_BYTES, maxBytes: PAGE_BYTES, mask: maskOf('type', 'fsid', 'readError') };
    try {
      for (
        let from: { cookie: bigint; verifier: Buffer } = { cookie: 0n, verifier: Buffer.alloc(8) };
        entries.length < MAX_LOOKUPS;
      ) {
        const [, page] = await this.client.call([op.putFh(directory), op.readDir({ ...from, ...sizes })]);
        entries.push(...page.entries);
        const last = page.entries.at(-1);
        if (page.eof || last === undefined) break;
        from = { cookie: last.cookie, verifier: page.verifier };
      }
    } catch (error) {
      if (!(error instanceof Nfs4Error)) throw error;
    }
    return entries;
  }
}

export async function findExports(client: Nfs4Client, root: FileHandle, path: string): Promise<FoundExport[]> {
  const [, facts] = await client.call([op.putFh(root), FACTS]);
  const found = await new Search(client).at(path, root, facts);
  return found.sort((a, b) => a.path.localeCompare(b.path));
}

/** The layout types of the file system that holds an object. */
export async function layoutsOffered(client: Nfs4Client, handle: FileHandle): Promise<string[]> {
  return offeredIn((await client.call([op.putFh(handle), FACTS]))[1]);
}
