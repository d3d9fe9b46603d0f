/** The bodies of the early flex-files dialect (draft-bhalevy-nfsv4-flex-files-02). */
import { deviceId, fileHandle, name, stateid } from '../../nfs4/wire/types.js';
import { netAddress } from '../../rpc/address.js';
import * as xdr from '../../xdr/index.js';
import { FAILED_IO_FIELDS, MAX_COMPONENTS, MAX_FAILED_IOS } from '../striping/wire.js';

const { optional, size64, uint32 } = xdr;

/** Section 4.1. */
export const deviceAddress = xdr.struct({
  addresses: xdr.array(netAddress, 256),
  version: uint32,
  minorVersion: uint32,
  exportPath: xdr.array(name, 32),
});
export type DeviceAddress = xdr.Infer<typeof deviceAddress>;

const scheme = xdr.enumeration({ sparse: 1, dense: 2, raid4: 4, raid5: 5, pq: 6 });

const auth = xdr.struct({ flavor: uint32, body: xdr.bytes(400) });

const component = xdr.union({
  missing: [0, {}],
  packed: [1, { deviceId }],
  full: [2, { deviceId, fileHandle, stateid, auth, metric: uint32 }],
});
export type WireComponent = xdr.Infer<typeof component>;

/** Section 5.1. `columns` does not count mirrors, and `mirrors` counts only the copies after the first. */
export const layout = xdr.struct({
  scheme,
  columns: uint32,
  mirrors: uint32,
  stripeUnit: size64,
  globalFileHandle: fileHandle,
  firstIndex: uint32,
  components: xdr.array(component, MAX_COMPONENTS),
});

/** Section 7.3. */
const statistics = xdr.struct({
  offset: size64,
  length: size64,
  seconds: uint32,
  reads: uint32,
  bytesRead: size64,
  writes: uint32,
  bytesWritten: size64,
});
export type Statistics = xdr.Infer<typeof statistics>;

/** Section 7.4. */
export const layoutReturn = xdr.struct({
  errors: xdr.array(xdr.struct({ deviceId, fileHandle, ...FAILED_IO_FIELDS }), MAX_FAILED_IOS),
  statistics: xdr.array(statistics, 256),
});

/** Section 8.1. */
export const layoutHint = xdr.struct({
  maxComponents: optional(uint32),
  stripeUnit: optional(size64),
  mirrors: optional(uint32),
  scheme: optional(scheme),
});

/** How an NFSv3 server is asked about a path (RFC 1813, appendix I). */
const MOUNT_PROGRAM = { program: 100005, version: 3 } as const;
export const MOUNT = { ...MOUNT_PROGRAM, procedure: 1 } as const;
export const UNMOUNT = { ...MOUNT_PROGRAM, procedure: 3 } as const;
export const mountPath = xdr.bytes(1024);

/** How the port of that program is found (RFC 1833, section 3). */
export const GET_PORT = { program: 100000, version: 2, procedure: 3 } as const;
export const portQuery = xdr.struct({ program: uint32, version: uint32, protocol: uint32, port: uint32 });
