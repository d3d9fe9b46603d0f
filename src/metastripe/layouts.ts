/** Every metadata layout that the mount holds, and the callbacks and events that take them away. */
import { hasStatus, Nfs4Error } from '../nfs4/errors.js';
import { handleKey } from '../nfs4/state/context.js';
import { maskOf } from '../nfs4/wire/attributes.js';
import type { Callbacks } from '../nfs4/wire/callback-operations.js';
import { op } from '../nfs4/wire/compound.js';
import type { ArgsOf } from '../nfs4/wire/operation.js';
import { type FileHandle, fsidKey } from '../nfs4/wire/types.js';
import { ignore } from '../support/async.js';
import { now } from '../support/clock.js';
import { messageOf } from '../support/errors.js';
import type { Volume } from '../vfs/inodes/volume.js';
import { XdrError } from '../xdr/index.js';
import type { Context } from './context.js';
import { Layout, type LayoutWish } from './layout.js';
import { PrivateUse } from './wire.js';

const MAX_LAYOUTS = 1024;

/** How long a layout is not asked for again: when the server is busy with it, and when it has none to give. */
const PAUSE_MS = { busy: 250, refused: 10_000 };

/** What is known of the layout of one directory or file system. */
interface Slot {
  /** Resolves when the server has answered. */
  asked: Promise<void>;
  layout?: Layout;
  /** Why there is none. */
  reason?: string;
  /** Infinity as long as the server may hold a layout for this slot. */
  retryAt: number;
}

const directoryKey = (fileHandle: FileHandle): string => `/${handleKey(fileHandle)}`;

const keyOf = ({ subtype, fileHandle, volume }: LayoutWish): string =>
  subtype === 'directory' ? directoryKey(fileHandle) : fsidKey(volume.fsid);

export class Layouts {
  recalls = 0;
  /** Least recently used first. */
  readonly #slotByKey = new Map<string, Slot>();
  readonly #isOfferedByVolume = new WeakMap<Volume, boolean>();
  #suspensions = 0;

