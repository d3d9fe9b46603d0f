/** Another client's GETATTR of a file under a write delegation (RFC 5661, section 10.4.3). */
import { type Attributes, bitOf, maskOf } from '../../nfs4/wire/attributes.js';
import { callback } from '../../nfs4/wire/callback-operations.js';
import { callBack } from '../nfs4/callbacks.js';
import type { Context } from '../nfs4/context.js';
import { refuse } from '../refusal.js';
import type { Inode } from './inode.js';
import type { Mds } from './mds.js';

/**
 * Has the caller come back when the holder has answered CB_GETATTR, and then gives the size that it told. The times of
 * a file that it has modified become the present. A holder that does not answer has the delegation recalled.
 */
export function askDelegate(mds: Mds, { client }: Context, file: Inode, mask: readonly number[]): Attributes {
  const held = file.held('delegation').find((state) => state.writing !== undefined && state.client !== client);
  if (held?.writing === undefined || !mask.includes(bitOf('size'))) return {};
  const { writing, referring } = held;
  const size = writing.reportedSize;
  writing.reportedSize = undefined;
  if (size !== undefined) return { size };
  if (writing.isAsking || held.recall !== undefined) refuse('DELAY');

  writing.isAsking = true;
  const onResult = (result: unknown): void => {
    const { change, size = file.size } = result as Attributes;
    if (change !== writing.change || size !== writing.size) file.touch('contents');
    writing.reportedSize = size;
  };
  const request = callback.getAttr({ fileHandle: file.handle, mask: maskOf('change', 'size') });
  void callBack(held.client, request, 1000 * mds.config.leaseSeconds, { referring, onResult }).then((status) => {
    writing.isAsking = false;
    if (status !== 'OK' && file.states.has(held)) void mds.recalls.delegation(held);
  });
  refuse('DELAY');
}
