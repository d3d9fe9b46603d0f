/** Reading and setting attributes (RFC 5661, section 5), with Linux's rules for who may set what. */
import { ATTRIBUTE_NAMES, type AttributeName, type Attributes, maskOf, namesOf } from '../../nfs4/wire/attributes.js';
import type { Credential } from '../../rpc/message.js';
import { KiB, roundUp } from '../../support/range.js';
import * as xdr from '../../xdr/index.js';
import type { Config } from '../config.js';
import { largestIo } from '../habits.js';
import type { Context } from '../nfs4/context.js';
import { refuse } from '../refusal.js';
import { currentTime, type Inode, isInGroup, May, Mode } from './inode.js';
import { MAX_FILE_SIZE, type Mds } from './mds.js';
import { MAX_NAME } from './tree.js';

const BLOCK = 4 * KiB;
const MAX_FILES = 2 ** 32;
const ALLOW_AND_DENY_ACES = 3;
const SETTABLE: readonly string[] = [
  'size',
  'acl',
  'mode',
  'owner',
  'group',
  'setAccessTime',
  'setModifyTime',
  'layoutHint',
];
const SINCE_4_2: readonly string[] = ['changeType', 'hasXattrs'];

function ownerText({ domain }: Config, idByName: Config['uidByName'], prefix: string, id: number): string {
  if (domain === undefined) return String(id);
  return `${Object.keys(idByName).find((name) => idByName[name] === id) ?? prefix + id}@${domain}`;
}

function ownerId({ domain }: Config, idByName: Config['uidByName'], prefix: string, text: string): number {
  if (domain === undefined) return /^\d{1,10}$/.test(text) ? Number(text) : refuse('BADOWNER');
  const name = text.endsWith(`@${domain}`) ? text.slice(0, -domain.length - 1) : refuse('BADOWNER');
  if (Object.hasOwn(idByName, name)) return Number(idByName[name]);
  return Number(new RegExp(`^${prefix}(\\d{1,10})$`).exec(name)?.[1] ?? refuse('BADOWNER'));
}

/** The ACL that says what the mode says. An ACL that was set is stored and given back, but not enforced. */
function aclOfMode(mode: number): Attributes['acl'] {
  const maskOfBits = (bits: number): number =>
    0x120080 | (bits & May.read ? 0x1 : 0) | (bits & May.write ? 0x6 : 0) | (bits & May.execute ? 0x20 : 0);
  return ['OWNER@', 'GROUP@', 'EVERYONE@'].map((who, index) => ({
    type: 0,
    flags: 0,
    mask: maskOfBits(mode >> (6 - 3 * index)),
    who: Buffer.from(who),
  }));
}

function thresholdsOf({ thresholds = {} }: Config, file: Inode): Attributes['mdsThreshold'] {
  const sizes = [thresholds.readFileSize, thresholds.writeFileSize, thresholds.readIoSize, thresholds.writeIoSize];
  const hints = sizes.flatMap((size, bit) => (size === undefined ? [] : [bit]));
  const encoded = Buffer.concat(sizes.flatMap((size) => (size === undefined ? [] : [xdr.encode(xdr.size64, size)])));
  return file.volume.providers.map(({ type }) => ({ layoutType: type, hints, sizes: encoded }));
}

type Getters = { readonly [Name in AttributeName]?: (file: Inode, mds: Mds, context: Context) => Attributes[Name] };

const GETTERS: Getters = {
  supported: (_file, mds, context) => maskOf(...ATTRIBUTE_NAMES.filter((name) => isSupported(mds, context, name))),
  type: (file) => file.type,
  handleExpiry: () => 0,
  change: (file) => file.change,
  size: (file) => (file.type === 'directory' ? BLOCK : file.size),
  hasLinks: () => true,
  hasSymlinks: () => true,
  hasNamedAttributes: () => false,
  fsid: (file) => ({ major: file.volume.id, minor: 0n }),
  hasUniqueHandles: () => true,
  leaseSeconds: (_file, { config }) => config.leaseSeconds,
  readError: () => 0,
  acl: (file) => file.acl ?? aclOfMode(file.mode),
  aclSupport: (_file, { config }) => (config.unsupported.includes('acl') ? 0 : ALLOW_AND_DENY_ACES),
  isCaseInsensitive: () => false,
  isCasePreserving: () => true,
  fileHandle: (file) => file.handle,
  fileId: (file, { config }) => config.fileIdBase + BigInt(file.id),
  filesAvailable: (_file, { tree }) => BigInt(MAX_FILES - tree.inodeById.size),
  filesFree: (_file, { tree }) => BigInt(MAX_FILES - tree.inodeById.size),
  filesTotal: () => BigInt(MAX_FILES),
  maxFileSize: () => MAX_FILE_SIZE,
  maxLinks: () => 2 ** 31 - 1,
  maxName: () => MAX_NAME,
  maxRead: (_file, { config }) => largestIo(config, config.maxIo),
  maxWrite: (_file, { config }) => largestIo(config, config.maxIo),
  mode: (file) => file.mode,
  links: (file) => file.links,
  owner: (file, { config }) => ownerText(config, config.uidByName, 'user', file.uid),
  group: (file, { config }) => ownerText(config, config.gidByName, 'group', file.gid),
  device: (file) => file.device,
  spaceAvailable: (_file, mds) => BigInt(mds.freeBytes),
  spaceFree: (_file, mds) => BigInt(mds.freeBytes),
  spaceTotal: (_file, mds) => BigInt(mds.totalBytes),
  spaceUsed: (file) =>
    (file.hasStorage ? file.storage.dataRanges() : []).reduce(
      (sum, { start, end }) => sum + roundUp(end - start, BLOCK),
      0,
    ),
  accessTime: (file) => file.accessTime,
  timeDelta: () => ({ seconds: 0n, nanoseconds: 1 }),
  changeTime: (file) => file.changeTime,
  modifyTime: (file) => file.modifyTime,
  mountedOnFileId: (file, { config }) => config.fileIdBase + BigInt(file.id),
  layoutTypes: (file) => file.volume.providers.map(({ type }) => type),
  layoutBlockSize: (file) => file.volume.providers[0]?.blockSize ?? BLOCK,
  mdsThreshold: (file, { config }) => thresholdsOf(config, file),
  exclusiveCreateAttributes: (_file, mds, context) =>
    maskOf(...ATTRIBUTE_NAMES.filter((name) => SETTABLE.includes(name) && isSupported(mds, context, name))),
  changeType: () => 0,
  hasXattrs: (_file, { config }) => !config.unsupported.includes('getXattr'),
};

