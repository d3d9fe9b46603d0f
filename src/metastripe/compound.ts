/** What a compound from the file system is about, and how it is sent with a request for stripe hints. */
import { bitOf } from '../nfs4/wire/attributes.js';
import { OPERATIONS, type Operations } from '../nfs4/wire/compound.js';
import type { ArgsOf, Request } from '../nfs4/wire/operation.js';
import type { FileHandle } from '../nfs4/wire/types.js';
import { type Hints, withHintBits } from './hints.js';
import type { Layout } from './layout.js';
import { type HintedAttributes, stripedOp } from './wire.js';

export type RequestOf<Name extends keyof Operations> = Request & { readonly args: ArgsOf<Operations[Name]> };

export const is = <Name extends keyof Operations>(request: Request, name: Name): request is RequestOf<Name> =>
  request.spec === OPERATIONS[name];

/** The operations of section 6.2 that come through here, and those that only move file handles or go with a lock. */
const STRIPED: ReadonlySet<string> = new Set<keyof Operations>([
  'access',
  'create',
  'freeStateid',
  'getFh',
  'link',
  'lock',
  'lookup',
  'open',
  'putFh',
  'readDir',
  'readLink',
  'remove',
  'rename',
  'saveFh',
  'setAttr',
  'testLock',
  'unlock',
]);

/** Other attributes describe the file system, of which the first server knows best. */
const isStat = (request: Request): request is RequestOf<'getAttr'> =>
  is(request, 'getAttr') && request.args.includes(bitOf('change'));

export interface Subject {
  /** The object, or the directory that holds `name`. For LINK and RENAME it is the target (section 4.2.1). */
  readonly fileHandle: FileHandle;
  readonly name?: Buffer;
  /** Where the operation on the name stands. */
  readonly index?: number;
}

function nameIn(request: Request): Buffer | undefined {
  if (is(request, 'lookup') || is(request, 'remove') || is(request, 'link')) return request.args;
  if (is(request, 'create')) return request.args.name;
  if (is(request, 'rename')) return request.args.to;
  return is(request, 'open') && 'name' in request.args.claim ? request.args.claim.name : undefined;
}

/** Undefined for a compound that only the first server may be sent. */
export function subjectOf(requests: readonly Request[]): Subject | undefined {
  if (!requests.every((request) => STRIPED.has(request.name) || isStat(request))) return undefined;
  let fileHandle: FileHandle | undefined;
  for (const [index, request] of requests.entries()) {
    if (is(request, 'putFh')) fileHandle = request.args;
    const name = nameIn(request);
    if (name !== undefined) return fileHandle && { fileHandle, name, index };
  }
  return fileHandle && { fileHandle };
}

export const askingForHints = (requests: readonly Request[]): Request[] =>
  requests.map((request) =>
    isStat(request) ? { ...stripedOp.getAttr(withHintBits(request.args)), isOptional: request.isOptional } : request,
  );

/** Follows the current file handle through a reply. `requests` are as the file system made them. */
export function noteHints(
  hints: Hints,
  layout: Layout,
  requests: readonly Request[],
  results: readonly unknown[],
): void {
  let current: FileHandle | undefined;
  for (const [index, result] of results.entries()) {
    const request = requests[index] as Request;
    if (is(request, 'putFh')) current = request.args;
    else if (is(request, 'getFh')) current = result as FileHandle;
    else if (isStat(request)) hints.note(layout, current, result as HintedAttributes);
  }
}
