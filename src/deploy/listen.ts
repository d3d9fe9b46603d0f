/** The sockets on which the sidecar and the CSI plugin are asked. */
import { once } from 'node:events';
import { lstatSync, mkdirSync, rmSync } from 'node:fs';
import { type AddressInfo, connect, isIP, type Server } from 'node:net';
import { dirname } from 'node:path';
import { ExitCode, messageOf, systemCodeOf, UserError } from '../support/errors.js';

const MAX_CONNECTIONS = 64;
const MAX_SOCKET_PATH_BYTES = 107;

export interface TcpAddress {
  /** Every address, if left out. */
  readonly host?: string;
  readonly port: number;
}

export function parseTcpAddress(flag: string, text: string): TcpAddress {
  const [, bracketed, plain, port] = /^(?:\[(.+)\]:|([^:]+):|:)?(\d{1,5})$/.exec(text) ?? [];
  const host = bracketed ?? plain;
  if (Number(port) <= 65535 && (host === undefined || host === 'localhost' || isIP(host) !== 0)) {
    return { host, port: Number(port) };
  }
  const remedy = 'Write it as 9000, 127.0.0.1:9000 or [::1]:9000.';
  throw new UserError(`${flag} ${JSON.stringify(text)} is not a port.`, remedy, ExitCode.usage);
}

/** Takes `unix:///path`, which is how CSI names an endpoint, or the bare path. */
export function parseSocketPath(flag: string, text: string): string {
  const path = text.replace(/^unix:(\/\/)?/i, '');
  if (path.startsWith('/') && Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return path;
  const remedy = `Write it as unix:///path/to/csi.sock, with a path of at most ${MAX_SOCKET_PATH_BYTES} bytes.`;
  throw new UserError(`${flag} ${JSON.stringify(text)} is not a Unix socket.`, remedy, ExitCode.usage);
}

async function listen(server: Server, place: string, start: () => Promise<unknown>): Promise<void> {
  server.maxConnections = MAX_CONNECTIONS;
  try {
    await start();
  } catch (error) {
    const cause = `cannot listen on ${place}: ${systemCodeOf(error) ?? messageOf(error)}.`;
    throw new UserError(cause, 'Name one that is free, and that this user may open.', ExitCode.system);
  }
}

/** Gives the port, which the kernel chooses if 0 was asked for. */
export async function listenOnPort(server: Server, address: TcpAddress): Promise<number> {
  await listen(server, `port ${address.port}`, () => once(server.listen(address), 'listening'));
  return (server.address() as AddressInfo).port;
}

async function isAbandonedSocket(path: string): Promise<boolean> {
  if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return false;
  const probe = connect(path);
  const refusal = await once(probe, 'connect').then(() => undefined, systemCodeOf);
  probe.destroy();
  return refusal === 'ECONNREFUSED';
}

/** Whoever connects can mount anything anywhere, so the socket is its owner's alone from the start. */
export function listenOnSocket(server: Server, path: string): Promise<void> {
  return listen(server, path, async () => {
    mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    if (await isAbandonedSocket(path)) rmSync(path);
    const mask = process.umask(0o177);
    server.listen(path);
    process.umask(mask);
    await once(server, 'listening');
  });
}
