/**
 * Sends to the first server a change that another may already have made. Servers share no reply cache, so a refusal that
 * the change itself would explain is taken for success, if the name now stands as it was meant to.
 */
import type { CallOptions, Nfs4Client } from '../nfs4/client.js';
import { hasStatus } from '../nfs4/errors.js';
import { maskOf } from '../nfs4/wire/attributes.js';
import { op } from '../nfs4/wire/compound.js';
import { optional, type Request } from '../nfs4/wire/operation.js';
import type { ChangeInfo } from '../nfs4/wire/types.js';
import { is, type Subject } from './compound.js';

/** Makes the file system drop what it has cached of the directory. */
const UNKNOWN: ChangeInfo = { atomic: false, before: 0n, after: 0n };

/** What takes the place of a change that has been made, and the result that the change would have had. */
interface StandIn {
  readonly request: Request;
  readonly result: unknown;
}

export async function replay(
  mds: Nfs4Client,
  requests: readonly Request[],
  options: CallOptions,
  subject: Subject,
): Promise<unknown[]> {
  try {
    return await mds.call(requests, options);
  } catch (error) {
    const { index } = subject;
    if (!hasStatus(error, 'EXIST', 'NOENT') || error.results.length !== index) throw error;
    const standIn = await standInFor(mds, requests, options, subject, error.code === 'EXIST');
    if (standIn === undefined) throw error;
    return (await mds.call(requests.with(index, standIn.request), options)).with(index, standIn.result);
  }
}

/** An OPEN needs none: an exclusive one carries a verifier, and any other may find the file there. */
async function standInFor(
  mds: Nfs4Client,
  requests: readonly Request[],
  { credential }: CallOptions,
  { fileHandle, name, index = 0 }: Subject,
  exists: boolean,
): Promise<StandIn | undefined> {
  const change = requests[index];
  if (change === undefined || name === undefined) return undefined;
  if (is(change, 'remove')) return exists ? undefined : { request: op.getFh(), result: UNKNOWN };

  const query = [op.putFh(fileHandle), optional(op.lookup(name)), op.getFh(), op.getAttr(maskOf('type'))] as const;
  const [, , found, attributes] = await mds.call(query, { credential });
  if (found === undefined) return undefined;
  if (is(change, 'rename') && !exists) return { request: op.getFh(), result: { from: UNKNOWN, to: UNKNOWN } };
  if (is(change, 'create') && attributes.type === change.args.object.kind)
    return { request: op.putFh(found), result: { directory: UNKNOWN, attributesSet: [] } };
  const source = requests[requests.findIndex((request) => is(request, 'saveFh')) - 1];
  const isLinked = is(change, 'link') && source !== undefined && is(source, 'putFh') && source.args.equals(found);
  return isLinked ? { request: op.getFh(), result: UNKNOWN } : undefined;
}
