/**
 * Makes a change to a name, an attribute or a range of a file exactly once, even across the death of the daemon.
 *
 * The compound is recorded before it leaves, with its slot and its number, and its outcome before the slot is used again.
 * A successor that finds no outcome sends the same compound on the old session. The server then either runs it for the
 * first time or repeats its reply (RFC 5661, section 2.10.6.2), so the successor knows what has become of it.
 */
import type { Progress } from '../handover/attempt.js';
import * as xdr from '../xdr/index.js';
import { standardAttributes } from './wire/attributes.js';
import { OPERATIONS, type Operations } from './wire/compound.js';
import type { ArgsOf, Request, ResultOf } from './wire/operation.js';

type OpenArgs = ArgsOf<Operations['open']>;

/** A request to a striped directory's server asks for more attributes than the standard has. */
const REPEATED = { ...OPERATIONS, getAttr: { ...OPERATIONS.getAttr, result: standardAttributes } };

/** An OPEN that creates nothing can be repeated. */
export const isChange = ({ name, spec, args }: Request): boolean =>
  spec.mutates === true && (name !== 'open' || (args as OpenArgs).create !== undefined);

/** Takes those of a change that was `sent`, which start with its SEQUENCE. */
export function decodeRequests(bytes: Buffer): Request[] {
  const reader = new xdr.Reader(bytes);
  const requests: Request[] = [];
  while (reader.remaining > 0) {
    const number = reader.uint32();
    const [name, spec] = Object.entries(REPEATED).find(([, spec]) => spec.number === number) as [
      string,
      Request['spec'],
    ];
    requests.push({ name, spec, args: spec.args.decode(reader) });
  }
  return requests;
}

/** Undefined if the change was not made. `results` are those of the requests that succeeded. */
export function progressAfter(requests: readonly Request[], results: readonly unknown[]): Progress | undefined {
  const index = requests.findIndex(isChange);
  const change = requests[index];
  if (change === undefined || index >= results.length) return undefined;
  const resultOf = <Name extends keyof Operations>(name: Name) =>
    results[requests.findIndex((request, at) => at >= index && request.name === name)] as
      | ResultOf<Operations[Name]>
      | undefined;
  if (change.name === 'copy')
    return progressOfCopy(resultOf('copy') as ResultOf<Operations['copy']>, resultOf('commit'));
  if (change.name !== 'open') return { kind: 'done' };
  const fileHandle = results[index + 1];
  if (requests[index + 1]?.name !== 'getFh' || !Buffer.isBuffer(fileHandle)) return { kind: 'doubtful' };
  const { stateid } = results[index] as ResultOf<Operations['open']>;
  const kind = resultOf('getAttr')?.size === 0 ? 'createdEmpty' : 'created';
  return { kind, fileHandle, owner: (change.args as OpenArgs).owner.owner, stateid: stateid.other };
}

/** A copy that the server may have lost counts as not made. `verifier` is that of the COMMIT after it. */
function progressOfCopy(copied: ResultOf<Operations['copy']>, verifier: Buffer | undefined): Progress | undefined {
  const isSafe = copied.stability === 'fileSync' || verifier?.equals(copied.verifier);
  return isSafe && copied.callbackId === undefined ? { kind: 'copied', length: copied.length } : undefined;
}
