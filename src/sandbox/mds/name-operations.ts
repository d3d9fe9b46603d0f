/** Handles, names and attributes (RFC 5661, section 18). */

import type { AttributeName, Attributes } from '../../nfs4/wire/attributes.js';
import { attributes, maskOf } from '../../nfs4/wire/attributes.js';
import type { Operations } from '../../nfs4/wire/compound.js';
import { Access, directoryEntry } from '../../nfs4/wire/file-operations.js';
import type { ArgsOf, ResultOf } from '../../nfs4/wire/operation.js';
import * as xdr from '../../xdr/index.js';
import type { Context, Handlers } from '../nfs4/context.js';
import { refuse } from '../refusal.js';
import { attributesOf, setAttributes } from './attributes.js';
import { askDelegate } from './delegate.js';
import { type Inode, May, Mode } from './inode.js';
import type { Mds } from './mds.js';
import { checkedName, HANDLE_LENGTH } from './tree.js';

/** The verifier, the end of the list and the end-of-directory flag. */
const READDIR_FRAME = 16;
const NO_VERIFIER = Buffer.alloc(8);

function access(context: Context, file: Inode, asked: number): ResultOf<Operations['access']> {
  const isDirectory = file.type === 'directory';
  const xattrs = context.minorVersion < 2 ? 0 : Access.readXattr | Access.writeXattr | Access.listXattrs;
  const meaningful = Access.read | Access.modify | Access.extend | xattrs;
  const supported = asked & (meaningful | (isDirectory ? Access.lookup | Access.delete : Access.execute));
  const bitsIf = (wanted: number, bits: number): number => (file.allows(context.credential, wanted) ? bits : 0);
  const allowed =
    bitsIf(May.read, Access.read | Access.readXattr | Access.listXattrs) |
    bitsIf(May.write | (isDirectory ? May.execute : 0), Access.modify | Access.extend | Access.delete) |
    bitsIf(May.write, Access.writeXattr) |
    bitsIf(May.execute, Access.lookup | Access.execute);
  return { supported, granted: supported & allowed };
}

export function lookUp(context: Context, directory: Inode, name: string): Inode | undefined {
  return directory.asDirectory().require(context.credential, May.execute).entryByName.get(name)?.inode;
}

function checkRemoval(mds: Mds, { credential, client }: Context, directory: Inode, inode: Inode): void {
  directory.require(credential, May.write);
  if (directory.mode & Mode.sticky && !directory.isOwnedBy(credential) && !inode.isOwnedBy(credential)) refuse('PERM');
  if (inode.volume !== directory.volume) refuse('ACCESS');
  mds.recallDelegations(inode, client);
}

function create(mds: Mds, context: Context, args: ArgsOf<Operations['create']>): ResultOf<Operations['create']> {
  const { object } = args;
  const directory = mds.current(context);
  const name = checkedName(args.name);
  mds.tree.checkNewName(directory, name, context.credential);
  const inode = mds.tree.create(directory, object.kind, context.credential);
  if (object.kind === 'block' || object.kind === 'character')
    inode.device = context.credential.uid === 0 ? object.device : refuse('PERM');
  if (object.kind === 'symlink')
    Object.assign(inode, { target: object.target, size: object.target.length || refuse('INVAL'), mode: 0o777 });
  if (args.attributes.size !== undefined) refuse('INVAL');
  const inherited = inode.mode & Mode.setgid;
  const attributesSet = setAttributes(mds, context, inode, args.attributes);
  inode.mode |= inherited;
  context.current = { handle: inode.handle };
  return { directory: mds.tree.link(directory, name, inode), attributesSet };
}

function rename(mds: Mds, context: Context, args: ArgsOf<Operations['rename']>): ResultOf<Operations['rename']> {
  const { tree } = mds;
  const [from, to] = [mds.saved(context), mds.current(context)];
  const [oldName, newName] = [checkedName(args.from), checkedName(args.to)];
  const inode = lookUp(context, from, oldName) ?? refuse('NOENT');
  const replaced = lookUp(context, to, newName);
  const [fromBefore, toBefore] = [from.change, to.change];
  if (from.volume !== to.volume) refuse('XDEV');
  if (replaced !== inode) {
    for (let above: Inode | undefined = to; above !== undefined; above = above.parent)
      if (above === inode) refuse('INVAL');
    checkRemoval(mds, context, from, inode);
    to.require(context.credential, May.write);
    if (inode.type === 'directory' && from !== to) inode.require(context.credential, May.write);
    if (replaced !== undefined) {
      checkRemoval(mds, context, to, replaced);
      if ((replaced.type === 'directory') !== (inode.type === 'directory')) refuse('EXIST');
      if (replaced.entryByName.size > 0) refuse('NOTEMPTY');
      tree.unlink(to, newName, replaced);
      mds.release(replaced);
    }
    tree.unlink(from, oldName, inode);
    tree.link(to, newName, inode);
  }
  return {
    from: { atomic: true, before: fromBefore, after: from.change },
    to: { atomic: true, before: toBefore, after: to.change },
  };
}

