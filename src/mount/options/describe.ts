/** The options in effect, as they would be written. Those that are off and rarely used are left out. */
import type { MountOptions } from './settings.js';

type Value = string | number | undefined;

const valued = (values: Readonly<Record<string, Value>>): string[] =>
  Object.entries(values).flatMap(([name, value]) =>
    value === undefined ? [] : `${name}=${String(value).replaceAll(',', '\\,')}`,
  );

const switched = (states: Readonly<Record<string, boolean>>): string[] =>
  Object.keys(states).filter((name) => states[name]);

/** An iSCSI URL may hold a password. */
const withoutSecret = (url: string): string => url.replace(/\/\/[^/]*@/, '//');

export function describeOptions(options: MountOptions, minorVersion: number): string[] {
  const unless = <T>(value: T, usual: T): T | undefined => (value === usual ? undefined : value);
  return [
    ...new Set([options.flags.includes('ro') ? 'ro' : 'rw', ...options.flags]),
    options.soft ? 'soft' : 'hard',
    ...switched({
      allow_other: options.allowOther,
      default_permissions: options.kernelChecksModes,
      noac: !options.cacheAttributes,
      nocto: !options.closeToOpen,
      noresvport: !options.reservedPort,
      nokeeper: !options.keeper,
      metastripe: options.metastripe,
      allow_nosec: options.allowNosec,
      allow_clear_layouts: options.allowClearLayouts,
    }),
    ...valued({
      vers: `4.${minorVersion}`,
      addr: options.address,
      port: options.port,
      nconnect: options.connections,
      sec: options.flavors?.join(':'),
      keytab: options.keytab,
      xprtsec: unless(options.transportSecurity, 'none'),
      cafile: options.caFile,
      certfile: options.certFile,
      keyfile: options.keyFile,
      tlsname: options.tlsName,
      timeo: options.timeoutMs / 100,
      retrans: options.retransmissions,
      rsize: options.readSize,
      wsize: options.writeSize,
      acregmin: options.fileCacheMinMs / 1000,
      acregmax: options.fileCacheMaxMs / 1000,
      acdirmin: options.directoryCacheMinMs / 1000,
      acdirmax: options.directoryCacheMaxMs / 1000,
      lookupcache: options.lookupCache,
      local_lock: options.localLocks,
      domain: options.domain,
      layouts: options.layouts.join(':') || 'none',
      smallfile: options.smallFileBytes,
      iotimeo: options.ioTimeoutMs / 1000,
      stoptimeo: options.stopTimeoutMs / 1000,
      mirrors: options.mirrors,
      dirstripes: options.directoryStripes,
      flexfiles: unless(options.flexFilesDialect, 'rfc8435'),
      frontend: unless(options.frontEnd, 'dev-fuse'),
      initiator: options.initiator,
      chapuser: options.chapUser,
      chapfile: options.chapFile,
      logfile: options.logFile,
      loglevel: unless(options.logLevel, 'info'),
    }),
    ...options.devices.flatMap((device) => valued({ device })),
    ...options.luns.flatMap((lun) => valued({ iscsi: withoutSecret(lun) })),
  ];
}
