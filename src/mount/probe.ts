/** Reads a few pages of a file by its layout and through the MDS, and compares the two. */
import { constants } from 'node:fs';
import { op } from '../nfs4/wire/compound.js';
import { ANONYMOUS_STATEID } from '../nfs4/wire/types.js';
import { isMdsRefusal } from '../pnfs/mds-service.js';
import { PAGE } from '../support/slab.js';
import { ROOT_NODE } from '../vfs/file-system.js';
import type { OpenExport } from './export.js';
import type { FileLayout } from './inspection.js';

const MAX_PROBES = 32;

/** `unproven`: the pages hold only zeros, as any copy would, or the file changed meanwhile. */
export type Comparison =
  | { readonly kind: 'same' | 'unproven' }
  | { readonly kind: 'different'; readonly offset: number }
  | { readonly kind: 'refused'; readonly reason: string };

export interface Page {
  readonly offset: number;
  readonly bytes: Buffer;
}

/** An offset on each stripe of the first ranges that hold data. */
function probeOffsets({ ranges }: FileLayout): number[] {
  return ranges
    .slice(0, MAX_PROBES)
    .flatMap(({ offset, length, stripeUnit = 0, mirrors }) =>
      (mirrors[0]?.stripes ?? []).map((_, index) => offset + index * stripeUnit).filter((at) => at < offset + length),
    )
    .slice(0, MAX_PROBES);
}

/** Reads as an application on the mount would. */
export async function readPages(
  { client, fileSystem }: OpenExport,
  names: string[],
  layout: FileLayout,
): Promise<Page[]> {
  const caller = client.options.identity.credential;
  let node = ROOT_NODE;
  for (const name of names) {
    const found = (await fileSystem.lookup(caller, node, Buffer.from(name))).node;
    if (found === undefined) throw new Error('it does not exist');
    node = found;
  }
  const flags = constants.O_RDONLY | constants.O_DIRECT;
  const { handle } = await fileSystem.open(caller, node, flags);
  const pages: Page[] = [];
  try {
    for (const offset of probeOffsets(layout))
      await fileSystem.read(handle, { offset, length: PAGE, flags }, (data) => {
        pages.push({ offset, bytes: Buffer.concat(data) });
      });
  } finally {
    await fileSystem.release(handle);
  }
  return pages;
}

/** A difference counts only if the devices still give the same afterwards, since the file may be in use. */
export async function compareWithMds(
  opened: OpenExport,
  names: string[],
  layout: FileLayout,
  pages: readonly Page[],
): Promise<Comparison> {
  try {
    const offset = await firstDifference(opened, names, pages);
    if (offset === undefined) return { kind: pages.some(({ bytes }) => bytes.some(Boolean)) ? 'same' : 'unproven' };
    const again = await readPages(opened, names, layout);
    const isSteady = pages.every(({ bytes }, index) => again[index]?.bytes.equals(bytes));
    return isSteady ? { kind: 'different', offset } : { kind: 'unproven' };
  } catch (error) {
    if (isMdsRefusal(error)) return { kind: 'refused', reason: error.message };
    throw error;
  }
}

function firstDifference(
  { client, fileSystem }: OpenExport,
  names: string[],
  pages: readonly Page[],
): Promise<number | undefined> {
  const { credential } = client.options.identity;
  return fileSystem.withInodeAt(credential, Buffer.from(names.join('/')), async ({ fileHandle }) => {
    for (const { offset, bytes } of pages) {
      const read = op.read({ stateid: ANONYMOUS_STATEID, offset, length: bytes.length });
      const [, { data, eof }] = await client.call([op.putFh(fileHandle), read]);
      if (!data.equals(eof ? bytes : bytes.subarray(0, data.length))) return offset;
    }
    return undefined;
  });
}
