/** Asking which security flavours a file takes (RFC 5661, sections 18.29 and 18.45). */
import { KERBEROS_OID, type KerberosFlavor, SERVICES } from '../../rpc/gss/wire.js';
import { AuthFlavor } from '../../rpc/message.js';
import type { FlavorName } from '../../rpc/protection.js';
import * as xdr from '../../xdr/index.js';
import type { Specs } from './operation.js';
import { MAX_OPAQUE } from './types.js';

const mechanism = xdr.struct({ oid: xdr.bytes(128), quality: xdr.uint32, service: xdr.uint32 });

/** Undefined for one that we do not have. */
const flavor: xdr.Codec<FlavorName | undefined> = {
  encode(writer, name) {
    if (name === undefined || name === 'sys') return writer.uint32(name ? AuthFlavor.sys : AuthFlavor.none);
    writer.uint32(AuthFlavor.gss);
    mechanism.encode(writer, { oid: KERBEROS_OID, quality: 0, service: SERVICES[name] });
  },
  decode(reader) {
    const number = reader.uint32();
    if (number !== AuthFlavor.gss) return number === AuthFlavor.sys ? 'sys' : undefined;
    const { oid, quality, service } = mechanism.decode(reader);
    // Some servers send the identifier with its ASN.1 tag and length.
    if (quality !== 0 || !(oid.equals(KERBEROS_OID) || oid.subarray(2).equals(KERBEROS_OID))) return undefined;
    return (Object.keys(SERVICES) as KerberosFlavor[]).find((name) => SERVICES[name] === service);
  },
};

/** In the server's order of preference. */
const flavors = xdr.array(flavor, 64);

export const SECURITY_OPERATIONS = {
  securityOfName: { number: 33, args: xdr.bytes(MAX_OPAQUE), result: flavors },
  securityOfFile: { number: 52, args: xdr.enumeration({ current: 0, parent: 1 }), result: flavors },
} satisfies Specs;
