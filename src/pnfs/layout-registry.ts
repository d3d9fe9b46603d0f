/** Every layout that the mount holds, and the callbacks and events that take them away (RFC 5661, section 12.5.5). */
import type { Nfs4Client } from '../nfs4/client.js';
import { Nfs4Error } from '../nfs4/errors.js';
import { type Callbacks, deviceChange, deviceDeletion } from '../nfs4/wire/callback-operations.js';
import { op } from '../nfs4/wire/compound.js';
import { DeviceNotification } from '../nfs4/wire/layout-operations.js';
import type { ArgsOf } from '../nfs4/wire/operation.js';
import { type FileHandle, fsidKey } from '../nfs4/wire/types.js';
import { ignore, sleep } from '../support/async.js';
import { now } from '../support/clock.js';
import { Reader } from '../xdr/index.js';
import type { DeviceCache } from './devices.js';
import type { Iomode, LayoutDriver } from './driver.js';
import type { FileHost } from './host.js';
import type { LayoutState } from './layout-state.js';
import { LastingTrust, type Trust, WindowedTrust } from './layout-trust.js';
import { RecallWindow } from './recall-window.js';
import type { Statistics } from './statistics.js';

type Recall = ArgsOf<Callbacks['recallLayout']>;

/** How long requests are held back for a bulk recall that was answered with DELAY, so that its next try finds none. */
const BULK_RECALL_WAIT_MS = 1000;
const BULK_RECALL_POLL_MS = 10;

/**
 * A layout that is not lasting goes back once it has been idle for this long, or up to twice as long. Linux's server can
 * hold another client's WRITE until the return without having sent a recall.
 */
const IDLE_MS = 10_000;

/** A layout, as the registry sees it. */
export interface RegisteredLayout {
  readonly host: FileHost;
  readonly offer: { readonly type: number; readonly driver: LayoutDriver };
  readonly state: LayoutState;
  readonly iomode: Iomode;
  readonly isLeaving: boolean;
  wasRecalled: boolean;
  /** Set by the registry, and cleared by any use. */
  seemsIdle: boolean;
  close(): Promise<unknown>;
  giveBack(): Promise<void>;
}

export class LayoutRegistry {
  /** Oldest first. */
  readonly #layouts = new Set<RegisteredLayout>();
  readonly #window: RecallWindow;
  /** How often the server has, or may have, taken our layouts without a recall. */
  #lapses = 0;
  #bulkReturn: Promise<void> | undefined;
  #bulkRecallDueBy = 0;
  #idleCheck: NodeJS.Timeout | undefined;

