import { type Device, DirectIoError } from '../../pnfs/driver.js';
import type { DataServer } from '../data-servers/data-server.js';
import { decodeBody, invalid } from '../data-servers/errors.js';
import { type DataServerHold, type DataServerPool, type Protocol, usablePaths } from '../data-servers/pool.js';
import * as wire from './wire.js';

export interface FilesDevice extends Device {
  /** For each position in the stripe: its server, and that server's index in the address. */
  readonly stripes: readonly { readonly server: DataServer; readonly serverIndex: number }[];
  readonly serverCount: number;
}

/** RFC 5661, section 13.3. */
export function openFilesDevice(address: Buffer, pool: DataServerPool, protocol: Protocol): FilesDevice {
  const { stripeIndices, dataServers } = decodeBody(wire.deviceAddress, address, 'files device address');
  if (stripeIndices.length === 0) throw invalid('a files device has no stripes');

  const holdsByIndex = new Map<number, DataServerHold>();
  const releaseAll = (): void => {
    for (const hold of holdsByIndex.values()) hold.release();
  };
  const hold = (index: number): DataServerHold => {
    const addresses = dataServers[index];
    if (addresses === undefined) throw invalid('a stripe index of a files device is out of range');
    if (addresses.length === 0) throw invalid('a data server of a files device has no address');
    const paths = usablePaths(addresses);
    if (paths.length === 0) throw new DirectIoError('unreachable', 'a data server has no TCP address');
    return pool.hold(paths, protocol);
  };
  try {
    const stripes = stripeIndices.map((serverIndex) => {
      const held = holdsByIndex.get(serverIndex) ?? hold(serverIndex);
      holdsByIndex.set(serverIndex, held);
      return { server: held.server, serverIndex };
    });
    return { stripes, serverCount: dataServers.length, close: async () => releaseAll() };
  } catch (error) {
    releaseAll();
    throw error;
  }
}
