/** The check that a data server has the path by which its device address names it (flex-files-02, section 4.1). */
import type { Nfs4Client } from '../../nfs4/client.js';
import { Nfs4Error } from '../../nfs4/errors.js';
import { op } from '../../nfs4/wire/compound.js';
import type { Endpoint } from '../../rpc/address.js';
import { Connection } from '../../rpc/connection.js';
import type { DialOptions } from '../../rpc/dial.js';
import { RpcError } from '../../rpc/errors.js';
import type { Procedure } from '../../rpc/message.js';
import { ignore } from '../../support/async.js';
import * as xdr from '../../xdr/index.js';
import { GET_PORT, MOUNT, mountPath, portQuery, UNMOUNT } from './wire.js';

const RPCBIND_PORT = 111;
const TCP = 6;
const SLASH = Buffer.from('/');

export const joinPath = (names: readonly Buffer[]): Buffer => Buffer.concat(names.flatMap((name) => [SLASH, name]));

export async function hasPathInNfs4(
  client: Nfs4Client,
  names: readonly Buffer[],
  patienceMs: number,
): Promise<boolean> {
  try {
    await client.call([op.putRootFh(), ...names.map((name) => op.lookup(name))], { patienceMs });
    return true;
  } catch (error) {
    if (error instanceof Nfs4Error && ['NOENT', 'NOTDIR', 'SYMLINK', 'ACCESS', 'PERM'].includes(error.code))
      return false;
    throw error;
  }
}

/** NFSv3 knows no paths, so this asks the MOUNT service: on the port of NFS, or else where rpcbind says. */
export async function hasPathInNfs3(
  server: Endpoint,
  names: readonly Buffer[],
  dial: DialOptions,
  rpcbindPort: number = RPCBIND_PORT,
): Promise<boolean> {
  const path = joinPath(names);
  try {
    return await canMount(server, path, dial);
  } catch (error) {
    if (!(error instanceof RpcError && error.code === 'version')) throw error;
  }
  const query = { program: MOUNT.program, version: MOUNT.version, protocol: TCP, port: 0 };
  const port = await connected({ ...server, port: rpcbindPort }, { ...dial, program: GET_PORT }, (call) =>
    call(GET_PORT, xdr.encode(portQuery, query), xdr.uint32),
  );
  if (port === 0 || port > 0xffff) throw new RpcError('version', 'it has no MOUNT service');
  return canMount({ ...server, port }, path, dial);
}

function canMount(service: Endpoint, path: Buffer, dial: DialOptions): Promise<boolean> {
  return connected(service, { ...dial, program: MOUNT }, async (call) => {
    const args = xdr.encode(mountPath, path);
    const isMounted = (await call(MOUNT, args, xdr.uint32)) === 0;
    if (isMounted) await call(UNMOUNT, args, xdr.nothing).catch(ignore);
    return isMounted;
  });
}

type Caller = <Result>(procedure: Procedure, args: Buffer, result: xdr.Codec<Result>) => Promise<Result>;

async function connected<T>(endpoint: Endpoint, dial: DialOptions, use: (call: Caller) => Promise<T>): Promise<T> {
  const connection = await Connection.open(endpoint, dial);
  const credential = { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0, groups: [] };
  const { timeoutMs } = dial;
  try {
    return await use((procedure, args, { decode }) =>
      connection.call({ procedure, credential, timeoutMs, encode: (writer) => writer.bytes(args), decode }),
    );
  } finally {
    connection.close();
  }
}
