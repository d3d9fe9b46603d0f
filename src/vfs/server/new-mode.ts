/** How the permissions of a new object are asked for. */
import type { Attributes } from '../../nfs4/wire/attributes.js';
import { PERMISSION_BITS } from '../flags.js';
import { supports, type VolumeTraits } from '../inodes/volume.js';

export interface NewMode {
  readonly mode: number;
  readonly umask: number;
}

const UMASK_BITS = 0o777;

export const maskedMode = ({ mode, umask }: NewMode): Attributes => ({
  mode: mode & PERMISSION_BITS & ~(umask & UMASK_BITS),
});

/** A server that is given the umask ignores it where the directory has an ACL to pass on (RFC 8275). */
export function modeAttributes(wanted: NewMode, traits: VolumeTraits, minorVersion: number): Attributes {
  if (minorVersion < 2 || !supports(traits, 'modeAndUmask')) return maskedMode(wanted);
  return { modeAndUmask: { mode: wanted.mode & PERMISSION_BITS, umask: wanted.umask & UMASK_BITS } };
}
