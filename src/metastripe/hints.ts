/** Stripe hints: the server that an object prefers, and how many stripes a directory has (sections 2.6 and 5.4.2.1). */
import { handleKey } from '../nfs4/state/context.js';
import { type FileHandle, fsidKey } from '../nfs4/wire/types.js';
import type { Layout } from './layout.js';
import { type HintedAttributes, PrivateUse } from './wire.js';

/** As many as there can be cached names. Two generations of half as many are kept, the older one to be dropped whole. */
const MAX_HINTS = 200_000;

export interface Hint {
  /** The filehandle layout under which it was given. */
  readonly layout: Layout;
  readonly device: Buffer | undefined;
  readonly stripeCount: number | undefined;
}

export const withHintBits = (mask: readonly number[]): readonly number[] => [
  ...mask,
  PrivateUse.stripeDevice,
  PrivateUse.stripeCount,
];

export class Hints {
  #newer = new Map<string, Hint>();
  #older = new Map<string, Hint>();

  /** A hint ends with its layout (section 6.7.1). */
  of(fileHandle: FileHandle): Hint | undefined {
    const key = handleKey(fileHandle);
    const hint = this.#newer.get(key) ?? this.#older.get(key);
    return hint?.layout.isHeld ? hint : undefined;
  }

  /** Hints travel with the change attribute, so each revalidation renews them (section 6.7.2). */
  note(layout: Layout, fileHandle: FileHandle | undefined, attributes: HintedAttributes): void {
    const { fsid, stripeDevice: device, stripeCount } = attributes;
    if (fileHandle === undefined || fsid === undefined || fsidKey(fsid) !== fsidKey(layout.wish.volume.fsid)) return;
    if (this.#newer.size >= MAX_HINTS / 2) [this.#older, this.#newer] = [this.#newer, new Map()];
    this.#newer.set(handleKey(fileHandle), { layout, device, stripeCount });
  }
}
