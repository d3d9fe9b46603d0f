/** What all the files of one mount share. */
import type { Nfs4Client } from '../nfs4/client.js';
import type { Semaphore } from '../support/async.js';
import type { Logger } from '../support/log.js';
import type { DeviceCache } from './devices.js';
import type { DeviceMeter } from './driver.js';
import type { LayoutRegistry } from './layout-registry.js';
import type { DriverSource, LayoutTypes } from './layout-types.js';
import type { Statistics } from './statistics.js';
import type { WriteMemory } from './write-behind.js';

export interface PnfsOptions {
  readonly mds: Nfs4Client;
  readonly log: Logger;
  /** Best first. None for `layouts=none`. */
  readonly drivers: readonly DriverSource[];
  /** The largest READ and WRITE to send to the MDS. The server's own limits apply too. */
  readonly rsize?: number;
  readonly wsize?: number;
  /** Files no larger than this go through the MDS. If left out, that depends on the layout type (`mds-service.ts`). */
  readonly smallFileBytes?: number;
  /** How long a data server or disk may take over one I/O. */
  readonly ioTimeoutMs: number;
  /** For a successor: why no layout may be held yet, while a session of the dead daemon may still carry out a WRITE. */
  readonly whyNoLayouts?: (() => string | undefined) | undefined;
}

/** What all the files of a mount share. */
export interface Core extends PnfsOptions {
  readonly statistics: Statistics;
  readonly types: LayoutTypes;
  readonly devices: DeviceCache;
  readonly layouts: LayoutRegistry;
  /** How long a failure may last before accepted bytes are dropped: Infinity on a hard mount. */
  readonly patienceMs: number;
  readonly writeMemory: WriteMemory;
  /** Bounds the file data on its way to and from the MDS, so that other requests do not queue behind much of it. */
  readonly mdsWindow: Semaphore;
  readonly mdsMeter: DeviceMeter;
}
