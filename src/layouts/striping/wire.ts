/** What the bodies of the objects layout and of the early flex-files dialect have in common. */
import * as xdr from '../../xdr/index.js';

/** Mirrors included. */
export const MAX_COMPONENTS = 1024;
/** A failed read and a failed write for each component. */
export const MAX_FAILED_IOS = 2 * MAX_COMPONENTS;

/** Both drafts number these alike (rfc5664bis, section 8.1; flex-files-02, section 7.1). */
const fault = xdr.enumeration({
  io: 1,
  notFound: 2,
  noSpace: 3,
  badCredential: 4,
  noAccess: 5,
  unreachable: 6,
  neverSent: 7,
});
export type ComponentFault = xdr.Infer<typeof fault>;

/** One entry of a LAYOUTRETURN's error report, after the name of the component. */
export const FAILED_IO_FIELDS = { offset: xdr.size64, length: xdr.size64, isWrite: xdr.bool, fault };
export type FailedIo = xdr.Struct<typeof FAILED_IO_FIELDS>;

export const UNANSWERED_WRITE = { isWrite: true, fault: 'unreachable' } as const;
