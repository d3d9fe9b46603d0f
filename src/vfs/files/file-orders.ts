/** The orders in which programs go through the files or subdirectories of a directory. They are hints, and promise nothing. */
import type { Inode } from '../inodes/inode.js';
import type { NameCache, PageEntry } from '../inodes/name-cache.js';

/** As the server lists them, as a shell sorts them, and as they are numbered: 9 before 10. */
export const ORDER_KINDS = ['listed', 'sorted', 'numbered'] as const;
export type OrderKind = (typeof ORDER_KINDS)[number];

type Kept = 'file' | 'directory';

const isBefore = {
  sorted: (a: string, b: string): boolean => a < b,
  numbered: (a: string, b: string): boolean => (a.length === b.length ? a < b : a.length < b.length),
};

/** Whether one of the orders of names has `a` before `b`. */
export function ascends(a: Buffer, b: Buffer): boolean {
  return Object.values(isBefore).some((test) => test(a.toString('latin1'), b.toString('latin1')));
}

export class Order {
  readonly entries: PageEntry[] = [];
  readonly #positions = new Map<Inode, number>();

  constructor(
    readonly kind: OrderKind,
    private readonly type: Kept,
  ) {}

  positionOf(inode: Inode): number | undefined {
    return this.#positions.get(inode);
  }

  add(entries: readonly PageEntry[]): this {
    for (const entry of entries)
      if (entry.inode?.type === this.type) this.#positions.set(entry.inode, this.entries.push(entry) - 1);
    return this;
  }
}

interface Orders extends Partial<Record<OrderKind, Order>> {
  readonly listed: Order;
  /** How many of the listing's entries `listed` has seen. */
  seen: number;
}

/** They last as long as the listing that they were made from. */
const ordersByType = {
  file: new WeakMap<readonly PageEntry[], Orders>(),
  directory: new WeakMap<readonly PageEntry[], Orders>(),
};

/** Of the cached listing. Names are in no order until the listing is whole. */
export function orderOf(
  { listing, isWhollyListed }: NameCache,
  kind: OrderKind,
  type: Kept = 'file',
): Order | undefined {
  const ordersByListing = ordersByType[type];
  if (listing.length === 0) return undefined;
  const orders: Orders = ordersByListing.get(listing) ?? { listed: new Order('listed', type), seen: 0 };
  ordersByListing.set(listing, orders);
  orders.listed.add(listing.slice(orders.seen));
  orders.seen = listing.length;
  if (kind !== 'listed' && isWhollyListed)
    orders[kind] ??= new Order(kind, type).add(
      orders.listed.entries
        .map((entry) => ({ entry, name: entry.name.toString('latin1') }))
        .sort((a, b) => (isBefore[kind](a.name, b.name) ? -1 : 1))
        .map(({ entry }) => entry),
    );
  return orders[kind];
}

/** The directory that comes next, for one who has gone from `before` to its neighbour `directory`. */
export function directoryAfter(before: Inode, directory: Inode): Inode | undefined {
  const parent = directory.place?.parent;
  if (parent?.names === undefined || before.place?.parent !== parent) return undefined;
  for (const kind of ORDER_KINDS) {
    const order = orderOf(parent.names, kind, 'directory');
    const position = order?.positionOf(directory) ?? NaN;
    if (order?.positionOf(before) === position - 1) return order.entries[position + 1]?.inode;
  }
  return undefined;
}
