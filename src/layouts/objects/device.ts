import { type Device, type DeviceMeter, DirectIoError, type DriverContext } from '../../pnfs/driver.js';
import { endpointOf } from '../../rpc/address.js';
import type { Initiator } from '../../storage/iscsi/initiator.js';
import { Osd, type OsdAddress, type OsdObject } from '../../storage/osd/osd.js';
import { Attributes } from '../../storage/osd/wire.js';
import { decodeBody, invalid } from '../data-servers/errors.js';
import { usableObject } from './credential.js';
import { type DeviceAddress, deviceAddress } from './wire.js';

export interface ObjectDevice extends Device {
  readonly osd: Osd;
  readonly meter: DeviceMeter;
}

/** A device address, once it is known to be usable. */
export interface OsdLocation {
  readonly address: OsdAddress;
  /** What the root object must say, and the right to ask it. */
  readonly label?: Pick<DeviceAddress, 'name' | 'systemId'> & { readonly root: OsdObject };
}

/** Section 4.2. */
export function locateOsd(body: Buffer, allowNosec: boolean): OsdLocation {
  const { target, portal, lun, systemId, root, name } = decodeBody(deviceAddress, body, 'OSD address');
  const endpoint = portal && endpointOf(portal);
  if (endpoint === undefined) throw new DirectIoError('unreachable', 'an OSD has no TCP address');
  const address = { ...endpoint, lun, targetName: target.kind === 'named' ? target.name : undefined };
  // Of the targets at a portal, one that has no iSCSI name can be told only by its system id.
  if (name.length === 0 && target.kind === 'named') return { address };
  return { address, label: { name, systemId, root: usableObject(root, allowNosec) } };
}

export async function openObjectDevice(
  { address, label }: OsdLocation,
  initiator: Initiator,
  context: DriverContext,
): Promise<ObjectDevice> {
  const osd = await Osd.open(initiator, address, label && ((found) => checkLabel(found, label)));
  return { osd, meter: context.meter(osd.name), close: () => osd.close() };
}

/** Without this, a stale address could lead unsigned writes to another OSD's object of the same number (section 4). */
async function checkLabel(osd: Osd, { name, systemId, root }: NonNullable<OsdLocation['label']>): Promise<void> {
  const [ownName, ownId] = await osd.getAttributes(root, [Attributes.osdName, Attributes.systemId]);
  if (name.length > 0 && !ownName?.equals(name)) {
    const [found, wanted] = [ownName, name].map((text) => JSON.stringify(String(text)));
    throw invalid(`${osd.name} is the OSD named ${found}, not ${wanted}`);
  }
  if (!ownId?.equals(systemId)) throw invalid(`${osd.name} has another system id than the server says`);
}
