/** Names, attributes and data (RFC 5661, section 18; RFC 7862, section 15; RFC 8276, section 8.4). */
import { netAddress } from '../../rpc/address.js';
import { MAX_IO, MAX_STREAM_READ } from '../../support/slab.js';
import * as xdr from '../../xdr/index.js';
import { attributes } from './attributes.js';
import type { Specs } from './operation.js';
import * as wire from './types.js';

export const Access = {
  read: 0x1,
  lookup: 0x2,
  modify: 0x4,
  extend: 0x8,
  delete: 0x10,
  execute: 0x20,
  readXattr: 0x40,
  writeXattr: 0x80,
  listXattrs: 0x100,
} as const;

const { nothing, size64 } = xdr;
const { stateid, name, changeInfo, FILE_TYPES } = wire;

const newObject = xdr.union({
  directory: [FILE_TYPES.directory, {}],
  block: [FILE_TYPES.block, { device: wire.deviceNumber }],
  character: [FILE_TYPES.character, { device: wire.deviceNumber }],
  symlink: [FILE_TYPES.symlink, { target: wire.linkTarget }],
  socket: [FILE_TYPES.socket, {}],
  fifo: [FILE_TYPES.fifo, {}],
});

export const directoryEntry = xdr.struct({ cookie: xdr.uint64, name, attributes });

const copySource = xdr.union({
  name: [1, { name: xdr.text(wire.MAX_OPAQUE) }],
  url: [2, { url: xdr.text(wire.MAX_OPAQUE) }],
  address: [3, { address: netAddress }],
});
const copyRange = { from: stateid, to: stateid, fromOffset: size64, toOffset: size64, length: size64 };
const copyTerms = { consecutive: xdr.bool, synchronous: xdr.bool };
const fileRange = xdr.struct({ stateid, offset: size64, length: size64 });
const xattrValue = xdr.bytes(wire.MAX_XATTR);

export const FILE_OPERATIONS = {
  access: { number: 3, args: xdr.uint32, result: xdr.struct({ supported: xdr.uint32, granted: xdr.uint32 }) },
  commit: { number: 5, args: xdr.struct({ offset: size64, length: xdr.uint32 }), result: wire.verifier },
  create: {
    number: 6,
    args: xdr.struct({ object: newObject, name, attributes }),
    result: xdr.struct({ directory: changeInfo, attributesSet: wire.bitmap }),
    mutates: true,
  },
  getAttr: { number: 9, args: wire.bitmap, result: attributes },
  getFh: { number: 10, args: nothing, result: wire.fileHandle },
  link: { number: 11, args: name, result: changeInfo, mutates: true },
  lookup: { number: 15, args: name, result: nothing },
  lookupParent: { number: 16, args: nothing, result: nothing },
  verifyChanged: { number: 17, args: attributes, result: nothing },
  putFh: { number: 22, args: wire.fileHandle, result: nothing },
  putRootFh: { number: 24, args: nothing, result: nothing },
  read: {
    number: 25,
    args: xdr.struct({ stateid, offset: size64, length: xdr.uint32 }),
    result: xdr.struct({ eof: xdr.bool, data: xdr.payload(MAX_STREAM_READ) }),
  },
  readDir: {
    number: 26,
    args: xdr.struct({
      cookie: xdr.uint64,
      verifier: wire.verifier,
      maxNameBytes: xdr.uint32,
      maxBytes: xdr.uint32,
      mask: wire.bitmap,
    }),
    result: xdr.struct({ verifier: wire.verifier, entries: xdr.list(directoryEntry, 65536), eof: xdr.bool }),
  },
  readLink: { number: 27, args: nothing, result: wire.linkTarget },
  remove: { number: 28, args: name, result: changeInfo, mutates: true },
  rename: {
    number: 29,
    args: xdr.struct({ from: name, to: name }),
    result: xdr.struct({ from: changeInfo, to: changeInfo }),
    mutates: true,
  },
  restoreFh: { number: 31, args: nothing, result: nothing },
  saveFh: { number: 32, args: nothing, result: nothing },
  /** The one operation whose bitmap follows every status. Nothing follows a failure, so a client need not read it. */
  setAttr: { number: 34, args: xdr.struct({ stateid, attributes }), result: wire.bitmap, mutates: true },
  verify: { number: 37, args: attributes, result: nothing },
  write: {
    number: 38,
    args: xdr.struct({ stateid, offset: size64, stability: wire.stability, data: xdr.payload(MAX_IO) }),
    result: xdr.struct({ length: xdr.uint32, stability: wire.stability, verifier: wire.verifier }),
    mutates: true,
  },
  allocate: { number: 59, args: fileRange, result: nothing, mutates: true },
  copy: {
    number: 60,
    args: xdr.struct({ ...copyRange, ...copyTerms, sourceServers: xdr.array(copySource, 8) }),
    result: xdr.struct({
      callbackId: xdr.optional(stateid),
      length: size64,
      stability: wire.stability,
      verifier: wire.verifier,
      ...copyTerms,
    }),
    failures: { OFFLOAD_NO_REQS: xdr.struct(copyTerms) },
    mutates: true,
  },
  deallocate: { number: 62, args: fileRange, result: nothing, mutates: true },
  seek: {
    number: 69,
    args: xdr.struct({ stateid, offset: size64, what: xdr.enumeration({ data: 0, hole: 1 }) }),
    result: xdr.struct({ eof: xdr.bool, offset: size64 }),
  },
  clone: { number: 71, args: xdr.struct(copyRange), result: nothing, mutates: true },
  getXattr: { number: 72, args: name, result: xattrValue },
  setXattr: {
    number: 73,
    args: xdr.struct({ how: xdr.enumeration({ either: 0, create: 1, replace: 2 }), name, value: xattrValue }),
    result: changeInfo,
    mutates: true,
  },
  listXattrs: {
    number: 74,
    args: xdr.struct({ cookie: xdr.uint64, maxBytes: xdr.uint32 }),
    result: xdr.struct({ cookie: xdr.uint64, names: xdr.array(name, 16384), eof: xdr.bool }),
  },
  removeXattr: { number: 75, args: name, result: changeInfo, mutates: true },
} satisfies Specs;
