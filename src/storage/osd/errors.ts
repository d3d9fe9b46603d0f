import { ErrnoError } from '../../support/errors.js';
import { type Sense, SenseCode } from '../scsi/wire.js';
import { CdbAt, Descriptor, type OsdFault, OsdSense } from './wire.js';

export class OsdError extends ErrnoError {
  constructor(
    readonly code: OsdFault,
    message: string,
    options?: ErrorOptions,
  ) {
    super('EIO', message, options);
  }
}

/** The offset in the command block of the field that the device objects to. */
export function faultyField({ code, descriptors }: Sense): number | undefined {
  const descriptor = descriptors.get(Descriptor.fieldPointer);
  return code === SenseCode.invalidField && descriptor && descriptor.length >= 7
    ? descriptor.readUInt16BE(5)
    : undefined;
}

/** The classes that the open-osd initiator gives. */
export function faultOf(sense: Sense): OsdFault {
  const { code } = sense;
  if (faultyField(sense) === CdbAt.object) return 'notFound';
  if (faultyField(sense) === CdbAt.permissions) return 'noAccess';
  const isAboutSecurity = code >= OsdSense.auditValueFrozen && code <= OsdSense.nonceOutOfRange;
  if (code === SenseCode.invalidField || isAboutSecurity || code === OsdSense.badDataCheckValue) return 'badCredential';
  return code === OsdSense.quota ? 'noSpace' : 'eio';
}