function isSupported({ config }: Mds, { minorVersion }: Context, name: AttributeName): boolean {
  if (config.unsupported.includes(name) || (minorVersion < 2 && SINCE_4_2.includes(name))) return false;
  return name === 'mdsThreshold' ? config.thresholds !== undefined : name in GETTERS || SETTABLE.includes(name);
}

export function attributesOf(mds: Mds, context: Context, file: Inode, mask: readonly number[]): Attributes {
  const values: Record<string, unknown> = {};
  for (const name of namesOf(mask))
    if (isSupported(mds, context, name)) values[name] = GETTERS[name]?.(file, mds, context);
  return values;
}

function checkRights(credential: Credential, file: Inode, wanted: Attributes, uid: number, gid: number): void {
  const times = [wanted.setAccessTime, wanted.setModifyTime];
  if (times.some((time) => typeof time === 'object' && time.nanoseconds >= 1e9)) refuse('INVAL');
  if (credential.uid === 0) return;
  if (uid !== file.uid || (gid !== file.gid && !isInGroup(credential, gid))) refuse('PERM');
  if (file.isOwnedBy(credential)) return;
  const ownersOnly = [wanted.mode, wanted.acl, wanted.owner, wanted.group];
  if (ownersOnly.some((value) => value !== undefined) || times.some((time) => typeof time === 'object')) refuse('PERM');
  if (times.includes('now') && wanted.size === undefined) file.require(credential, May.write);
}

function setHint(mds: Mds, context: Context, file: Inode, { type, body }: NonNullable<Attributes['layoutHint']>): void {
  mds.report({ kind: 'hint', fileId: file.id, type, body });
  file.volume.providers.find((provider) => provider.type === type)?.checkHint?.(body, context.client.id);
  file.hintByType.set(type, body);
}

/** Gives the bitmap of what was set. The caller has authorized a new size. */
export function setAttributes(mds: Mds, context: Context, file: Inode, wanted: Attributes): readonly number[] {
  const { config } = mds;
  const { credential } = context;
  const names = Object.keys(wanted) as AttributeName[];
  if (names.some((name) => !isSupported(mds, context, name))) refuse('ATTRNOTSUPP');
  if (names.some((name) => !SETTABLE.includes(name))) refuse('INVAL');
  const uid = wanted.owner === undefined ? file.uid : ownerId(config, config.uidByName, 'user', wanted.owner);
  const gid = wanted.group === undefined ? file.gid : ownerId(config, config.gidByName, 'group', wanted.group);
  checkRights(credential, file, wanted, uid, gid);
  if (wanted.layoutHint !== undefined) setHint(mds, context, file, wanted.layoutHint);
  if (names.every((name) => name === 'layoutHint')) return maskOf(...names);

  mds.recallDelegations(file, context.client);
  if (wanted.size !== undefined) {
    mds.prepareChange(file, wanted.size, context);
    mds.resize(file, wanted.size);
  }
  if ((wanted.owner ?? wanted.group) !== undefined && file.type !== 'directory') file.dropPrivileges();
  Object.assign(file, { uid, gid });
  if (wanted.mode !== undefined && file.type !== 'symlink') {
    const mayKeepSetgid = credential.uid === 0 || isInGroup(credential, gid);
    file.mode = wanted.mode & 0o7777 & ~(mayKeepSetgid ? 0 : Mode.setgid);
    file.acl = undefined;
  }
  file.acl = wanted.acl ?? file.acl;
  const now = currentTime();
  file.accessTime = wanted.setAccessTime === 'now' ? now : (wanted.setAccessTime ?? file.accessTime);
  file.modifyTime = wanted.setModifyTime === 'now' ? now : (wanted.setModifyTime ?? file.modifyTime);
  file.touch('metadata');
  return maskOf(...names);
}