  constructor(private readonly context: Context) {
    const { mds } = context;
    mds.onCallback('recallLayout', (recall) => this.#onRecall(recall));
    mds.on('doubt', () => void this.#returnAll());
  }

  get size(): number {
    return this.#layouts().filter(({ isHeld }) => isHeld).length;
  }

  /** Whether the file system of `fileHandle` lists the layout type (section 7). */
  async isOffered({ volume, fileHandle, credential }: Omit<LayoutWish, 'subtype'>): Promise<boolean> {
    let isOffered = this.#isOfferedByVolume.get(volume);
    if (isOffered === undefined) {
      const requests = [op.putFh(fileHandle), op.getAttr(maskOf('layoutTypes'))] as const;
      const [, { layoutTypes = [] }] = await this.context.mds.call(requests, { credential });
      isOffered = layoutTypes.includes(PrivateUse.layoutType);
      this.#isOfferedByVolume.set(volume, isOffered);
    }
    return isOffered;
  }

  /** The layout, or why there is none just now. Asks the server if it has to. Never rejects. */
  async get(wish: LayoutWish): Promise<Layout | string> {
    if (this.#suspensions > 0) return 'layouts are suspended';
    const key = keyOf(wish);
    const known = this.#slotByKey.get(key);
    const slot = known !== undefined && now() < known.retryAt ? known : this.#ask(wish);
    this.#slotByKey.delete(key);
    this.#slotByKey.set(key, slot);
    if (known === undefined) this.#makeRoom();
    await slot.asked;
    return slot.layout?.isHeld ? slot.layout : (slot.reason ?? 'the layout has just been returned');
  }

  /** Asks for nothing. */
  heldFor(directory: FileHandle): Layout | undefined {
    const layout = this.#slotByKey.get(directoryKey(directory))?.layout;
    return layout?.isHeld ? layout : undefined;
  }

  /** Gives whether the server is known to have ended it. Never rejects. */
  async giveBack(layout: Layout): Promise<boolean> {
    const isEnded = await layout.giveBack();
    const slot = this.#slotByKey.get(keyOf(layout.wish));
    if (slot?.layout === layout) Object.assign(slot, { layout: undefined, retryAt: now() + PAUSE_MS.busy });
    return isEnded;
  }

  /** Gives back every layout, and asks for none until `until` has settled. Gives whether the server has them all. */
  async suspend(until: Promise<unknown>): Promise<boolean> {
    const returned = Promise.all([...this.#slotByKey.values()].map(({ asked }) => asked)).then(() => this.#returnAll());
    this.#holdOff(Promise.allSettled([returned, until]));
    return returned;
  }

  #holdOff(until: Promise<unknown>): void {
    this.#suspensions++;
    void until.catch(ignore).then(() => this.#suspensions--);
  }

  #layouts(): Layout[] {
    return [...this.#slotByKey.values()].flatMap(({ layout }) => layout ?? []);
  }

  async #returnAll(layouts = this.#layouts()): Promise<boolean> {
    return (await Promise.all(layouts.map((layout) => this.giveBack(layout)))).every(Boolean);
  }

  #ask(wish: LayoutWish): Slot {
    const granted = (layout: Layout): void => {
      slot.layout = layout;
    };
    const refused = (error: unknown): void => {
      const isBusy = hasStatus(error, 'LAYOUTTRYLATER', 'RECALLCONFLICT', 'DELAY', 'GRACE', 'STALE_CLIENTID');
      slot.reason = hasStatus(error, 'LAYOUTUNAVAILABLE') ? 'the server has no layout for it' : messageOf(error);
      slot.retryAt = now() + (isBusy ? PAUSE_MS.busy : PAUSE_MS.refused);
      const level = error instanceof XdrError ? 'warn' : 'debug';
      this.context.log[level]({ subtype: wish.subtype, reason: slot.reason }, 'no metadata layout');
    };
    // A filehandle layout is returned by the handle that it was got by, which must therefore last.
    const fileHandle = (wish.subtype === 'fileHandle' && wish.volume.root) || wish.fileHandle;
    const asked = Layout.get(this.context, { ...wish, fileHandle }).then(granted, refused);
    const slot: Slot = { asked, retryAt: Infinity };
    return slot;
  }

  /** A slot stays until its layout is back, so that a second one is not asked for meanwhile. */
  #makeRoom(): void {
    let excess = this.#slotByKey.size - MAX_LAYOUTS;
    for (const [key, { layout, retryAt }] of this.#slotByKey) {
      if (excess-- <= 0) return;
      if (layout !== undefined) void this.giveBack(layout);
      else if (retryAt < Infinity) this.#slotByKey.delete(key);
    }
  }

  #onRecall({ type, iomode, scope }: ArgsOf<Callbacks['recallLayout']>): void {
    const isNamed = (layout: Layout): boolean => {
      if (scope.kind === 'file') return layout.noteRecall(scope.stateid);
      return scope.kind === 'all' || fsidKey(layout.wish.volume.fsid) === fsidKey(scope.fsid);
    };
    const recalled = type === PrivateUse.layoutType ? this.#layouts().filter(isNamed) : [];
    const [first] = recalled;
    if (first === undefined) throw new Nfs4Error('NOMATCHING_LAYOUT');
    this.recalls += recalled.filter(({ isHeld }) => isHeld).length;
    const returned = this.#returnAll(recalled);
    if (scope.kind === 'file') return;

    // The last return must echo the recall, and would take a newer layout with it (RFC 5661, section 12.5.5.2.1.5).
    const echo = [op.putFh(first.wish.fileHandle), op.layoutReturn({ reclaim: false, type, iomode, scope })];
    this.#holdOff(returned.then(() => this.context.mds.call(echo, { lane: 'urgent' })));
  }
}
