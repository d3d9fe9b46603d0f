import type { Nfs4Client } from '../nfs4/client.js';
import { Nfs4Error } from '../nfs4/errors.js';
import { type Callbacks, deviceChange, deviceDeletion } from '../nfs4/wire/callback-operations.js';
import { op } from '../nfs4/wire/compound.js';
import { DeviceNotification } from '../nfs4/wire/layout-operations.js';
import type { ArgsOf } from '../nfs4/wire/operation.js';
import { fsidKey } from '../nfs4/wire/types.js';
import { ignore, sleep } from '../support/async.js';
import { now } from '../support/clock.js';
import { Reader } from '../xdr/index.js';
import type { DeviceCache } from './devices.js';
import type { HeldLayout } from './held-layout.js';
import { StallWatch } from './stall-watch.js';
import type { Statistics } from './statistics.js';

type Recall = ArgsOf<Callbacks['recallLayout']>;

/** How long requests are held back for a bulk recall that was answered with DELAY, so that its next try finds none. */
const BULK_RECALL_WAIT_MS = 1000;
const BULK_RECALL_POLL_MS = 10;

/** Every layout that the mount holds, and the callbacks and events that take them away (RFC 5661, section 12.5.5). */
export class LayoutRegistry {
  /** Oldest first. */
  readonly #layouts = new Set<HeldLayout>();
  readonly #stallWatch = new StallWatch();
  #bulkReturn: Promise<void> | undefined;
  #bulkRecallDueBy = 0;

  constructor(
    private readonly mds: Nfs4Client,
    private readonly devices: DeviceCache,
    private readonly statistics: Statistics,
  ) {
    mds.onCallback('recallLayout', (recall) => this.#onRecall(recall));
    mds.onCallback('recallAny', (recall) => this.#onRecallAny(recall));
    mds.onCallback('notifyDevices', (notifications) => this.#onDeviceNotifications(notifications));
    mds.on('doubt', () => void this.returnAll());
    // Device ids do not outlive the client id (RFC 5661, section 12.2.10).
    mds.on('stateLost', () => void devices.forgetAll());
    // The server may have fenced us from its disks (RFC 5663, section 2.3.8).
    mds.on('stateRevoked', () => void devices.forgetAll());
    mds.on('devicesChanged', () => void devices.forgetAll());
  }

  get size(): number {
    return this.#layouts.size;
  }

  /** Grows whenever a recall may have been missed. A layout is good only while this stands as it did when it was got. */
  get suspicions(): number {
    return this.mds.doubts + this.#stallWatch.stalls;
  }

  has(layout: HeldLayout): boolean {
    return this.#layouts.has(layout);
  }

  add(layout: HeldLayout): void {
    this.#layouts.add(layout);
    this.#stallWatch.start();
  }

  delete(layout: HeldLayout): void {
    this.#layouts.delete(layout);
    if (this.#layouts.size === 0) this.#stallWatch.stop();
  }

  /** A bulk recall has no stateid to order it by, so no layout is asked for meanwhile (section 12.5.5.2.1.5). */
  async bulkRecallDone(): Promise<void> {
    while (this.#bulkReturn !== undefined || now() < this.#bulkRecallDueBy)
      await (this.#bulkReturn ?? sleep(BULK_RECALL_POLL_MS));
  }

  async returnAll(): Promise<void> {
    await Promise.all([...this.#layouts].map((layout) => layout.giveBack()));
  }

  #onRecall(recall: Recall): void {
    const { type, scope } = recall;
    const isNamed = ({ host, state }: HeldLayout): boolean => {
      if (scope.kind === 'file') return host.fileHandle.equals(scope.fileHandle) && state.noteRecall(scope.stateid);
      return scope.kind === 'all' || fsidKey(host.fileSystem.fsid) === fsidKey(scope.fsid);
    };
    const recalled = [...this.#layouts].filter((layout) => layout.offer.type === type && isNamed(layout));
    if (scope.kind !== 'file') this.#onBulkRecall(recall, scope.kind, recalled);
    else if (recalled.length === 0) throw new Nfs4Error('NOMATCHING_LAYOUT');
    this.#recall(recalled);
  }

  /** From here on, the stateids serve only to commit, and one return frees them all (section 12.5.5.2.1.5). */
  #onBulkRecall({ type, iomode }: Recall, kind: 'fsid' | 'all', recalled: readonly HeldLayout[]): void {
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
    const isNamed = ({ offer, iomode }: HeldLayout): boolean =>
      kinds.some((bit) => offer.driver.recallAnyBits[bit] === 'any' || offer.driver.recallAnyBits[bit] === iomode);
    const named = [...this.#layouts].filter(isNamed);
    this.#recall(named.slice(0, Math.max(0, named.length - keep)));
  }

  #recall(layouts: readonly HeldLayout[]): void {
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
