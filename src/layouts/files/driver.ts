import { LayoutType } from '../../nfs4/wire/types.js';
import type { DriverContext, LayoutDriver } from '../../pnfs/driver.js';
import { DataServerPool, type Protocol } from '../data-servers/pool.js';
import { type FilesDevice, openFilesDevice } from './device.js';
import { LateWrites } from './late-writes.js';
import { FilesLayout } from './layout.js';
import { RECALL_ANY_BIT } from './wire.js';

/** The files layout (RFC 5661, section 13). */
export function createFilesDriver(context: DriverContext): LayoutDriver<FilesDevice> {
  const pool = new DataServerPool(context);
  const lateWrites = new LateWrites();
  // The layout names no version. Linux's client uses that of the MDS, and every data server has 4.1.
  const protocol = (): Protocol => ({ major: 4, minors: [...new Set([context.mds.registration.minorVersion, 1])] });
  return {
    name: 'files',
    types: [LayoutType.files],
    recallAnyBits: { [RECALL_ANY_BIT]: 'any' },
    asksForWholeFile: true,
    isLasting: true,
    relaysReads: true,
    // Ganesha 4.3 does not survive a LAYOUTGET that shows a layout stateid.
    upgrade: 'forget',
    checkBeforeLayoutGet: (fileHandle) => lateWrites.check(fileHandle),
    openDevice: async (address) => openFilesDevice(address, pool, protocol()),
    begin: (file) => new FilesLayout(file, (server) => lateWrites.note(file.fileHandle, server)),
    close: () => pool.close(),
  };
}
