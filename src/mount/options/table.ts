/** Every option that pnfs-mount knows: its own, those of nfs(5), and the generic ones of mount(8). */
import { LAYOUT_NAMES, type LayoutName } from '../../pnfs/driver.js';
import { FLAVORS, type FlavorName, TRANSPORT_SECURITIES } from '../../rpc/protection.js';
import { KiB, MiB, roundDown } from '../../support/range.js';
import { MAX_STREAM_READ } from '../../support/slab.js';
import { FRONT_ENDS, type KernelFlag, LOG_LEVELS, type MountOptions } from './settings.js';
import { tlsName } from './tls.js';
import { address, BadOption, badValue, bytes, duration, integer, oneOf, path, type Reader, text } from './values.js';

type Change = Partial<MountOptions>;

export interface Rule {
  readonly treatment: 'honoured' | 'harmless' | 'refused';
  /** Left out where it does not matter. */
  readonly takesValue?: boolean;
  apply(value: string, options: MountOptions): Change;
}

const sets = (change: Change): Rule => ({ treatment: 'honoured', takesValue: false, apply: () => change });

const takes = <T>(read: Reader<T>, change: (value: T, options: MountOptions) => Change): Rule => ({
  treatment: 'honoured',
  takesValue: true,
  apply: (value, options) => change(read(value), options),
});

const field = <Name extends keyof MountOptions>(name: Name, read: Reader<MountOptions[Name]>): Rule =>
  takes(read, (value) => ({ [name]: value }));

const kernelFlags = (on: readonly KernelFlag[], off: readonly KernelFlag[] = []): Rule => ({
  treatment: 'honoured',
  takesValue: false,
  apply: (_, { flags }) => ({ flags: [...new Set([...flags, ...on])].filter((flag) => !off.includes(flag)) }),
});

const flagPair = (flag: KernelFlag, opposite: string): Record<string, Rule> => ({
  [flag]: kernelFlags([flag]),
  [opposite]: kernelFlags([], [flag]),
});

const each = (names: string, rule: Rule): Record<string, Rule> =>
  Object.fromEntries(names.split(' ').map((name) => [name, rule]));

export const HARMLESS: Rule = { treatment: 'harmless', apply: () => ({}) };

const refusal = (why: string, remedy: string): BadOption => new BadOption(`is refused: ${why}`, remedy);

const refused = (why: string, remedy: string): Rule => ({
  treatment: 'refused',
  apply: () => {
    throw refusal(why, remedy);
  },
});

const USE_THE_KERNEL = "the kernel's client (mount -t nfs)";
const OLD_VERSION = ['pNFS needs NFS 4.1 or 4.2', `Use vers=4.1 or vers=4.2, or ${USE_THE_KERNEL}.`] as const;
const NOT_TCP = ['pnfs-mount speaks only TCP', `Use proto=tcp, or ${USE_THE_KERNEL}.`] as const;

const MINOR_VERSIONS = { '4': [2, 1], '4.1': [1], '4.2': [2] };

const version: Reader<number[]> = (value) => {
  if (/^(2|3|4\.0)$/.test(value)) throw refusal(...OLD_VERSION);
  return MINOR_VERSIONS[oneOf('4', '4.1', '4.2')(value)];
};

/** `vers=4` leaves the choice to `minorversion`, whichever comes first. */
const chooseVersion = (minorVersions: number[]): Change => (minorVersions.length > 1 ? {} : { minorVersions });

const minorVersion: Reader<number[]> = (value) => version(`4.${oneOf('0', '1', '2')(value)}`);

const family: Reader<4 | 6> = (value) => {
  if (/^(udp|rdma)6?$/.test(value)) throw refusal(...NOT_TCP);
  return oneOf('tcp', 'tcp6')(value) === 'tcp' ? 4 : 6;
};

const flavors: Reader<FlavorName[]> = (value) => [...new Set(value.split(':').map(oneOf(...FLAVORS)))];

/** Out-of-range sizes are replaced, as nfs(5) says. */
const ioSize =
  (largest: number): Reader<number> =>
  (value) =>
    Math.min(largest, Math.max(4 * KiB, roundDown(bytes(value) || largest, 4 * KiB)));

const layouts: Reader<LayoutName[]> = (value) => {
  const names = value.split(':').map(oneOf(...LAYOUT_NAMES, 'none'));
  const types = names.filter((name) => name !== 'none');
  if (types.length > 0 && types.length < names.length) throw badValue('Give "none" alone, or a list without it.');
  return [...new Set(types)];
};

const lookupCache: Reader<MountOptions['lookupCache']> = (value) =>
  value === 'pos' ? 'positive' : oneOf('all', 'positive', 'none')(value);

const cacheTime = duration('seconds', 0, 2 ** 32 - 1);
const HOUR_S = 3600;

const OWN: Record<string, Rule> = {
  layouts: field('layouts', layouts),
  smallfile: field('smallFileBytes', bytes),
  iotimeo: field('ioTimeoutMs', duration('seconds', 1, HOUR_S)),
  mirrors: field('mirrors', integer(1, 16)),
  flexfiles: field('flexFilesDialect', oneOf('rfc8435', 'draft02')),
  metastripe: sets({ metastripe: true }),
  dirstripes: field('directoryStripes', integer(1, 1024)),
  allow_nosec: sets({ allowNosec: true }),
  device: takes(path, (device, { devices }) => ({ devices: [...devices, device] })),
  iscsi: takes(text, (lun, { luns }) => ({ luns: [...luns, lun] })),
  initiator: field('initiator', text),
  chapuser: field('chapUser', text),
  chapfile: field('chapFile', path),
  cafile: field('caFile', path),
  certfile: field('certFile', path),
  keyfile: field('keyFile', path),
  tlsname: field('tlsName', tlsName),
  allow_clear_layouts: sets({ allowClearLayouts: true }),
  allow_other: sets({ allowOther: true }),
  noallow_other: sets({ allowOther: false }),
  default_permissions: sets({ kernelChecksModes: true }),
  frontend: field('frontEnd', oneOf(...FRONT_ENDS)),
  keeper: sets({ keeper: true }),
  nokeeper: sets({ keeper: false }),
  keytab: field('keytab', path),
  domain: field('domain', text),
  stoptimeo: field('stopTimeoutMs', duration('seconds', 1, HOUR_S)),
  logfile: field('logFile', path),
  loglevel: field('logLevel', oneOf(...LOG_LEVELS)),
};

