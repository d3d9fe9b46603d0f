/** The bodies of the flexible file layout (RFC 8435). */
import { deviceError, ioTotals } from '../../nfs4/wire/layout-operations.js';
import { deviceId, fileHandle, MAX_OPAQUE, stateid, time } from '../../nfs4/wire/types.js';
import { netAddress } from '../../rpc/address.js';
import * as xdr from '../../xdr/index.js';

const { size64, uint32 } = xdr;

const MAX_MIRRORS = 16;
const MAX_STRIPES = 4096;
const MAX_PATHS = 256;
const MAX_VERSIONS = 16;
export const MAX_REPORTS = 256;

/** Section 5.1. */
export const LayoutFlag = { noLayoutCommit: 1, noIoThroughMds: 2, noReadIo: 4, writeOneMirror: 8 } as const;

/** Bits of CB_RECALL_ANY's mask (section 13.1). */
export const RecallAnyBit = { read: 16, write: 17 } as const;

const version = xdr.struct({
  major: uint32,
  minor: uint32,
  maxRead: uint32,
  maxWrite: uint32,
  isTightlyCoupled: xdr.bool,
});
export type DeviceVersion = xdr.Infer<typeof version>;

/** Section 4.1. */
export const deviceAddress = xdr.struct({
  paths: xdr.array(netAddress, MAX_PATHS),
  versions: xdr.array(version, MAX_VERSIONS),
});

const dataFile = xdr.struct({
  deviceId,
  efficiency: uint32,
  stateid,
  /** One for each of the device's versions. */
  fileHandles: xdr.array(fileHandle, MAX_VERSIONS),
  user: xdr.text(MAX_OPAQUE),
  group: xdr.text(MAX_OPAQUE),
});
export type WireDataFile = xdr.Infer<typeof dataFile>;

/** Section 5.1. A mirror holds one data file a stripe. */
export const layout = xdr.struct({
  stripeUnit: size64,
  mirrors: xdr.array(xdr.array(dataFile, MAX_STRIPES), MAX_MIRRORS),
  flags: uint32,
  statisticsSeconds: uint32,
});
export type WireLayout = xdr.Infer<typeof layout>;

const latency = xdr.struct({
  operationsRequested: size64,
  bytesRequested: size64,
  operationsCompleted: size64,
  bytesCompleted: size64,
  bytesNotDelivered: size64,
  busyTime: time,
  completionTime: time,
});
export type Latency = xdr.Infer<typeof latency>;

/** The body of LAYOUTSTATS (section 9.2.2). */
export const layoutUpdate = xdr.struct({
  path: netAddress,
  fileHandle,
  read: latency,
  write: latency,
  duration: time,
  isFromCache: xdr.bool,
});

const errorReport = xdr.struct({
  offset: size64,
  length: size64,
  stateid,
  errors: xdr.array(deviceError, MAX_REPORTS),
});
export type ErrorReport = xdr.Infer<typeof errorReport>;

const statisticsReport = xdr.struct({
  offset: size64,
  length: size64,
  stateid,
  read: ioTotals,
  written: ioTotals,
  deviceId,
  update: layoutUpdate,
});
export type StatisticsReport = xdr.Infer<typeof statisticsReport>;

/** Section 9.3. */
export const layoutReturn = xdr.struct({
  errors: xdr.array(errorReport, MAX_REPORTS),
  statistics: xdr.array(statisticsReport, MAX_REPORTS),
});

/** Section 12.1. */
export const layoutHint = xdr.struct({ mirrors: xdr.optional(uint32) });
