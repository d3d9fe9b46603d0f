import { LayoutType } from '../../nfs4/wire/types.js';
import type { DriverContext, LayoutDriver } from '../../pnfs/driver.js';
import * as xdr from '../../xdr/index.js';
import { DataServerPool } from '../data-servers/pool.js';
import type { FlexFilesOptions } from '../flexfiles/driver.js';
import { RecallAnyBit } from '../flexfiles/wire.js';
import { StripingEngine } from '../striping/engine.js';
import { UNANSWERED_WRITE } from '../striping/wire.js';
import { type DraftDevice, openDraftDevice } from './device.js';
import { DraftLayout } from './layout.js';
import { layoutHint, layoutReturn } from './wire.js';

const hintFor = (copies: number): Buffer =>
  xdr.encode(layoutHint, { maxComponents: undefined, stripeUnit: undefined, mirrors: copies - 1, scheme: undefined });

/**
 * The early flex-files dialect (draft-bhalevy-nfsv4-flex-files-02). It has the type number of RFC 8435 and none of
 * its structures, so a mount has one driver or the other.
 */
export function createFlexFilesDraftDriver(
  context: DriverContext,
  { mirrors }: FlexFilesOptions = {},
): LayoutDriver<DraftDevice> {
  const pool = new DataServerPool(context);
  const engine = new StripingEngine();
  return {
    name: 'flexfiles',
    types: [LayoutType.flexfiles],
    // The draft leaves these to be assigned (section 9.1), and RFC 8435 did so.
    recallAnyBits: { [RecallAnyBit.read]: 'read', [RecallAnyBit.write]: 'write' },
    asksForWholeFile: true,
    creationHint: mirrors === undefined ? undefined : hintFor(mirrors),
    openDevice: (address, id) => openDraftDevice(address, id, pool, context),
    begin: (file) => new DraftLayout(engine, file),
    reportUnanswered(writes) {
      const errors = writes.map((write) => ({ ...write, ...UNANSWERED_WRITE, fileHandle: write.component }));
      return xdr.encode(layoutReturn, { errors, statistics: [] });
    },
    close: () => pool.close(),
  };
}
