import { LayoutType } from '../../nfs4/wire/types.js';
import type { DriverContext, LayoutDriver } from '../../pnfs/driver.js';
import type { Initiator } from '../../storage/iscsi/initiator.js';
import * as xdr from '../../xdr/index.js';
import { StripingEngine } from '../striping/engine.js';
import { UNANSWERED_WRITE } from '../striping/wire.js';
import { locateOsd, type ObjectDevice, openObjectDevice } from './device.js';
import { ObjectsLayout } from './layout.js';
import { layoutHint, layoutReturn, objectId, RecallAnyBit } from './wire.js';

export interface ObjectsOptions {
  readonly initiator: Initiator;
  /** How many copies to ask for, for new files. The server may ignore it. */
  readonly mirrors?: number;
  /** Accept capabilities under which requests go unsigned. */
  readonly allowNosec?: boolean;
}

function hintFor(copies: number): Buffer {
  const anyShape = { maxComponents: undefined, stripeUnit: undefined, groupWidth: undefined, groupDepth: undefined };
  return xdr.encode(layoutHint, { ...anyShape, mirrors: copies - 1, scheme: undefined });
}

/** The objects layout (draft-ietf-nfsv4-rfc5664bis-03), on OSD-2 devices reached over iSCSI. */
export function createObjectsDriver(
  context: DriverContext,
  { initiator, mirrors, allowNosec = false }: ObjectsOptions,
): LayoutDriver<ObjectDevice> {
  const engine = new StripingEngine();
  return {
    name: 'objects',
    types: [LayoutType.objects],
    recallAnyBits: { [RecallAnyBit.read]: 'read', [RecallAnyBit.write]: 'write' },
    asksForWholeFile: true,
    commitsWithoutRange: true,
    creationHint: mirrors === undefined ? undefined : hintFor(mirrors),
    openDevice: async (address) => openObjectDevice(locateOsd(address, allowNosec), initiator, context),
    begin: (file) => new ObjectsLayout(engine, file, allowNosec),
    reportUnanswered(writes) {
      const report = writes.map((write) => ({
        ...write,
        ...UNANSWERED_WRITE,
        object: xdr.decode(objectId, write.component),
      }));
      return xdr.encode(layoutReturn, report);
    },
  };
}
