/** The early flex-files dialect (draft-bhalevy-nfsv4-flex-files-02): by default, RAID-5 over five NFSv3 servers. */
import * as wire from '../../layouts/flexfiles-draft/wire.js';
import { ANONYMOUS_STATEID, LayoutType } from '../../nfs4/wire/types.js';
import { netAddressOf } from '../../rpc/address.js';
import { AuthFlavor, authSys } from '../../rpc/message.js';
import * as xdr from '../../xdr/index.js';
import { devicesFor, type Listed, RaidCluster, type RaidOptions, type RaidSegment } from '../objects/raid-cluster.js';
import { upTo } from '../objects/seating.js';
import type { Iomode, ProviderFactory, SandboxFile } from '../provider.js';
import { type ComponentFile, DraftDataServer, globalHandleOf, type Model } from './data-server.js';

/** The dialect has no groups. */
export interface DraftOptions extends Omit<RaidOptions, 'groups' | 'groupDepth'> {
  readonly model?: Model;
  /** Of each data server. */
  readonly addresses?: number;
  /** Clustered servers know a file by a handle other than the MDS's. */
  readonly hasGlobalHandle?: boolean;
  /** One for each copy of a component. */
  readonly metrics?: readonly number[];
}

const NONE = Buffer.alloc(0);
const NO_AUTH = { flavor: AuthFlavor.none, body: NONE };
const EXPORT_PATH = [Buffer.from('data')];
const READER_UID = 65534;

function authFor({ owner }: ComponentFile, iomode: Iomode): { flavor: number; body: Buffer } {
  const credential = { stamp: 0, machine: '', uid: iomode === 'write' ? owner : READER_UID, gid: owner, groups: [] };
  return { flavor: AuthFlavor.sys, body: xdr.encode(authSys, credential) };
}

export const createProvider: ProviderFactory<DraftOptions> = async (host, options) => {
  const { model = 'nfs3', hasGlobalHandle = false, metrics = [] } = options;
  const servers = upTo(devicesFor(options)).map(() => new DraftDataServer(host, model));
  await Promise.all(servers.map((server) => server.listen(options.addresses ?? 1)));
  const cluster = new RaidCluster(host, options, servers, ({ hintByType }) => {
    const hint = hintByType.get(LayoutType.flexfiles);
    return hint && xdr.decode(wire.layoutHint, hint).mirrors;
  });

  const entryFor = ({ device, storage, isMissing }: Listed, copy: number, iomode: Iomode): wire.WireComponent => {
    if (isMissing) return { kind: 'missing' };
    if (model === 'clustered') return { kind: 'packed', deviceId: device.id };
    const component = storage as ComponentFile;
    const access =
      model === 'nfs3'
        ? { stateid: ANONYMOUS_STATEID, auth: authFor(component, iomode) }
        : { stateid: component.stateidByIomode[iomode], auth: NO_AUTH };
    return { kind: 'full', deviceId: device.id, fileHandle: component.handle, metric: metrics[copy] ?? 0, ...access };
  };

  const bodyFor = (file: SandboxFile, { shape, firstIndex, listed }: RaidSegment, iomode: Iomode): Buffer =>
    xdr.encode(wire.layout, {
      scheme: shape.pattern,
      columns: shape.width,
      mirrors: shape.copies - 1,
      stripeUnit: shape.stripeUnit,
      globalFileHandle: hasGlobalHandle ? globalHandleOf(file) : NONE,
      firstIndex,
      components: listed.map((entry, index) => entryFor(entry, index % shape.copies, iomode)),
    });

  return {
    type: LayoutType.flexfiles,
    recallsOnChange: true,
    hasOneWriter: true,
    mountOptions: ['flexfiles=draft02'],
    controls: {
      ...cluster.controls,
      /** Device addresses go on naming /data. */
      renameExport(index: number, name: string): void {
        (servers[index] as DraftDataServer).exportName = name;
      },
    },
    createStorage: cluster.createStorage,
    fence: cluster.fence,
    grant: (layout, request) => cluster.grant(layout, request, bodyFor),
    deviceAddress(deviceId) {
      const addresses = servers.find(({ id }) => id.equals(deviceId))?.server.endpoints.map(netAddressOf);
      const protocol = model === 'nfs3' ? { version: 3, minorVersion: 0 } : { version: 4, minorVersion: 1 };
      return addresses && xdr.encode(wire.deviceAddress, { addresses, ...protocol, exportPath: EXPORT_PATH });
    },
    returned(layout, _range, body) {
      if (body.length === 0) return;
      const { errors, statistics } = xdr.decode(wire.layoutReturn, body);
      for (const entry of statistics) host.report('statistics', { fileId: layout.file.id, ...entry });
      cluster.recover(layout, errors);
    },
    checkHint: (body) => void xdr.decode(wire.layoutHint, body),
  };
};
