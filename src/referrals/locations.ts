/** Turns a referral into the places that it names, and tries them in turn, through any further referrals. */
import { isUtf8 } from 'node:buffer';
import { isIP } from 'node:net';
import { type Endpoint, endpointOf, formatEndpoint } from '../rpc/address.js';
import { ErrnoError, UserError } from '../support/errors.js';
import { isPlainName } from '../vfs/names/resolver.js';
import { Referral } from '../vfs/server/referral.js';

const NFS_PORT = 2049;
const HOST_NAME = /^[\p{L}\p{N}_][\p{L}\p{N}_.-]{0,252}$/u;

/** How many referrals may lead one to the next, and how many places are tried for one path in all. */
const MAX_DEPTH = 8;
const MAX_TRIES = 64;

export interface Location {
  readonly server: Endpoint;
  /** From that server's root. */
  readonly path: string;
}

export const formatLocation = ({ server, path }: Location): string => `${formatEndpoint(server)}:${path}`;

/** A host name, an address, or an address with its port as two more numbers (RFC 5661, section 11.9). */
function serverNamed(name: string, from: Endpoint): Endpoint | undefined {
  if (name === '') return from;
  const withPort = endpointOf({ netid: name.includes(':') ? 'tcp6' : 'tcp', address: name });
  if (withPort !== undefined) return withPort;
  // Linux's server passes on the brackets that its exports file needs.
  const host = name.replace(/^\[(.*)\]$/, '$1');
  const isName = HOST_NAME.test(host) && !/^[\d.]+$/.test(host);
  return isName || isIP(host) !== 0 ? { host, port: NFS_PORT } : undefined;
}

/** In the server's order, without those that make no sense. `from` is the server that gave the referral. */
export function locationsOf({ locations, rest }: Referral, from: Endpoint): Location[] {
  return locations.flatMap(({ servers, path }) => {
    // Linux's server can write the root as one empty name.
    const names = path.filter((name) => name.length > 0);
    if (!names.every(isPlainName) || ![...names, ...rest].every((name) => isUtf8(name))) return [];
    const joined = `/${[...names, ...rest].join('/')}`;
    return (servers.length === 0 ? [''] : servers).flatMap((name) => {
      const server = serverNamed(name, from);
      return server === undefined ? [] : [{ server, path: joined }];
    });
  });
}

export interface Follower<T> {
  /** Fails with a Referral if the location is itself one. */
  enter(location: Location): Promise<T>;
  /** Whether the failure is that of a server that may be back later. */
  mayPass(error: unknown): boolean;
}

const isMissing = (error: unknown): boolean =>
  error instanceof ErrnoError ? error.errno === 'ENOENT' : error instanceof UserError && error.kind === 'missing';

/**
 * Gives what the first location that works gives. If none does, it fails as the most telling of them did: a path is
 * reported missing only if every location has said so.
 */
export async function follow<T>(referral: Referral, from: Endpoint, follower: Follower<T>): Promise<T> {
  const failures: unknown[] = [];
  const chained = (next: Referral, server: Endpoint, chain: readonly string[]) =>
    locationsOf(next, server).map((location) => ({ location, chain }));
  let untried = chained(referral, from, []);
  for (let tries = 0; tries < MAX_TRIES && untried[0] !== undefined; tries++) {
    const [{ location, chain }, ...others] = untried;
    const name = formatLocation(location);
    untried = others;
    try {
      if (chain.includes(name) || chain.length === MAX_DEPTH)
        throw new ErrnoError('ELOOP', `the referrals to ${name} go round in a loop`);
      return await follower.enter(location);
    } catch (error) {
      if (error instanceof Referral) untried = [...chained(error, location.server, [...chain, name]), ...untried];
      else failures.push(error);
    }
  }
  if (untried.length > 0) failures.push(new ErrnoError('ELOOP', `the referrals lead to over ${MAX_TRIES} places`));
  throw (
    failures.find((error) => follower.mayPass(error)) ??
    failures.find((error) => !isMissing(error)) ??
    failures[0] ??
    new ErrnoError('ENOENT', 'a referral names no location that can be used')
  );
}