const NFS: Record<string, Rule> = {
  ...each('vers nfsvers', takes(version, chooseVersion)),
  minorversion: field('minorVersions', minorVersion),
  v4: sets({}),
  'v4.1': sets({ minorVersions: [1] }),
  'v4.2': sets({ minorVersions: [2] }),
  port: takes(integer(0, 65535), (port) => ({ port: port || undefined })),
  addr: field('address', address),
  proto: field('family', family),
  tcp: sets({}),
  resvport: sets({ reservedPort: true }),
  noresvport: sets({ reservedPort: false }),
  nconnect: field('connections', integer(1, 16)),
  sec: field('flavors', flavors),
  xprtsec: field('transportSecurity', oneOf(...TRANSPORT_SECURITIES)),
  hard: sets({ soft: false }),
  ...each('soft softerr', sets({ soft: true })),
  timeo: field('timeoutMs', duration('tenths of a second', 1, 10 * HOUR_S)),
  retrans: field('retransmissions', integer(0, 500)),
  bg: sets({ retryInBackground: true }),
  fg: sets({ retryInBackground: false }),
  retry: field('retryMs', duration('minutes', 0, 1_000_000)),
  rsize: field('readSize', ioSize(MAX_STREAM_READ)),
  wsize: field('writeSize', ioSize(MiB)),
  ac: sets({ cacheAttributes: true }),
  noac: sets({ cacheAttributes: false }),
  acregmin: field('fileCacheMinMs', cacheTime),
  acregmax: field('fileCacheMaxMs', cacheTime),
  acdirmin: field('directoryCacheMinMs', cacheTime),
  acdirmax: field('directoryCacheMaxMs', cacheTime),
  actimeo: takes(cacheTime, (ms) => ({
    fileCacheMinMs: ms,
    fileCacheMaxMs: ms,
    directoryCacheMinMs: ms,
    directoryCacheMaxMs: ms,
  })),
  cto: sets({ closeToOpen: true }),
  nocto: sets({ closeToOpen: false }),
  lookupcache: field('lookupCache', lookupCache),
  lock: sets({ localLocks: 'none' }),
  nolock: sets({ localLocks: 'all' }),
  local_lock: field('localLocks', oneOf('none', 'flock', 'posix', 'all')),
  // The parser looks for this one before it reads any other.
  sloppy: sets({}),
  ...each(
    'intr nointr softreval nosoftreval sharecache nosharecache fsc nofsc rdirplus nordirplus acl noacl',
    HARMLESS,
  ),
  ...each('posix noposix migration nomigration max_connect trunkdiscovery notrunkdiscovery clientaddr', HARMLESS),
  ...each('namlen bsize write alignwrite noalignwrite fatal_neterrors', HARMLESS),
  ...each('mountport mountproto mounthost mountaddr mountvers', HARMLESS),
  ...each('v2 v3 v4.0', refused(...OLD_VERSION)),
  ...each('udp rdma', refused(...NOT_TCP)),
};

const GENERIC: Record<string, Rule> = {
  ...flagPair('ro', 'rw'),
  ...flagPair('nosuid', 'suid'),
  ...flagPair('nodev', 'dev'),
  ...flagPair('noexec', 'exec'),
  ...flagPair('sync', 'async'),
  ...flagPair('noatime', 'atime'),
  ...flagPair('nodiratime', 'diratime'),
  ...flagPair('strictatime', 'nostrictatime'),
  ...flagPair('nosymfollow', 'symfollow'),
  relatime: kernelFlags([], ['noatime', 'strictatime']),
  dirsync: kernelFlags(['dirsync']),
  ...each('user users', { ...kernelFlags(['nosuid', 'nodev', 'noexec']), takesValue: undefined }),
  ...each('owner group', kernelFlags(['nosuid', 'nodev'])),
  ...each('defaults auto noauto _netdev nofail comment nouser nousers noowner nogroup helper uhelper', HARMLESS),
  ...each('norelatime lazytime nolazytime iversion noiversion mand nomand silent loud seclabel', HARMLESS),
  ...each('fsname subtype nonempty', HARMLESS),
  remount: refused('a running mount cannot change its options', 'Unmount it, and mount it with the new options.'),
  ...each('bind rbind move', refused('it is an operation of mount(8)', 'Mount the export first, then run mount.')),
  ...each(
    'context fscontext defcontext rootcontext',
    refused('pnfs-mount sets no SELinux labels', 'Remove it, and allow the type fusefs_t in the policy.'),
  ),
  ...each(
    'uid gid umask',
    refused('owners and modes are kept by the server', 'Remove it, or set anonuid and anongid on the export.'),
  ),
  allow_root: refused('a mount serves its owner or everyone', 'Use allow_other.'),
};

export const RULES: ReadonlyMap<string, Rule> = new Map(Object.entries({ ...OWN, ...NFS, ...GENERIC }));
