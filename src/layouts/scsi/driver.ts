/** The SCSI layout (RFC 8154): logical units are found by name, and fencing is by persistent reservation. */
import { LayoutType } from '../../nfs4/wire/types.js';
import type { DriverContext, LayoutDriver } from '../../pnfs/driver.js';
import { type DiskSource, StorageError } from '../../storage/disk.js';
import * as xdr from '../../xdr/index.js';
import { openVolumeDevice, type VolumeDevice } from '../extents/device.js';
import { type ExtentDialect, ExtentLayout } from '../extents/layout.js';
import { decodeOrRefuse } from '../extents/rules.js';
import { RECALL_ANY_BLOCK } from '../extents/wire.js';
import { DRAFT_SCSI_LAYOUT_TYPE, scsiCommitList, scsiDeviceAddress } from './wire.js';

const DIALECT: ExtentDialect = {
  encodeCommitList: (written) =>
    xdr.encode(
      scsiCommitList,
      written.map(({ start, end }) => ({ fileOffset: start, length: end - start })),
    ),
  // A fenced client cannot flush, yet must commit; the server flushes too (sections 2.4.10.5 and 2.8).
  commitsDespite: (flushError) => flushError instanceof StorageError && flushError.code === 'fenced',
};

export function createScsiDriver(context: DriverContext, { disks }: { disks: DiskSource }): LayoutDriver<VolumeDevice> {
  return {
    name: 'scsi',
    types: [LayoutType.scsi, DRAFT_SCSI_LAYOUT_TYPE],
    recallAnyBits: { [RECALL_ANY_BLOCK]: 'any' },
    asksForWholeFile: false,
    openDevice: async (address, id) =>
      openVolumeDevice(context, id, decodeOrRefuse(scsiDeviceAddress, address, 'device address'), (base) =>
        disks.openByDesignator({ codeSet: base.codeSet, type: base.designatorType, value: base.designator }, base.key),
      ),
    begin: (file) => new ExtentLayout(file, DIALECT),
  };
}
