/** A file's bytes and extended attributes (RFC 5661, section 18; RFC 7862, section 15; RFC 8276, section 8.4). */
import type { Operations } from '../../nfs4/wire/compound.js';
import type { ArgsOf, ResultOf } from '../../nfs4/wire/operation.js';
import type { Stateid } from '../../nfs4/wire/types.js';
import { MiB } from '../../support/range.js';
import { padded } from '../../xdr/index.js';
import { clipped } from '../data-file.js';
import { hasHabit, largestIo } from '../habits.js';
import type { Context, Handlers } from '../nfs4/context.js';
import type { Iomode } from '../provider.js';
import { refuse } from '../refusal.js';
import { type Inode, May } from './inode.js';
import type { Mds } from './mds.js';
import { SeparateCopies } from './separate-copies.js';
import { MAX_NAME } from './tree.js';

/** A longer COPY ends short, as Linux's does, so that it holds nothing else up. */
const MAX_COPY = 4 * MiB;

/** The cookie, the count and the end-of-list flag. */
const LISTXATTRS_FRAME = 16;

export function bytesOf(file: Inode, offset: number, length: number): Buffer {
  const data = Buffer.allocUnsafe(Math.max(0, Math.min(length, file.size - offset)));
  if (data.length > 0) file.storage.read(offset, data);
  return data;
}

function seek(file: Inode, { offset, what }: ArgsOf<Operations['seek']>): ResultOf<Operations['seek']> {
  if (offset >= file.size) refuse('NXIO');
  const ranges = clipped(file.storage.dataRanges(), { start: offset, end: file.size });
  if (what === 'data') return { eof: false, offset: ranges[0]?.start ?? refuse('NXIO') };
  const hole = ranges.reduce((at, { start, end }) => (start <= at ? end : at), offset);
  return { eof: hole >= file.size, offset: hole };
}

function copy(mds: Mds, context: Context, args: ArgsOf<Operations['copy']>): ResultOf<Operations['copy']> {
  const [source, target] = [mds.saved(context), mds.current(context)];
  if (args.sourceServers.length > 0) refuse('NOTSUPP');
  mds.authorize(context, source, args.from, 'read');
  mds.authorize(context, target, args.to, 'write');
  if (source === target || args.fromOffset + args.length > source.size) refuse('INVAL');
  const data = bytesOf(source, args.fromOffset, Math.min(args.length || Infinity, MAX_COPY));
  mds.prepareChange(target, args.toOffset + data.length, context);
  const stability = mds.write(target, args.toOffset, data, false) ? 'fileSync' : 'unstable';
  const terms = { consecutive: true, synchronous: true, callbackId: undefined };
  return { ...terms, length: data.length, stability, verifier: mds.server.verifier };
}

export function dataOperations(mds: Mds): Handlers {
  const fileFor = (context: Context, stateid: Stateid, iomode: Iomode): Inode => {
    const file = mds.current(context);
    mds.authorize(context, file, stateid, iomode);
    return file;
  };
  const copies = new SeparateCopies();
  const copyOf = (file: Inode) => (hasHabit(mds.config, 'mdsHoldsNoData') ? copies.of(file) : undefined);
  const checkSize = (length: number) => length <= largestIo(mds.config, Infinity) || refuse('INVAL');
  return {
    read(context, { stateid, offset, length }) {
      const file = fileFor(context, stateid, 'read');
      const copy = copyOf(file);
      checkSize(length);
      const available = Math.max(0, Math.min(length, mds.config.maxIo, file.size - offset));
      const data = bytesOf(file, offset, context.move('read', available));
      copy?.read(offset, data);
      return { eof: offset + data.length >= file.size, data };
    },
    write(context, { stateid, offset, stability, data }) {
      const file = fileFor(context, stateid, 'write');
      const copy = copyOf(file);
      checkSize(data.length);
      mds.prepareChange(file, offset + data.length, context);
      const length = context.move('written', Math.min(data.length, mds.config.maxIo));
      if (copy !== undefined) {
        copy.write(offset, data.subarray(0, length));
        return { length, stability: 'fileSync', verifier: mds.server.verifier };
      }
      const isStable = mds.write(file, offset, data.subarray(0, length), stability !== 'unstable');
      return { length, stability: isStable ? 'fileSync' : 'unstable', verifier: mds.server.verifier };
    },
    commit(context) {
      mds.settle(mds.current(context).asFile());
      return mds.server.verifier;
    },
    allocate(context, { stateid, offset, length }) {
      const file = fileFor(context, stateid, 'write');
      mds.prepareChange(file, offset + (length || refuse('INVAL')), context);
      if (offset + length > file.size) mds.resize(file, offset + length);
    },
    deallocate(context, { stateid, offset, length }) {
      const file = fileFor(context, stateid, 'write');
      mds.prepareChange(file, 0, context);
      if (offset < file.size) file.journal.punch({ start: offset, end: Math.min(offset + length, file.size) });
      file.touch('contents');
    },
    seek: (context, args) => seek(fileFor(context, args.stateid, 'read'), args),
    copy: (context, args) => copy(mds, context, args),
  };
}

export function xattrOperations(mds: Mds): Handlers {
  const fileFor = (context: Context, iomode: Iomode): Inode => {
    if (mds.config.unsupported.includes('getXattr')) refuse('NOTSUPP');
    const file = mds.current(context).require(context.credential, May[iomode]);
    if (iomode === 'write') mds.recallDelegations(file, context.client);
    return file;
  };
  const keyOf = (name: Buffer): string => (name.length > MAX_NAME ? refuse('NAMETOOLONG') : name.toString('latin1'));
  return {
    getXattr: (context, name) => fileFor(context, 'read').xattrByName.get(keyOf(name)) ?? refuse('NOXATTR'),
    setXattr(context, { how, name, value }) {
      const file = fileFor(context, 'write');
      const exists = file.xattrByName.has(keyOf(name));
      if (how === 'create' && exists) refuse('EXIST');
      if (how === 'replace' && !exists) refuse('NOXATTR');
      file.xattrByName.set(keyOf(name), value);
      return file.touch('metadata');
    },
    removeXattr(context, name) {
      const file = fileFor(context, 'write');
      return file.xattrByName.delete(keyOf(name)) ? file.touch('metadata') : refuse('NOXATTR');
    },
    listXattrs(context, { cookie, maxBytes }) {
      const rest = [...fileFor(context, 'read').xattrByName.keys()].slice(Number(cookie));
      let room = maxBytes - LISTXATTRS_FRAME;
      const fitting = rest.filter((name) => {
        room -= 4 + padded(name.length);
        return room >= 0;
      });
      if (fitting.length === 0 && rest.length > 0) refuse('TOOSMALL');
      const names = fitting.map((name) => Buffer.from(name, 'latin1'));
      return { cookie: cookie + BigInt(names.length), names, eof: names.length === rest.length };
    },
  };
}
