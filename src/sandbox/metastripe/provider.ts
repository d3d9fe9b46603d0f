/** Metadata striping (draft-mbenjamin-nfsv4-pnfs-metastripe-03). It follows any data layout in `layouts`, or stands alone. */
import { join } from 'node:path';
import { deviceAddress, layoutHint, PrivateUse } from '../../metastripe/wire.js';
import { netAddressOf } from '../../rpc/address.js';
import * as xdr from '../../xdr/index.js';
import { DataFile } from '../data-file.js';
import type { Inode } from '../mds/inode.js';
import type { Layout } from '../mds/states.js';
import type { Nfs4Service } from '../nfs4/service.js';
import type { LayoutProvider, ProviderFactory } from '../provider.js';
import { refuse } from '../refusal.js';
import { Cluster, type MetastripeOptions } from './cluster.js';
import { serveLayouts } from './granting.js';
import { startMember } from './member.js';
import { serveReading } from './reading.js';
import type { StripingOptions } from './striping.js';

const DEFAULTS = {
  servers: 4,
  includesMds: true,
  hash: 'cityHash64',
  seed: 0x9747b28c,
  crossesServers: false,
  scramblesCookies: false,
} as const;

function controlsOf(cluster: Cluster, services: readonly Nfs4Service[]) {
  const { tree, recalls, states } = cluster.mds;
  const allLayouts = (): Layout[] => [...cluster.layouts('fileHandle'), ...cluster.layouts('directory')];

  /** Layouts are recalled before they would become wrong (section 6.7.1). */
  async function change(what: Inode | Cluster, affected: () => Layout[], act: () => void): Promise<void> {
    do {
      cluster.inFlux.add(what);
      await Promise.all(affected().map((layout) => recalls.layout(layout)));
    } while (affected().length > 0);
    act();
    cluster.inFlux.delete(what);
  }

  return {
    restripe(path: string, options: Partial<StripingOptions>): Promise<void> {
      const directory = tree.at(path);
      const restripe = (): void => {
        cluster.stripe(directory, { ...cluster.stripingOf(directory).options, ...options });
        // Its stripe count is an attribute (section 6.7.2).
        directory.change++;
      };
      return change(directory, () => cluster.directoryLayouts(directory), restripe);
    },
    /** Gives every object another stripe hint. */
    moveObjects: () =>
      change(
        cluster,
        () => [...cluster.layouts('fileHandle')],
        () => cluster.moves++,
      ),
    /** Ends every metadata layout, and tells nobody. */
    dropMetadataLayouts(): void {
      for (const layout of allLayouts()) states.remove(layout);
    },
    /** The name of the server that holds each of these names of a directory. */
    holdersOf: (path: string, names: readonly string[]): string[] =>
      names.map((name) => cluster.holderOf(tree.at(path), Buffer.from(name).toString('latin1')).server.name),
    /** The name of the server in the object's stripe hint. */
    homeOf: (path: string): string => cluster.homeOf(tree.at(path)).server.name,
    /** The sums of the LAYOUTCOMMITs of a directory. */
    committed: (path: string) => cluster.committed.get(tree.at(path)) ?? { added: 0, removed: 0 },
    metadataState: () => ({
      layouts: allLayouts().length,
      clients: Object.fromEntries(services.map(({ server, clients }) => [server.name, clients.all.size])),
    }),
  };
}

export const createProvider: ProviderFactory<Partial<MetastripeOptions>> = async (host, wanted) => {
  const { mds } = host;
  if (mds.providers.some(({ type }) => type === PrivateUse.layoutType))
    throw new Error('only one file system can have striped metadata');
  const options = { ...DEFAULTS, stripes: wanted.servers ?? DEFAULTS.servers, ...wanted };
  const cluster: Cluster = new Cluster(mds, options, ({ volume }) => volume.providers.includes(provider));
  const services: Nfs4Service[] = [];
  for (let number = 0; number < options.servers; number++) {
    const server = number === 0 && options.includesMds ? mds.server : host.addServer('meta');
    if (server !== mds.server) services.push(await startMember(cluster, server));
    cluster.members.push({ server, deviceId: host.newDeviceId() });
  }

  const provider: LayoutProvider = {
    type: PrivateUse.layoutType,
    mountOptions: ['metastripe'],
    controls: controlsOf(cluster, services),
    createStorage: ({ id }) => new DataFile(join(host.directory, String(id))),
    grant: () => refuse('LAYOUTUNAVAILABLE'),
    deviceAddress(deviceId) {
      const member = cluster.members.find((candidate) => candidate.deviceId.equals(deviceId));
      return member && xdr.encode(deviceAddress, [member.server.endpoints.map(netAddressOf)]);
    },
    checkHint: (body) => void xdr.decode(layoutHint, body),
  };
  serveReading(cluster, mds.service);
  serveLayouts(cluster, provider);
  return provider;
};
