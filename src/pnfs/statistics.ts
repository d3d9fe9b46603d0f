/** Counts the bytes on each path, and the reasons for going through the MDS. */
import type { Logger } from '../support/log.js';
import { type DeviceMeter, type Iomode, LAYOUT_NAMES, type LayoutName } from './driver.js';

export type PathName = 'mds' | LayoutName;

export type Routes = Readonly<Partial<Record<Iomode, PathName>>>;

export interface IoTotals {
  operations: number;
  bytes: number;
  /** The sum of the operations' latencies. */
  elapsedMs: number;
}

export interface DeviceTotals {
  readonly name: string;
  readonly read: IoTotals;
  readonly written: IoTotals;
  errors: number;
}

export interface IoStatistics {
  readonly bytes: { readonly read: Record<PathName, number>; readonly written: Record<PathName, number> };
  /** How often I/O was sent to the MDS, by the reason. */
  readonly fallbacks: Record<string, number>;
  readonly devices: readonly DeviceTotals[];
  readonly recalls: number;
}

/** Reasons and device names come from servers, so past these numbers they share one entry. */
const MAX_REASONS = 64;
const MAX_DEVICES = 1024;
const OTHERS = 'others';

export const noBytes = (): Record<PathName, number> =>
  Object.fromEntries(['mds', ...LAYOUT_NAMES].map((path) => [path, 0])) as Record<PathName, number>;

const noTotals = (): IoTotals => ({ operations: 0, bytes: 0, elapsedMs: 0 });

/** Which way the bytes went, and why. */
export class Statistics {
  readonly #bytes = { read: noBytes(), written: noBytes() };
  readonly #countByReason = new Map<string, number>();
  readonly #totalsByDevice = new Map<string, DeviceTotals>();
  readonly #warned = new Set<string>();
  readonly #routesByFile = new WeakMap<object, Routes>();
  #recalls = 0;

  constructor(private readonly log: Logger) {}

  countBytes(iomode: Iomode, path: PathName, bytes: number, file?: object): void {
    if (file !== undefined && this.routesOf(file)[iomode] !== path) {
      this.#routesByFile.set(file, { ...this.routesOf(file), [iomode]: path });
    }
    this.#bytes[iomode === 'read' ? 'read' : 'written'][path] += bytes;
  }

  /** The paths that a file's last read and last write took. */
  routesOf(file: object): Routes {
    return this.#routesByFile.get(file) ?? {};
  }

  countRecall(): void {
    this.#recalls++;
  }

  /** Logs each reason the first time only. What goes as planned, like a small file, is no warning. */
  countFallback(reason: string, level: 'warn' | 'info' = 'warn'): void {
    const key = boundedKey(this.#countByReason, reason, MAX_REASONS);
    const count = this.#countByReason.get(key) ?? 0;
    if (count === 0) this.log[level]({ reason }, 'I/O goes through the MDS');
    this.#countByReason.set(key, count + 1);
  }

  noteFreshLayout(reason: string): void {
    this.#warnOnce(reason, 'direct I/O failed, and goes on under a fresh layout');
  }

  noteOtherType(reason: string, used: LayoutName): void {
    this.#warnOnce(reason, `using ${used} layouts instead`);
  }

  meter(deviceName: string): DeviceMeter {
    const name = boundedKey(this.#totalsByDevice, deviceName, MAX_DEVICES);
    const device = this.#totalsByDevice.get(name) ?? { name, read: noTotals(), written: noTotals(), errors: 0 };
    this.#totalsByDevice.set(name, device);
    return {
      record(iomode, bytes, elapsedMs) {
        const totals = iomode === 'read' ? device.read : device.written;
        totals.operations++;
        totals.bytes += bytes;
        totals.elapsedMs += elapsedMs;
      },
      recordError() {
        device.errors++;
      },
    };
  }

  snapshot(): IoStatistics {
    return structuredClone({
      bytes: this.#bytes,
      fallbacks: Object.fromEntries(this.#countByReason),
      devices: [...this.#totalsByDevice.values()],
      recalls: this.#recalls,
    });
  }

  #warnOnce(reason: string, message: string): void {
    if (this.#warned.has(reason) || this.#warned.size >= MAX_REASONS) return;
    this.#warned.add(reason);
    this.log.warn({ reason }, message);
  }
}

const boundedKey = (map: Map<string, unknown>, key: string, limit: number): string =>
  map.has(key) || map.size < limit ? key : OTHERS;
