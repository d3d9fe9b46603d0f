import { ExchangeFlag } from '../../nfs4/wire/session-operations.js';
import { type Device, DirectIoError, type DriverContext } from '../../pnfs/driver.js';
import { dialToPeer } from '../../rpc/dial.js';
import { messageOf } from '../../support/errors.js';
import type { DataServer } from '../data-servers/data-server.js';
import { decodeBody, invalid } from '../data-servers/errors.js';
import { Nfs4Transport } from '../data-servers/nfs4-transport.js';
import { type DataServerPool, type Protocol, usablePaths } from '../data-servers/pool.js';
import { hasPathInNfs3, hasPathInNfs4, joinPath } from './export-path.js';
import { type DeviceAddress, deviceAddress } from './wire.js';

export interface DraftDevice extends Device {
  readonly server: DataServer;
  /** A clustered server is one of NFSv4.1 that shares the MDS's state (section 2.2). */
  readonly kind: 'nfs3' | 'standalone' | 'clustered';
}

/** Section 4.1. */
export async function openDraftDevice(
  body: Buffer,
  id: Buffer,
  pool: DataServerPool,
  context: DriverContext,
): Promise<DraftDevice> {
  const address = decodeBody(deviceAddress, body, 'draft02 device address');
  if (address.addresses.length === 0) throw invalid('a draft02 device has no address');
  const paths = usablePaths(address.addresses);
  if (paths.length === 0) throw new DirectIoError('unreachable', 'a data server has no TCP address');
  const { server, release } = pool.hold(paths, protocolOf(address));
  try {
    await server.reach(id);
    if (address.exportPath.length > 0) await checkPath(server, address.exportPath, context);
    return { server, kind: await kindOf(server), close: async () => release() };
  } catch (error) {
    release();
    throw error;
  }
}

function protocolOf({ version, minorVersion }: DeviceAddress): Protocol {
  if (version === 3 && minorVersion === 0) return { major: 3 };
  if (version === 4 && minorVersion === 1) return { major: 4, minors: [1] };
  const reason = `a data server speaks NFSv${version}.${minorVersion}, and NFSv3 or 4.1 is needed`;
  throw new DirectIoError('unreachable', reason);
}

async function kindOf({ transport }: DataServer): Promise<DraftDevice['kind']> {
  if (!(transport instanceof Nfs4Transport)) return 'nfs3';
  return (await transport.session()).registration.roles & ExchangeFlag.dataServer ? 'clustered' : 'standalone';
}

/** Only a server's own "no" counts against it: one may well have no MOUNT service, or no LOOKUP. */
async function checkPath(server: DataServer, names: readonly Buffer[], context: DriverContext): Promise<void> {
  const { transport } = server;
  const { mds, log, ioTimeoutMs } = context;
  const dial = dialToPeer(mds.options.dial, 'dataServer', ioTimeoutMs);
  const hasPath = await (transport instanceof Nfs4Transport
    ? hasPathInNfs4(await transport.session(), names, ioTimeoutMs)
    : hasPathInNfs3(transport.path, names, dial)
  ).catch((error: unknown) => {
    log.warn({ server: server.name, reason: messageOf(error) }, "a data server's path could not be checked");
    return true;
  });
  if (hasPath) return;
  throw invalid(`data server ${server.name} does not export ${JSON.stringify(joinPath(names).toString())}`);
}
