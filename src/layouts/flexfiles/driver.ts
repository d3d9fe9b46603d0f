import { LayoutType } from '../../nfs4/wire/types.js';
import type { DriverContext, LayoutDriver } from '../../pnfs/driver.js';
import * as xdr from '../../xdr/index.js';
import type { OwnerNames } from '../data-servers/credential.js';
import { DataServerPool } from '../data-servers/pool.js';
import { type FlexDevice, openFlexDevice } from './device.js';
import { FlexLayout } from './layout.js';
import { reportUnanswered } from './reports.js';
import { layoutHint, RecallAnyBit } from './wire.js';

export interface FlexFilesOptions {
  /** How many mirrors to ask for, for new files. The server may ignore it. */
  readonly mirrors?: number;
}

/** The flexible file layout (RFC 8435). */
export function createFlexFilesDriver(
  context: DriverContext,
  { mirrors, names }: FlexFilesOptions & { readonly names?: OwnerNames } = {},
): LayoutDriver<FlexDevice> {
  const pool = new DataServerPool(context);
  return {
    name: 'flexfiles',
    types: [LayoutType.flexfiles],
    recallAnyBits: { [RecallAnyBit.read]: 'read', [RecallAnyBit.write]: 'write' },
    asksForWholeFile: true,
    isLasting: true,
    relaysReads: true,
    upgrade: 'add',
    creationHint: mirrors === undefined ? undefined : xdr.encode(layoutHint, { mirrors }),
    openDevice: async (address) => openFlexDevice(address, pool, context.log),
    begin: (file) => new FlexLayout(file, names),
    reportUnanswered,
    close: () => pool.close(),
  };
}
