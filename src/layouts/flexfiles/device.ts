import type { Device } from '../../pnfs/driver.js';
import type { Logger } from '../../support/log.js';
import { KiB } from '../../support/range.js';
import type { DataServer } from '../data-servers/data-server.js';
import { DataServerError, decodeBody, invalid, NO_ANSWER, UnusableDevice } from '../data-servers/errors.js';
import { type DataServerPool, type Protocol, usablePaths } from '../data-servers/pool.js';
import type { IoLimits } from '../data-servers/transport.js';
import * as wire from './wire.js';

/** Stands in for an rsize or wsize of zero, as in Linux's client. */
const DEFAULT_IO_SIZE = 4 * KiB;

export interface UsableDevice {
  readonly server: DataServer;
  /** Of the version in use, among those offered: it picks the file handle. */
  readonly versionIndex: number;
  readonly protocol: Protocol;
  readonly isTightlyCoupled: boolean;
  readonly limits: IoLimits;
}

export interface FlexDevice extends Device {
  /** A device that this client cannot use is kept with the reason: another mirror may serve reads. */
  readonly use: UsableDevice | DataServerError;
}

/** RFC 8435, section 4.1. */
export function openFlexDevice(address: Buffer, pool: DataServerPool, log: Logger): FlexDevice {
  const { paths, versions } = decodeBody(wire.deviceAddress, address, 'flex-files device address');
  if (paths.length === 0) throw invalid('a flex-files device has no address');
  if (versions.length === 0) throw invalid('a flex-files device has no NFS version');

  const decline = (reason: DataServerError): FlexDevice => {
    log.warn({ reason: reason.message }, 'declining a data server');
    return { use: reason, close: async () => {} };
  };
  const endpoints = usablePaths(paths);
  if (endpoints.length === 0) {
    return decline(new UnusableDevice(NO_ANSWER, 'a data server has no TCP address', { fault: 'unreachable' }));
  }
  for (const [versionIndex, version] of versions.entries()) {
    const protocol = protocolOf(version);
    if (protocol === undefined) continue;
    const { server, release } = pool.hold(endpoints, protocol);
    const limits = { read: version.maxRead || DEFAULT_IO_SIZE, write: version.maxWrite || DEFAULT_IO_SIZE };
    // NFSv3 is loosely coupled whatever the address says (section 2.3).
    const isTightlyCoupled = version.isTightlyCoupled && protocol.major === 4;
    const use = { server, versionIndex, protocol, isTightlyCoupled, limits };
    return { use, reach: (id) => server.reach(id), close: async () => release() };
  }
  const offered = versions.map(({ major, minor }) => `NFSv${major}.${minor}`).join(', ');
  const reason = `a data server speaks only ${offered}, and NFSv3, 4.1 or 4.2 is needed`;
  return decline(new DataServerError('MINOR_VERS_MISMATCH', reason, { fault: 'unreachable' }));
}

function protocolOf({ major, minor, isTightlyCoupled }: wire.DeviceVersion): Protocol | undefined {
  if (major === 3 && minor === 0) return { major };
  return major === 4 && (minor === 1 || minor === 2)
    ? { major, minors: [minor], isLoose: !isTightlyCoupled }
    : undefined;
}
