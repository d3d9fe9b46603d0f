/** The COMPOUND procedure (RFC 5661, section 16.2). */
import * as xdr from '../../xdr/index.js';
import { FILE_OPERATIONS } from './file-operations.js';
import { LAYOUT_OPERATIONS } from './layout-operations.js';
import { buildersOf, type Request } from './operation.js';
import { SECURITY_OPERATIONS } from './security-operations.js';
import { SESSION_OPERATIONS } from './session-operations.js';
import { STATE_OPERATIONS } from './state-operations.js';
import { Status, type StatusName, statusName } from './status.js';
import { MAX_OPAQUE } from './types.js';

export const OPERATIONS = {
  ...SESSION_OPERATIONS,
  ...FILE_OPERATIONS,
  ...STATE_OPERATIONS,
  ...LAYOUT_OPERATIONS,
  ...SECURITY_OPERATIONS,
};
export type Operations = typeof OPERATIONS;

/** `op.lookup(name)` is a LOOKUP, ready to go into a compound. */
export const op = buildersOf(OPERATIONS);

export const ILLEGAL_OPERATION = 10044;

const tag = xdr.bytes(MAX_OPAQUE);
const NO_TAG = Buffer.alloc(0);

export const compoundHeader = xdr.struct({ tag, minorVersion: xdr.uint32, count: xdr.uint32 });
export const replyHeader = xdr.struct({ status: xdr.uint32, tag, count: xdr.uint32 });

export interface Reply {
  readonly status: StatusName;
  /** Of the operations that succeeded. If `status` is not OK, it is that of the next one. */
  readonly results: readonly unknown[];
  /** What came with the failing status. */
  readonly detail?: unknown;
}

/** These go with other operations, so they name a compound only if it has nothing else. */
const INCIDENTAL = new Set('sequence putFh putRootFh saveFh restoreFh getFh getAttr verify verifyChanged'.split(' '));

/** The name of the operation that a compound is sent for. */
export const purposeOf = (requests: readonly Request[]): string =>
  (requests.find(({ name }) => !INCIDENTAL.has(name)) ?? requests.at(-1))?.name ?? 'null';

/** `onEncoded` is lent the bytes of the requests. */
export function encodeCompound(
  writer: xdr.Writer,
  minorVersion: number,
  requests: readonly Request[],
  onEncoded?: (requests: Buffer) => void,
): void {
  compoundHeader.encode(writer, { tag: NO_TAG, minorVersion, count: requests.length });
  const start = writer.length;
  encodeRequests(writer, requests);
  onEncoded?.(writer.since(start));
}

export function encodeRequests(writer: xdr.Writer, requests: readonly Request[]): void {
  for (const { spec, args } of requests) {
    writer.uint32(spec.number);
    spec.args.encode(writer, args);
  }
}

/** Serves CB_COMPOUND too, whose reply has the same form. */
export function decodeReply(reader: xdr.Reader, requests: readonly Request[]): Reply {
  const header = replyHeader.decode(reader);
  const results: unknown[] = [];
  for (const { name, spec } of requests.slice(0, header.count)) {
    const number = reader.uint32();
    const status = reader.uint32();
    if (status !== Status.OK) {
      const failure = statusName(status);
      return {
        status: failure,
        results,
        detail: reader.remaining > 0 ? spec.failures?.[failure]?.decode(reader) : undefined,
      };
    }
    if (number !== spec.number)
      throw new xdr.XdrError(`the result of operation ${number} stands where that of ${name} belongs`);
    results.push(spec.result.decode(reader));
  }
  if (results.length === requests.length) return { status: 'OK', results };
  if (header.status === Status.OK)
    throw new xdr.XdrError(`${results.length} results for ${requests.length} operations`);
  return { status: statusName(header.status), results };
}
