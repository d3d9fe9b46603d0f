/** The objects layout (draft-ietf-nfsv4-rfc5664bis-03): by default, RAID-5 over five OSDs that check signatures. */
import * as wire from '../../layouts/objects/wire.js';
import { LayoutType } from '../../nfs4/wire/types.js';
import { netAddressOf } from '../../rpc/address.js';
import { type ObjectId, type OsdFault, ROOT_OBJECT, type SecurityMethod } from '../../storage/osd/wire.js';
import * as xdr from '../../xdr/index.js';
import { SandboxOsd } from '../osd/osd.js';
import type { Grant } from '../osd/security.js';
import type { FileStorage, Iomode, ProviderFactory, ProviderHost, SandboxFile } from '../provider.js';
import { devicesFor, RaidCluster, type RaidDevice, type RaidOptions, type RaidSegment } from './raid-cluster.js';
import { upTo } from './seating.js';

/** What goes into credentials and device addresses. `configureObjects` changes it while the sandbox runs. */
export interface ObjectSettings {
  readonly method?: SecurityMethod;
  /** How long a capability for a component lasts. For ever if left out. */
  readonly lifetimeMs?: number;
  /** Say that keys are wrapped with an SSV. */
  readonly wrapsKeys?: boolean;
  /** Leave out iSCSI names, so that clients must ask the portal. */
  readonly isAnonymous?: boolean;
  /** Name every OSD so in its address, which is not what it calls itself. */
  readonly claimedName?: string;
}

const FIRST_ID = 0x1_0000n;
const KEYS_REMEMBERED = 4096;
const NONE = Buffer.alloc(0);

const objectOf = (file: SandboxFile): ObjectId => ({ partition: FIRST_ID, id: FIRST_ID + BigInt(file.id) });

class OsdDevice implements RaidDevice {
  readonly id;
  readonly server;
  readonly osd: SandboxOsd;

  constructor(host: ProviderHost) {
    this.id = host.newDeviceId();
    this.server = host.addServer('osd');
    this.osd = new SandboxOsd(this.server, host.directory);
  }

  createComponent(file: SandboxFile): FileStorage {
    const object = this.osd.object(objectOf(file));
    return {
      read: (offset, into) => object.read(offset, into),
      write: (offset, data) => object.write(offset, data),
      punch: (range) => object.punch(range),
      dataRanges: () => object.dataRanges(),
      discard: () => this.osd.remove(objectOf(file)),
    };
  }

  fence(file: SandboxFile): void {
    this.osd.object(objectOf(file)).revoke();
  }
}

export const createProvider: ProviderFactory<RaidOptions & ObjectSettings> = async (host, options) => {
  let settings: ObjectSettings = options;
  const devices = upTo(devicesFor(options)).map(() => new OsdDevice(host));
  await Promise.all(devices.map(({ osd }) => osd.listen()));
  const cluster = new RaidCluster(host, options, devices, ({ hintByType }) => {
    const hint = hintByType.get(LayoutType.objects);
    return hint && xdr.decode(wire.layoutHint, hint).mirrors;
  });
  const keys: Buffer[] = [];

  const credentialFor = (device: OsdDevice, grant: Grant): wire.ObjectCredential => {
    const { capability, key } = device.osd.grant({ ...grant, method: settings.method });
    if (keys.push(key) > KEYS_REMEMBERED) keys.shift();
    const object = { deviceId: device.id, partition: grant.partition, id: grant.id };
    return { object, version: 'osd2', keyWrapping: settings.wrapsKeys ? 'ssv' : 'none', key, capability };
  };

  const bodyFor = (file: SandboxFile, { shape, firstIndex, listed, within }: RaidSegment, iomode: Iomode): Buffer => {
    const { pattern, stripeUnit, width, groups, groupDepth, copies } = shape;
    if (pattern === 'sparse') throw new Error('the objects layout has no sparse striping');
    const grant: Grant = {
      ...objectOf(file),
      permissions: iomode === 'write' ? ['read', 'write', 'getAttributes'] : ['read', 'getAttributes'],
      range: within,
      expiresAt: settings.lifetimeMs && Date.now() + settings.lifetimeMs,
    };
    const components = listed.map(({ device, isMissing }): wire.ObjectCredential => {
      if (!isMissing) return credentialFor(device as OsdDevice, grant);
      const object = { deviceId: device.id, ...objectOf(file) };
      return { object, version: 'missing', keyWrapping: 'none', key: NONE, capability: NONE };
    });
    const map = { componentCount: width * groups * copies, groupWidth: groupDepth && width, mirrors: copies - 1 };
    return xdr.encode(wire.layout, { ...map, stripeUnit, groupDepth, scheme: pattern, firstIndex, components });
  };

  const addressOf = (device: OsdDevice): wire.DeviceAddress => ({
    target: settings.isAnonymous ? { kind: 'anonymous' } : { kind: 'named', name: device.osd.target.name },
    portal: device.server.endpoints.map(netAddressOf)[0],
    lun: device.osd.lun,
    systemId: device.osd.systemId,
    root: credentialFor(device, { ...ROOT_OBJECT, permissions: ['getAttributes'] }),
    name: Buffer.from(settings.claimedName ?? device.osd.name),
  });

  return {
    type: LayoutType.objects,
    recallsOnChange: true,
    hasOneWriter: true,
    controls: {
      ...cluster.controls,
      configureObjects(changed: ObjectSettings): void {
        settings = changed;
      },
      /** Fails the next command of one kind that an OSD would have carried out. */
      failOsdCommand(index: number, action: string, fault: OsdFault): void {
        const { osd } = devices[index] as OsdDevice;
        osd.intercept = (command) => {
          if (command.action !== action) return undefined;
          osd.intercept = undefined;
          return fault;
        };
      },
      /** For each OSD, how many commands it refused for each reason. */
      osdDenials: () => devices.map(({ osd }) => osd.denials),
      /** The latest that were given out. */
      capabilityKeys: () => keys,
    },
    createStorage: cluster.createStorage,
    fence: cluster.fence,
    grant: (layout, request) => cluster.grant(layout, request, bodyFor),
    deviceAddress(deviceId) {
      const device = devices.find(({ id }) => id.equals(deviceId));
      return device && xdr.encode(wire.deviceAddress, addressOf(device));
    },
    commit: ({ file }, _range, body) =>
      host.report('statistics', { fileId: file.id, ...xdr.decode(wire.layoutUpdate, body) }),
    returned(layout, range, body) {
      // Section 10.1: a segment's capabilities cannot be split.
      const isWhole = range.start === 0 && range.end === Infinity;
      if (!isWhole && !cluster.isPartial) host.violation('only a part of a segment of objects was returned');
      const failures = body.length === 0 ? [] : xdr.decode(wire.layoutReturn, body);
      cluster.recover(
        layout,
        failures.map(({ object, ...io }) => ({ deviceId: object.deviceId, ...io })),
      );
    },
    checkHint: (body) => void xdr.decode(wire.layoutHint, body),
  };
};
