/** The `fs_locations` attribute: where else a file system is to be found (RFC 5661, section 11.9). */
import * as xdr from '../../xdr/index.js';

const MAX_NAME = 255;
const MAX_DEPTH = 512;
const MAX_SERVERS = 64;
const MAX_LOCATIONS = 64;

/** Room for a host name, or for an address with its port. */
const MAX_SERVER_NAME = 300;

const pathname = xdr.array(xdr.bytes(MAX_NAME), MAX_DEPTH);

const location = xdr.struct({ servers: xdr.array(xdr.text(MAX_SERVER_NAME), MAX_SERVERS), path: pathname });
export type WireLocation = xdr.Infer<typeof location>;

export const fsLocations = xdr.struct({ root: pathname, locations: xdr.array(location, MAX_LOCATIONS) });
