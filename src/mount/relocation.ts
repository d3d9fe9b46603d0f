/** Opens an export at the place that a referral names, with the options that still apply there. */
import { follow, formatLocation, type Location } from '../referrals/locations.js';
import type { Endpoint } from '../rpc/address.js';
import { ErrnoError, ExitCode, UserError } from '../support/errors.js';
import { Referral } from '../vfs/server/referral.js';
import { ServerUnavailable } from './explain.js';
import type { MountOptions } from './options/settings.js';
import type { Source } from './source.js';

/** An export, and how it is dialled. */
export interface Place {
  readonly source: Source;
  readonly options: MountOptions;
  readonly endpoint: Endpoint;
}

/** Only the names count. Two servers that were cloned from one image can say that they are the same. */
export function isServerOf({ source, endpoint }: Place, { host, port }: Endpoint): boolean {
  const names = [source.host, endpoint.host, endpoint.address];
  return port === endpoint.port && names.some((name) => name?.toLowerCase() === host.toLowerCase());
}

/** As it was before it was dialled, so that a successor tells servers apart as the first daemon did. */
export const asNamed = (place: Place): Place => ({ ...place, endpoint: { ...place.endpoint, address: undefined } });

/** What the user said of the mounted server's address and name does not hold for another server. */
export function relocate(mounted: Place, location: Location): Pick<Place, 'source' | 'options'> {
  const { server, path } = location;
  const { source, options } = mounted;
  if (isServerOf(mounted, server)) return { source: { ...source, path, confinedNames: 0 }, options };
  return {
    source: { text: formatLocation(location), host: server.host, port: server.port, path },
    options: { ...options, address: undefined, port: undefined, tlsName: undefined },
  };
}

/** Opens the source, or else wherever it is referred to. `open` fails with a Referral or a UserError. */
export async function openFollowing<T>(
  asked: Place,
  open: (source: Source, options: MountOptions) => Promise<T>,
): Promise<T> {
  const referral = await open(asked.source, asked.options).catch((error: unknown) => {
    if (error instanceof Referral) return error;
    throw error;
  });
  if (!(referral instanceof Referral)) return referral;
  const confinedNames = Math.min(asked.source.confinedNames ?? 0, referral.rest.length);
  const enter = (location: Location): Promise<T> => {
    const { source, options } = relocate(asked, location);
    return open({ ...source, confinedNames }, options);
  };
  try {
    return await follow(referral, asked.endpoint, { enter, mayPass: (error) => error instanceof ServerUnavailable });
  } catch (error) {
    throw blamingReferral(error, asked.source);
  }
}

function blamingReferral(error: unknown, { text }: Source): unknown {
  const lead = `${text} is a referral, which cannot be followed`;
  if (error instanceof ErrnoError)
    return new UserError(`${lead}: ${error.message}.`, 'Mend it at the server.', ExitCode.mountFailed, 'missing');
  if (error instanceof UserError) error.message = `${lead}: ${error.message}`;
  return error;
}
