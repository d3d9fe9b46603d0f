/** pNFS (RFC 5661, sections 18.40 to 18.44; RFC 7862, sections 15.6 and 15.7). */
import * as xdr from '../../xdr/index.js';
import type { Specs } from './operation.js';
import * as wire from './types.js';

const { nothing, size64, uint32 } = xdr;
const { stateid, iomode, typedBody, deviceId } = wire;

/** Bits of the notifications that GETDEVICEINFO asks for. */
export const DeviceNotification = { change: 1, delete: 2 } as const;

const segment = xdr.struct({ offset: size64, length: size64, iomode, content: typedBody });
export type WireSegment = xdr.Infer<typeof segment>;

/** `status` and `operation` are NFSv4 numbers, whatever the device speaks. */
export const deviceError = xdr.struct({ deviceId, status: uint32, operation: uint32 });
export type DeviceError = xdr.Infer<typeof deviceError>;

export const ioTotals = xdr.struct({ operations: size64, bytes: size64 });

const returnScope = xdr.union({
  file: [1, { offset: size64, length: size64, stateid, body: xdr.body(wire.MAX_BODY) }],
  fsid: [2, {}],
  all: [3, {}],
});

export const LAYOUT_OPERATIONS = {
  getDeviceInfo: {
    number: 47,
    args: xdr.struct({ deviceId, type: uint32, maxBytes: uint32, notifications: wire.bitmap }),
    result: xdr.struct({ address: typedBody, notifications: wire.bitmap }),
    failures: { TOOSMALL: uint32 },
  },
  layoutCommit: {
    number: 49,
    args: xdr.struct({
      offset: size64,
      length: size64,
      reclaim: xdr.bool,
      stateid,
      lastByteWritten: xdr.optional(size64),
      modifyTime: xdr.optional(wire.time),
      update: typedBody,
    }),
    result: xdr.struct({ newSize: xdr.optional(size64) }),
    mutates: true,
  },
  layoutGet: {
    number: 50,
    args: xdr.struct({
      wantsSignal: xdr.bool,
      type: uint32,
      iomode,
      offset: size64,
      length: size64,
      minLength: size64,
      stateid,
      maxBytes: uint32,
    }),
    result: xdr.struct({ returnOnClose: xdr.bool, stateid, segments: xdr.array(segment, 4096) }),
    failures: { LAYOUTTRYLATER: xdr.bool },
  },
  layoutReturn: {
    number: 51,
    args: xdr.struct({ reclaim: xdr.bool, type: uint32, iomode, scope: returnScope }),
    result: xdr.optional(stateid),
    mutates: true,
  },
  layoutError: {
    number: 64,
    args: xdr.struct({ offset: size64, length: size64, stateid, errors: xdr.array(deviceError, 256) }),
    result: nothing,
  },
  layoutStats: {
    number: 65,
    args: xdr.struct({
      offset: size64,
      length: size64,
      stateid,
      read: ioTotals,
      written: ioTotals,
      deviceId,
      update: typedBody,
    }),
    result: nothing,
  },
} satisfies Specs;