  constructor(
    private readonly mds: Nfs4Client,
    private readonly devices: DeviceCache,
    private readonly statistics: Statistics,
  ) {
    this.#window = new RecallWindow(mds);
    mds.onCallback('recallLayout', (recall) => this.#onRecall(recall));
    mds.onCallback('recallAny', (recall) => this.#onRecallAny(recall));
    mds.onCallback('notifyDevices', (notifications) => this.#onDeviceNotifications(notifications));
    mds.on('doubt', () => this.#onDoubt());
    mds.on('stateLost', () => this.#onLapse());
    mds.on('stateRevoked', () => this.#onLapse());
    // Device ids do not outlive the client id (RFC 5661, section 12.2.10).
    mds.on('stateLost', () => void devices.forgetAll());
    // The server may have fenced us from its disks (RFC 5663, section 2.3.8).
    mds.on('stateRevoked', () => void devices.forgetAll());
    mds.on('devicesChanged', () => void devices.forgetAll());
  }

  get size(): number {
    return this.#layouts.size;
  }

  /** For a layout that is about to be asked for. */
  newTrust({ isLasting }: LayoutDriver): Trust {
    return isLasting ? new LastingTrust(this.mds, () => this.#lapses) : new WindowedTrust(this.mds, this.#window);
  }

  has(layout: RegisteredLayout): boolean {
    return this.#layouts.has(layout);
  }

  add(layout: RegisteredLayout): void {
    this.#layouts.add(layout);
    if (!layout.offer.driver.isLasting) this.#idleCheck ??= setInterval(() => this.#returnIdleOnes(), IDLE_MS).unref();
  }

  delete(layout: RegisteredLayout): void {
    this.#layouts.delete(layout);
  }

  /** A bulk recall has no stateid to order it by, so no layout is asked for meanwhile (section 12.5.5.2.1.5). */
  async bulkRecallDone(): Promise<void> {
    while (this.#bulkReturn !== undefined || now() < this.#bulkRecallDueBy)
      await (this.#bulkReturn ?? sleep(BULK_RECALL_POLL_MS));
  }

  async returnAll(): Promise<void> {
    await Promise.all([...this.#layouts].map((layout) => layout.giveBack()));
  }

  /**
   * Returns the layouts of a type that the server counts as ours, and of which we know nothing. That would take those in
   * use too, so with any held it does nothing and gives false.
   */
  async returnUnknown(type: number, fileHandle: FileHandle): Promise<boolean> {
    if (this.#layouts.size > 0 || this.#bulkReturn !== undefined) return false;
    const request = op.layoutReturn({ reclaim: false, type, iomode: 'any', scope: { kind: 'all' } });
    this.#bulkReturn = this.mds
      .call([op.putFh(fileHandle), request])
      .catch(ignore)
      .then(() => {
        this.#bulkReturn = undefined;
      });
    await this.#bulkReturn;
    return true;
  }

  #returnIdleOnes(): void {
    for (const layout of this.#layouts) {
      if (layout.seemsIdle && !layout.offer.driver.isLasting) void layout.giveBack();
      layout.seemsIdle = true;
    }
    if (this.#layouts.size > 0) return;
    clearInterval(this.#idleCheck);
    this.#idleCheck = undefined;
  }

  #onDoubt(): void {
    if (this.mds.lease.remainingMs === 0) this.#onLapse();
    else for (const layout of this.#layouts) if (!layout.offer.driver.isLasting) void layout.giveBack();
  }

  #onLapse(): void {
    this.#lapses++;
    void this.returnAll();
  }

  #onRecall(recall: Recall): void {
    const { type, scope } = recall;
    // To say that we hold none would let the server reuse blocks that a dead daemon's write may yet reach.
    if (this.mds.options.ledger?.aftermath.isAwaitedBy(scope.kind === 'file' ? scope.fileHandle : undefined))
      throw new Nfs4Error('DELAY');
    const isNamed = ({ host, offer, state }: RegisteredLayout): boolean => {
      // The stateid says which layout is meant. One server names the wrong type, and drops the layout unless we say OK.
      if (scope.kind === 'file') return host.fileHandle.equals(scope.fileHandle) && state.noteRecall(scope.stateid);
      return offer.type === type && (scope.kind === 'all' || fsidKey(host.fileSystem.fsid) === fsidKey(scope.fsid));
    };
    const recalled = [...this.#layouts].filter(isNamed);
    if (scope.kind !== 'file') this.#onBulkRecall(recall, scope.kind, recalled);
    else if (recalled.length === 0) throw new Nfs4Error('NOMATCHING_LAYOUT');
    this.#recall(recalled);
  }

  /** From here on, the stateids serve only to commit, and one return frees them all (section 12.5.5.2.1.5). */
  #onBulkRecall({ type, iomode }: Recall, kind: 'fsid' | 'all', recalled: readonly RegisteredLayout[]): void {
    const isCrossed =
      this.#bulkReturn !== undefined || recalled.some(({ isLeaving, state }) => isLeaving || state.isAsking);
    this.#bulkRecallDueBy = isCrossed ? now() + BULK_RECALL_WAIT_MS : 0;
    if (isCrossed) throw new Nfs4Error('DELAY');
    const [first] = recalled;
    if (first === undefined) throw new Nfs4Error('NOMATCHING_LAYOUT');

    // Layouts go back whole, and the last return must echo the recall (section 12.5.5.1).
    const returns = [...new Set(['any', iomode] as const)].map((mode) =>
      op.layoutReturn({ reclaim: false, type, iomode: mode, scope: { kind } }),
    );
    for (const { state } of recalled) state.isRecalledInBulk = true;
    this.#bulkReturn = Promise.all(recalled.map((layout) => layout.close()))
      .then(() => this.mds.call([op.putFh(first.host.fileHandle), ...returns], { lane: 'urgent' }))
      .catch(ignore)
      .then(() => {
        this.#bulkReturn = undefined;
        this.#bulkRecallDueBy = 0;
      });
  }

  #onRecallAny({ keep, kinds }: ArgsOf<Callbacks['recallAny']>): void {
    const isNamed = ({ offer, iomode }: RegisteredLayout): boolean =>
      kinds.some((bit) => offer.driver.recallAnyBits[bit] === 'any' || offer.driver.recallAnyBits[bit] === iomode);
    const named = [...this.#layouts].filter(isNamed);
    this.#recall(named.slice(0, Math.max(0, named.length - keep)));
  }

  #recall(layouts: readonly RegisteredLayout[]): void {
    for (const layout of layouts) {
      if (!layout.wasRecalled) this.statistics.countRecall();
      layout.wasRecalled = true;
      void layout.giveBack();
    }
  }

  #onDeviceNotifications(notifications: ArgsOf<Callbacks['notifyDevices']>): void {
    for (const { kinds, details } of notifications) {
      const reader = new Reader(details);
      for (const kind of kinds) {
        if (kind !== DeviceNotification.change && kind !== DeviceNotification.delete) throw new Nfs4Error('INVAL');
        const { type, deviceId } = (kind === DeviceNotification.change ? deviceChange : deviceDeletion).decode(reader);
        this.devices.forget(type, deviceId);
      }
    }
  }
}
