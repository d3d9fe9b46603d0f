/** SCSI layouts (RFC 8154): the block provider's extents, on one image that is served as an iSCSI logical unit. */
import { closeSync, openSync, readSync, statSync, writeSync } from 'node:fs';
import { extentList, type WireExtent } from '../../layouts/extents/wire.js';
import { scsiCommitList, scsiDeviceAddress } from '../../layouts/scsi/wire.js';
import { LayoutType } from '../../nfs4/wire/types.js';
import { roundDown } from '../../support/range.js';
import * as xdr from '../../xdr/index.js';
import { BLOCK } from '../block/pool.js';
import { type BlockOptions, createProvider as createBlockProvider } from '../block/provider.js';
import { DiskUnit } from '../iscsi/disk-unit.js';
import { IscsiTarget } from '../iscsi/target.js';
import type { HeldLayout, ProviderFactory } from '../provider.js';
import { refuse } from '../refusal.js';

export interface ScsiOptions extends Pick<BlockOptions, 'diskSize' | 'autoSnapshot' | 'audited'> {
  /** The number under which the layouts are offered: 5 by default. */
  readonly type?: number;
}

const NAA = { codeSet: 1, designatorType: 3, designator: Buffer.from('3000000000000001', 'hex') };

/** A SCSI commit names only ranges of the file. These are the same blocks, as the block layout would list them. */
function blocksIn(body: Buffer, granted: readonly WireExtent[]): WireExtent[] {
  const blocks: WireExtent[] = [];
  for (const { fileOffset, length } of xdr.decode(scsiCommitList, body)) {
    for (let at = fileOffset; at < fileOffset + length; ) {
      const extent =
        granted.findLast((one) => roundDown(one.fileOffset, BLOCK) <= at && at < one.fileOffset + one.length) ??
        refuse('INVAL');
      const end = Math.min(fileOffset + length, extent.fileOffset + extent.length);
      const storageOffset = extent.storageOffset + at - extent.fileOffset;
      blocks.push({ ...extent, fileOffset: at, length: end - at, storageOffset, state: 'readWrite' });
      at = end;
    }
  }
  return blocks;
}

export const createProvider: ProviderFactory<ScsiOptions> = async (host, options) => {
  const block = await createBlockProvider(host, { ...options, volumes: 'simple' });
  const [image] = (block.info as { images: [string] }).images;
  const fd = openSync(image, 'r+');
  const unit = new DiskUnit({
    storage: {
      read: (offset, into) => void readSync(fd, into, 0, into.length, offset),
      write: (offset, data) => void writeSync(fd, data, 0, data.length, offset),
    },
    size: statSync(image).size,
    identification: Buffer.of(NAA.codeSet, NAA.designatorType, 0, NAA.designator.length, ...NAA.designator),
  });
  unit.isReserved = true;
  const target = new IscsiTarget(host.addServer('lun'), 'iqn.2025-01.invalid.pnfs-mount:sandbox-disk', [unit]);
  const portal = await target.listen();
  const uninitialisedByLayout = new WeakMap<HeldLayout, WireExtent[]>();

  return {
    type: options.type ?? LayoutType.scsi,
    blockSize: block.blockSize,
    recallsOnChange: true,
    hasOneWriter: true,
    mountOptions: [`iscsi=iscsi://${portal.host}:${portal.port}/${target.name}/0`],
    controls: {
      ...block.controls,
      /** The unit forgets its keys and whatever was written under the layouts now held, as after a loss of power. */
      cutPower(path: string): void {
        for (const layout of host.fileAt(path).layouts) {
          for (const { storageOffset, length } of uninitialisedByLayout.get(layout) ?? [])
            writeSync(fd, Buffer.alloc(length, 'lost'), 0, length, storageOffset);
        }
        unit.reset();
      },
    },
    createStorage: (file) => block.createStorage(file),
    grant(layout, request) {
      const segments = block.grant(layout, request);
      const fresh = segments.flatMap(({ body }) => xdr.decode(extentList, body)).filter((e) => e.state === 'invalid');
      uninitialisedByLayout.set(layout, [...(uninitialisedByLayout.get(layout) ?? []), ...fresh]);
      return segments;
    },
    deviceAddress: (deviceId, key) =>
      block.deviceAddress(deviceId, key) && xdr.encode(scsiDeviceAddress, [{ kind: 'base', ...NAA, key }]),
    commit: (layout, range, body) =>
      block.commit?.(layout, range, xdr.encode(extentList, blocksIn(body, uninitialisedByLayout.get(layout) ?? []))),
    returned: (layout, range, body) => block.returned?.(layout, range, body),
    fence(layout) {
      unit.preempt(layout.clientId);
      block.fence?.(layout);
    },
    close() {
      closeSync(fd);
      return block.close?.();
    },
  };
};