/** Takes as many of `candidates` as fit in a reply of `maxBytes`. */
export function pageOf<Entry>(
  mds: Mds,
  candidates: Iterable<Entry>,
  codec: xdr.Codec<Entry>,
  maxBytes: number,
): { verifier: Buffer; entries: Entry[]; eof: boolean } {
  const entries: Entry[] = [];
  const measure = new xdr.Writer();
  const room = Math.min(maxBytes, mds.config.maxIo) - READDIR_FRAME;
  for (const entry of candidates) {
    measure.uint32(1);
    codec.encode(measure, entry);
    if (measure.length > room)
      return entries.length === 0 ? refuse('TOOSMALL') : { verifier: NO_VERIFIER, entries, eof: false };
    entries.push(entry);
  }
  return { verifier: NO_VERIFIER, entries, eof: true };
}

function readDir(mds: Mds, context: Context, args: ArgsOf<Operations['readDir']>): ResultOf<Operations['readDir']> {
  const directory = mds.current(context).asDirectory().require(context.credential, May.read);
  function* candidates(): Generator<xdr.Infer<typeof directoryEntry>> {
    for (const [name, { cookie, inode }] of directory.entryByName) {
      if (cookie > args.cookie)
        yield { cookie, name: Buffer.from(name, 'latin1'), attributes: attributesOf(mds, context, inode, args.mask) };
    }
  }
  return pageOf(mds, candidates(), directoryEntry, args.maxBytes);
}

function matches(mds: Mds, context: Context, expected: Attributes): boolean {
  const actual = attributesOf(
    mds,
    context,
    mds.current(context),
    maskOf(...(Object.keys(expected) as AttributeName[])),
  );
  return xdr.encode(attributes, actual).equals(xdr.encode(attributes, expected));
}

export function nameOperations(mds: Mds): Handlers {
  const { tree } = mds;
  const moveTo = (context: Context, { handle }: Inode): void => {
    context.current = { handle };
  };
  return {
    putRootFh: (context) => moveTo(context, tree.root),
    putFh: (context, handle) =>
      moveTo(context, handle.length === HANDLE_LENGTH ? tree.byHandle(handle) : refuse('BADHANDLE')),
    getFh: (context) => context.handle,
    saveFh(context) {
      context.saved = context.current ?? refuse('NOFILEHANDLE');
    },
    restoreFh(context) {
      context.current = context.saved ?? refuse('RESTOREFH');
    },
    lookup: (context, name) =>
      moveTo(context, lookUp(context, mds.current(context), checkedName(name)) ?? refuse('NOENT')),
    lookupParent: (context) => moveTo(context, mds.current(context).asDirectory().parent ?? refuse('NOENT')),
    access: (context, asked) => access(context, mds.current(context), asked),
    getAttr(context, mask) {
      const file = mds.current(context);
      const held = askDelegate(mds, context, file, mask);
      return { ...attributesOf(mds, context, file, mask), ...held };
    },
    setAttr(context, { stateid, attributes: wanted }) {
      const file = mds.current(context);
      if (wanted.size !== undefined) mds.authorize(context, file, stateid, 'write');
      return setAttributes(mds, context, file, wanted);
    },
    verify: (context, expected) => (matches(mds, context, expected) ? undefined : refuse('NOT_SAME')),
    verifyChanged: (context, expected) => (matches(mds, context, expected) ? refuse('SAME') : undefined),
    readLink(context) {
      const { type, target } = mds.current(context);
      return type === 'symlink' ? target : refuse('INVAL');
    },
    readDir: (context, args) => readDir(mds, context, args),
    create: (context, args) => create(mds, context, args),
    rename: (context, args) => rename(mds, context, args),
    link(context, bytes) {
      const [inode, directory, name] = [mds.saved(context), mds.current(context), checkedName(bytes)];
      tree.checkNewName(directory, name, context.credential);
      if (inode.type === 'directory') refuse('ISDIR');
      if (inode.volume !== directory.volume) refuse('XDEV');
      if (inode.links === 0) refuse('NOENT');
      mds.recallDelegations(inode, context.client);
      return tree.link(directory, name, inode);
    },
    remove(context, bytes) {
      const [directory, name] = [mds.current(context), checkedName(bytes)];
      const inode = lookUp(context, directory, name) ?? refuse('NOENT');
      checkRemoval(mds, context, directory, inode);
      if (inode.entryByName.size > 0) refuse('NOTEMPTY');
      const change = tree.unlink(directory, name, inode);
      mds.release(inode);
      return change;
    },
  };
}
