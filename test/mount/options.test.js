import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import t from 'tap';
import { parseOptions } from '../../dist/mount/options/parse.js';
import { DEFAULT_MOUNT_OPTIONS } from '../../dist/mount/options/settings.js';
import { RULES } from '../../dist/mount/options/table.js';

t.test('an option changes what it names, and nothing else', async (t) => {
  for (const [list, change] of [
    ['', {}],
    [',, defaults ,_netdev,nofail,x-systemd.automount,X-mount.mkdir=0755,comment=a,\r', {}],
    ['ro,suid,noexec', { flags: ['nodev', 'ro', 'noexec'] }],
    ['ro,rw,dev,suid,user=ann,exec', { flags: ['nosuid', 'nodev'] }],
    ['vers=4.1', { minorVersions: [1] }],
    ['minorversion=1,nfsvers=4', { minorVersions: [1] }],
    ['v4.2', { minorVersions: [2] }],
    ['port=2050,proto=tcp6,addr=[::1],noresvport', { port: 2050, family: 6, address: '::1', reservedPort: false }],
    ['soft,timeo=15,retrans=0', { soft: true, timeoutMs: 1500, retransmissions: 0 }],
    ['soft,hard,bg,retry=3', { retryInBackground: true, retryMs: 180_000 }],
    ['rsize=70000,wsize=1', { readSize: 69_632, writeSize: 4096 }],
    ['rsize=16M,wsize=64k', { writeSize: 65_536 }],
    ['rsize=0', {}],
    [
      'actimeo=1,acdirmax=9',
      { fileCacheMinMs: 1000, fileCacheMaxMs: 1000, directoryCacheMinMs: 1000, directoryCacheMaxMs: 9000 },
    ],
    ['noac,nocto,lookupcache=pos', { cacheAttributes: false, closeToOpen: false, lookupCache: 'positive' }],
    ['nolock', { localLocks: 'all' }],
    ['sec=sys,xprtsec=none,nconnect=16', { flavors: ['sys'], connections: 16 }],
    ['sec=krb5p:krb5i:krb5p,keytab=/k', { flavors: ['krb5p', 'krb5i'], keytab: '/k' }],
    ['layouts=files:block:files,smallfile=0', { layouts: ['files', 'block'], smallFileBytes: 0 }],
    ['layouts=none,iotimeo=5', { layouts: [], ioTimeoutMs: 5000 }],
    ['device=a.img,device=/dev/sd*', { devices: [resolve('a.img'), '/dev/sd*'] }],
    ['device="/a,b",device=/c\\,d,device=/e"f,device=/g"h', { devices: ['/a,b', '/c,d', '/e"f', '/g"h'] }],
    ["device=/$(reboot) `x` 'y'=z", { devices: ["/$(reboot) `x` 'y'=z"] }],
    ['frobnicate=1,sloppy', {}],
  ]) {
    t.strictSame(parseOptions([list]), { ...DEFAULT_MOUNT_OPTIONS, ...change }, JSON.stringify(list));
  }
});

t.test("what the kernel's client shows in /proc/mounts is accepted", async (t) => {
  const shown =
    'rw,relatime,vers=4.2,rsize=1048576,wsize=1048576,namlen=255,hard,proto=tcp,timeo=600,retrans=2,sec=sys,' +
    'clientaddr=192.0.2.9,local_lock=none,addr=192.0.2.7';
  t.strictSame(parseOptions([shown]), {
    ...DEFAULT_MOUNT_OPTIONS,
    flavors: ['sys'],
    readSize: 1_048_576,
    minorVersions: [2],
    family: 4,
    address: '192.0.2.7',
  });
});

t.test('a bad option is a usage error that names it', async (t) => {
  for (const [list, message, remedy = /./] of [
    ['alow_other', /unknown option "alow_other"/, /Did you mean "allow_other"/],
    ['allow-other', /unknown option/, /Did you mean "allow_other"/],
    ['layout=block', /unknown option "layout"/, /Did you mean "layouts"/],
    ['RO', /unknown option "RO"/, /Did you mean "ro"/],
    ['rszie=1', /unknown option/, /Did you mean "rsize"/],
    ['frobnicate', /unknown option/, /^"pnfs-mount --help"/],
    ['constructor', /unknown option/],
    ['password=hunter2', /^unknown option "password"\.$/],
    ['layouts=block,files', /unknown option "files"/, /with colons/],
    ['layouts=flexfile', /"layouts=flexfile" has a bad value/, /Did you mean "flexfiles"/],
    ['layouts=none:block', /bad value/, /alone/],
    ['port', /needs a value/],
    ['device=', /needs a value/],
    ['ro=1', /takes no value/],
    ['port=65536', /bad value/, /0 to 65535/],
    ['timeo=0', /bad value/, /tenths of a second/],
    ['retry=-1', /bad value/],
    ['nconnect=1e1', /bad value/],
    ['rsize=big', /bad value/, /64k/],
    ['sec=krb5x', /bad value/, /sys, krb5, krb5i, krb5p/],
    ['sloppy,sec=krb5p:none', /"sec=krb5p:none" has a bad value/],
    ['sec=krb5:', /bad value/],
    ['xprtsec=ssl', /bad value/, /none, tls, mtls/],
    ['xprtsec=mtls', /needs a client certificate/, /certfile=/],
    ['xprtsec=tls,certfile=a', /only with xprtsec=mtls/],
    ['cafile=a', /only with TLS/, /xprtsec=tls/],
    ['xprtsec=tls,tlsname=a b', /bad value/],
    ['vers=3', /"vers=3" is refused/],
    ['vers=4.0', /is refused/],
    ['minorversion=0', /is refused/],
    ['proto=rdma', /is refused/],
    ['context="a,b"', /"context=a,b" is refused/],
    ['chapuser=ann', /CHAP needs both/],
    ['frontend=fuse-native,allow_other', /refused with allow_other/],
  ]) {
    t.throws(() => parseOptions([list]), { message, remedy, exitCode: 1 }, list);
  }
});

t.test('the manual lists every option, under its treatment', async (t) => {
  const manual = readFileSync(new URL('../../docs/options.md', import.meta.url), 'utf8');
  const treatments = {
    'Options of pnfs-mount': 'honoured',
    Honoured: 'honoured',
    Accepted: 'harmless',
    Refused: 'refused',
  };
  const listed = {};
  for (const section of manual.split(/^#+ /m)) {
    const treatment = Object.entries(treatments).find(([title]) => section.startsWith(title))?.[1];
    const firstCells = treatment === undefined ? [] : section.match(/^\| `[^|]*/gm);
    for (const [, name] of firstCells.join().matchAll(/`([\w.]+)(?:=[^`]*)?`/g)) listed[name] = treatment;
  }
  t.strictSame(listed, Object.fromEntries([...RULES].map(([name, { treatment }]) => [name, treatment])));
});
