/** Keeps the devices that layouts name open while they are in use. */
import type { Nfs4Client } from '../nfs4/client.js';
import { hasStatus, Nfs4Error } from '../nfs4/errors.js';
import { COMPOUND_OVERHEAD } from '../nfs4/registration.js';
import { isSlip, REPEATS_AFTER_SLIP } from '../nfs4/verdict.js';
import { op } from '../nfs4/wire/compound.js';
import { DeviceNotification } from '../nfs4/wire/layout-operations.js';
import { MAX_BODY } from '../nfs4/wire/types.js';
import { deferred, ignore } from '../support/async.js';
import { now } from '../support/clock.js';
import { KiB } from '../support/range.js';
import { type Device, DirectIoError, type LayoutDriver } from './driver.js';

/** A layout, as the cache sees it. */
export interface DeviceUser {
  /** It lets go of its devices as soon as its I/O has ended. True from `onDeviceForgotten` on. */
  readonly isLeaving: boolean;
  /** Asked to let go: a device that it uses has changed or gone. */
  onDeviceForgotten(): void;
}

interface CachedDevice {
  readonly key: string;
  readonly type: number;
  readonly device: Promise<Device>;
  readonly users: Set<DeviceUser>;
  readonly closed: ReturnType<typeof deferred<void>>;
  /** A driver has accepted a segment that names it. An open device need not have been reached at all. */
  isProven: boolean;
  isForgotten: boolean;
  /** It waits for its predecessor to be closed. */
  isQueued: boolean;
  /** For a device that could not be opened: until when the failure stands. */
  retryAt: number;
}

const MAX_DEVICES = 1024;
const FAILURE_STANDS_MS = 5000;
const FIRST_REPLY_BYTES = 64 * KiB;

const keyOf = (type: number, id: Buffer): string => `${type}:${id.toString('hex')}`;

/** The devices that layouts name: each is asked for and opened once, and closed when forgotten and unused. */
export class DeviceCache {
  readonly #deviceByKey = new Map<string, CachedDevice>();
  readonly #devicesByUser = new Map<DeviceUser, Set<CachedDevice>>();

  constructor(private readonly mds: Nfs4Client) {}

  hasProvenDevice(type: number): boolean {
    return [...this.#deviceByKey.values()].some((cached) => cached.type === type && cached.isProven);
  }

  noteAccepted(user: DeviceUser): void {
    for (const cached of this.#devicesByUser.get(user) ?? []) cached.isProven = true;
  }

  async acquire(user: DeviceUser, driver: LayoutDriver, type: number, id: Buffer): Promise<Device> {
    let cached = this.#deviceByKey.get(keyOf(type, id));
    if (cached !== undefined && now() >= cached.retryAt) this.#forget(cached);
    // This user may hold the predecessor, or what one of its holders waits for: then nobody would ever let go.
    if (user.isLeaving && (cached?.isForgotten || cached?.isQueued))
      throw new DirectIoError('stale', 'a device of the layout has changed');
    if (cached === undefined || cached.isForgotten) cached = this.#open(driver, type, id, cached);
    cached.users.add(user);
    this.#devicesByUser.set(user, (this.#devicesByUser.get(user) ?? new Set()).add(cached));
    return cached.device;
  }

  releaseAll(user: DeviceUser): void {
    for (const cached of this.#devicesByUser.get(user) ?? []) {
      cached.users.delete(user);
      this.#closeIfDone(cached);
    }
    this.#devicesByUser.delete(user);
  }

  forget(type: number, id: Buffer): void {
    const cached = this.#deviceByKey.get(keyOf(type, id));
    if (cached !== undefined) this.#forget(cached);
  }

  /** Resolves when all are closed. */
  async forgetAll(): Promise<void> {
    const all = [...this.#deviceByKey.values()];
    for (const cached of all) this.#forget(cached);
    await Promise.all(all.map(({ closed }) => closed.promise));
  }

  #open(driver: LayoutDriver, type: number, id: Buffer, predecessor: CachedDevice | undefined): CachedDevice {
    if (predecessor === undefined) this.#makeRoom();
    const open = async (): Promise<Device> => {
      // Closing removes a reservation key, which must not happen after the successor has registered the same one.
      await predecessor?.closed.promise;
      cached.isQueued = false;
      return driver.openDevice(await this.#addressOf(type, id), id, type);
    };
    const key = keyOf(type, id);
    const cached: CachedDevice = {
      key,
      type,
      device: open(),
      users: new Set(),
      closed: deferred(),
      isProven: false,
      isForgotten: false,
      isQueued: predecessor !== undefined,
      retryAt: Infinity,
    };
    cached.device.catch((error) => {
      const isPassing = error instanceof DirectIoError && error.code === 'stale';
      cached.retryAt = now() + (isPassing ? 0 : FAILURE_STANDS_MS);
    });
    this.#deviceByKey.set(key, cached);
    return cached;
  }

  #makeRoom(): void {
    if (this.#deviceByKey.size < MAX_DEVICES) return;
    const idle = [...this.#deviceByKey.values()].find(({ users, isForgotten }) => users.size === 0 && !isForgotten);
    if (idle === undefined) throw new DirectIoError('failed', `layouts name more than ${MAX_DEVICES} devices`);
    this.#forget(idle);
  }

  async #addressOf(type: number, deviceId: Buffer, maxBytes = FIRST_REPLY_BYTES, slips = 0): Promise<Buffer> {
    const limit = Math.min(MAX_BODY, this.mds.limits.maxResponse - COMPOUND_OVERHEAD);
    const notifications = [DeviceNotification.change, DeviceNotification.delete];
    try {
      const request = op.getDeviceInfo({ deviceId, type, maxBytes: Math.min(maxBytes, limit), notifications });
      const [{ address }] = await this.mds.call([request]);
      if (address.type !== type) throw new DirectIoError('invalid', 'a device address is of another layout type');
      return address.body;
    } catch (error) {
      if (hasStatus(error, 'TOOSMALL') && maxBytes < limit) return this.#addressOf(type, deviceId, limit, slips);
      if (!(error instanceof Nfs4Error)) throw error;
      if (isSlip(error.code) && slips < REPEATS_AFTER_SLIP) return this.#addressOf(type, deviceId, maxBytes, slips + 1);
      // After a restart, a server knows a device id again only once it has put it in a new layout.
      throw new DirectIoError(error.code === 'NOENT' ? 'stale' : 'unreachable', error.message, { cause: error });
    }
  }

  #forget(cached: CachedDevice): void {
    if (cached.isForgotten) return;
    cached.isForgotten = true;
    for (const user of cached.users) user.onDeviceForgotten();
    this.#closeIfDone(cached);
  }

  #closeIfDone(cached: CachedDevice): void {
    if (!cached.isForgotten || cached.users.size > 0) return;
    void cached.device
      .then((device) => device.close())
      .catch(ignore)
      .then(() => {
        if (this.#deviceByKey.get(cached.key) === cached) this.#deviceByKey.delete(cached.key);
        cached.closed.resolve();
      });
  }
}
