import { DirectIoError } from '../../pnfs/driver.js';
import type { OsdObject } from '../../storage/osd/osd.js';
import { securityMethodOf } from '../../storage/osd/signing.js';
import { invalid } from '../data-servers/errors.js';
import type { ObjectCredential } from './wire.js';

const declined = (reason: string): DirectIoError => new DirectIoError('unreachable', reason);

/** Declines a credential that this client cannot use, or was not allowed to. No message holds any part of it. */
export function usableObject(credential: ObjectCredential, allowNosec: boolean): OsdObject {
  const { object, version, keyWrapping, key, capability } = credential;
  if (version !== 'osd2') throw declined('an object needs OSD-1, and only OSD-2 is spoken');
  // A server may wrap keys only for a client that has set an SSV, which this one never does (section 3.3).
  if (keyWrapping === 'ssv') throw declined('a capability key is wrapped with an SSV, which is not supported');
  const method = securityMethodOf(capability);
  if (method === undefined) throw invalid('a capability is malformed');
  if (method === 'alldata') throw declined('a capability asks for ALLDATA security, which is not supported');
  if (method === 'nosec' && !allowNosec) {
    // Section 13 forbids it, yet the open-source targets speak nothing else.
    throw declined('a capability asks for NOSEC, which signs nothing; mount with allow_nosec to accept that');
  }
  if (method !== 'nosec' && key.length === 0) throw invalid('a capability has no key');
  return { partition: object.partition, id: object.id, key, capability };
}
