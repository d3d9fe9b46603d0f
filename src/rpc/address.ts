import { isIPv4, isIPv6 } from 'node:net';
import * as xdr from '../xdr/index.js';

export interface Endpoint {
  readonly host: string;
  readonly port: number;
  /** The IP address to dial, so that `host` is not looked up again. */
  readonly address?: string | undefined;
}

export const formatEndpoint = ({ host, port }: Endpoint): string =>
  isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;

/** A network id and a universal address (RFC 5665, section 5.2.3). */
export const netAddress = xdr.struct({ netid: xdr.text(32), address: xdr.text(128) });
export type NetAddress = xdr.Infer<typeof netAddress>;

/** Undefined for a transport other than TCP, or an address that does not parse. */
export function endpointOf({ netid, address }: NetAddress): Endpoint | undefined {
  const [, host = '', high, low] = /^(.+)\.(\d{1,3})\.(\d{1,3})$/.exec(address) ?? [];
  const hostIsValid = netid === 'tcp' ? isIPv4(host) : netid === 'tcp6' && isIPv6(host);
  const port = Number(high) * 256 + Number(low);
  return hostIsValid && Number(low) < 256 && port > 0 && port < 65536 ? { host, port } : undefined;
}

export function netAddressOf({ host, port }: Endpoint): NetAddress {
  return { netid: isIPv6(host) ? 'tcp6' : 'tcp', address: `${host}.${port >> 8}.${port & 255}` };
}
