/**
 * Does for the unanswered writes of a dead daemon what it would have done itself after a timeout: each has ended, or
 * has been reported to the MDS for fencing, before its file is used again.
 */
import type { Aftermath } from '../handover/aftermath.js';
import type { RecordOf } from '../handover/records.js';
import { hasStatus, isStateLost, Nfs4Error } from '../nfs4/errors.js';
import type { IoRight } from '../nfs4/io-right.js';
import { isSlip, REPEATS_AFTER_SLIP } from '../nfs4/verdict.js';
import { backoffMs, ignore, sleep } from '../support/async.js';
import { now } from '../support/clock.js';
import { ErrnoError, messageOf } from '../support/errors.js';
import { PAGE } from '../support/slab.js';
import type { Core } from './core.js';
import { DirectIoError, type LayoutDriver } from './driver.js';
import type { FileHost } from './host.js';
import { LayoutState, TRY_AGAIN } from './layout-state.js';

type Unanswered = RecordOf<'unanswered'>;

/** With a few hundred bytes an entry, this keeps a report within any server's request size. */
const MAX_REPORT_ENTRIES = 256;

const WHOLE_FILE_FOR_WRITING = { iomode: 'write', start: 0, end: Infinity, minLength: PAGE } as const;

export class LateWrites {
  readonly #startedAt = now();

  constructor(
    private readonly core: Core,
    private readonly aftermath: Aftermath,
    private readonly host: FileHost,
    private readonly right: IoRight,
  ) {}

  /** Fails only with the MDS, or when a soft mount has waited long enough. */
  async end(writes: readonly Unanswered[]): Promise<void> {
    const haveEnded = await Promise.all(writes.map((write) => this.#hasEnded(write)));
    const loose = writes.filter((_, index) => !haveEnded[index]);
    for (const type of new Set(loose.map((write) => write.type))) {
      const driver = await this.core.types.driverOf(type);
      if (driver === undefined) throw new ErrnoError('EIO', 'the driver of an unanswered write cannot be loaded');
      const spans = spansOf(loose.filter((write) => write.type === type));
      let isReported = true;
      for (let first = 0; first < spans.length && isReported; first += MAX_REPORT_ENTRIES)
        isReported = await this.#report(driver, type, spans.slice(first, first + MAX_REPORT_ENTRIES));
      for (const write of spans) {
        if ('isUnfenced' in write.storage && (write.storage.isUnfenced || !isReported))
          await this.#awaitServer(driver, write);
      }
    }
  }

  /** No layout is used while a session of the dead daemon may be left. */
  async #hasEnded({ storage }: Unanswered): Promise<boolean> {
    if ('unit' in storage) return this.aftermath.hasEnded(storage.unit);
    return storage.kind === 'session' && this.core.whyNoLayouts?.() === undefined;
  }

  /** Gets a layout only to return it with the report. Gives false if the MDS has none for the file. */
  async #report(driver: LayoutDriver, type: number, writes: readonly Unanswered[]): Promise<boolean> {
    const { mds, layouts, log } = this.core;
    for (let attempt = 0, slips = 0; ; attempt++) {
      const state = new LayoutState(mds, this.host.fileHandle, type);
      try {
        await layouts.bulkRecallDone();
        await state.get(this.right, WHOLE_FILE_FOR_WRITING, ignore);
        await state.returnWith(driver.reportUnanswered?.(writes, state.stateid) ?? Buffer.alloc(0));
        log.info({ components: writes.length }, 'reported writes that the last daemon left unanswered');
        return true;
      } catch (error) {
        if (!(error instanceof Nfs4Error)) throw error;
        const isLost = isSlip(error.code) || isStateLost(error) || hasStatus(error, 'NOMATCHING_LAYOUT');
        if (!hasStatus(error, ...TRY_AGAIN) && !(isLost && slips++ < REPEATS_AFTER_SLIP)) {
          log.warn({ reason: messageOf(error) }, 'writes that the last daemon left unanswered cannot be reported');
          return false;
        }
        await this.#pause(attempt, error);
      } finally {
        state.end();
      }
    }
  }

  /** Nothing fences the write. Its connection has ended, so what is left is to hear from the server again. */
  async #awaitServer(driver: LayoutDriver, write: Unanswered): Promise<void> {
    for (let attempt = 0; ; attempt++) {
      const isOver = await (write.storage.kind === 'session' ? this.#hasEnded(write) : this.#isHeard(driver, write));
      if (isOver) return;
      await this.#pause(attempt, new ErrnoError('EIO', 'a silent server may still hold a WRITE of the last daemon'));
    }
  }

  /** Also true of a device that the MDS no longer knows. */
  async #isHeard(driver: LayoutDriver, { type, deviceId }: Unanswered): Promise<boolean> {
    const { devices } = this.core;
    const user = { isLeaving: false, onDeviceForgotten: ignore };
    try {
      const device = await devices.acquire(user, driver, type, deviceId);
      await device.reach?.(deviceId);
      return true;
    } catch (error) {
      if (!(error instanceof DirectIoError)) throw error;
      return error.forgetDevice === undefined;
    } finally {
      devices.releaseAll(user);
    }
  }

  async #pause(attempt: number, cause: Error): Promise<void> {
    if (now() - this.#startedAt >= this.core.patienceMs) throw cause;
    await sleep(backoffMs(attempt, 10, 1000), undefined, { ref: false });
  }
}

/** One for each component, over all its ranges. */
function spansOf(writes: readonly Unanswered[]): Unanswered[] {
  const spansByKey = new Map<string, Unanswered>();
  for (const write of writes) {
    const key = `${write.deviceId.toString('hex')} ${write.component.toString('hex')}`;
    const earlier = spansByKey.get(key) ?? write;
    const offset = Math.min(write.offset, earlier.offset);
    const end = Math.max(write.offset + write.length, earlier.offset + earlier.length);
    spansByKey.set(key, { ...write, offset, length: end - offset });
  }
  return [...spansByKey.values()];
}
