/** The block layout (RFC 5663): disks are found by what is written on them, and fencing is by timed lease. */
import { hasStatus, Nfs4Error } from '../../nfs4/errors.js';
import { LayoutType } from '../../nfs4/wire/types.js';
import { DirectIoError, type DriverContext, type DriverFileSystem, type LayoutDriver } from '../../pnfs/driver.js';
import type { DiskSource } from '../../storage/disk.js';
import * as xdr from '../../xdr/index.js';
import { openVolumeDevice, type VolumeDevice } from '../extents/device.js';
import { type ExtentDialect, ExtentLayout } from '../extents/layout.js';
import { decodeOrRefuse } from '../extents/rules.js';
import { extentList, RECALL_ANY_BLOCK } from '../extents/wire.js';
import { blockDeviceAddress, blockHint } from './wire.js';

const DIALECT: ExtentDialect = {
  // The RFC calls the storage offset unused, but Linux's server checks its alignment.
  encodeCommitList: (written) =>
    xdr.encode(
      extentList,
      written.map(({ start, end, place }) => ({
        deviceId: place.device.id,
        fileOffset: start,
        length: end - start,
        storageOffset: start + place.shift,
        state: 'readWrite' as const,
      })),
    ),
  commitsDespite: () => false,
};

/**
 * A process can stop waiting for a write, but cannot take it back from the kernel or the target, and can itself be
 * stopped just before it submits one. No bound is enforced, so none is advertised (RFC 5663, section 2.3.8).
 */
const HINT = xdr.encode(blockHint, { maximumIoSeconds: Infinity });

async function sendHint(fileSystem: DriverFileSystem): Promise<void> {
  try {
    await fileSystem.setHint(HINT);
  } catch (cause) {
    if (hasStatus(cause, 'INVAL')) {
      throw new DirectIoError('unreachable', 'the server gives no block layouts without a bound on I/O time', {
        cause,
      });
    }
    // Linux's server has no such attribute. One that needs the hint and did not get it refuses the LAYOUTGET.
    if (!(cause instanceof Nfs4Error)) throw cause;
  }
}

export function createBlockDriver(
  context: DriverContext,
  { disks }: { disks: DiskSource },
): LayoutDriver<VolumeDevice> {
  return {
    name: 'block',
    types: [LayoutType.block],
    recallAnyBits: { [RECALL_ANY_BLOCK]: 'any' },
    asksForWholeFile: false,
    prepare: sendHint,
    openDevice: async (address, id) =>
      openVolumeDevice(context, id, decodeOrRefuse(blockDeviceAddress, address, 'device address'), ({ signature }) =>
        disks.openBySignature(signature),
      ),
    begin: (file) => new ExtentLayout(file, DIALECT),
  };
}
